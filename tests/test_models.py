import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain import N, anywhere, exact_crb, hiss, slow, wave
from scipy import integrate, stats

import ppsjax as pps

KEY = jax.random.key(0)
MIXTURE = pps.ImpulsiveNoise(0.1, 0.25, 125.0)


@given(st.lists(st.floats(-20, 20), min_size=1, max_size=6))
def test_reduction_keeps_the_waveform_and_lands_in_the_region(coeffs):
    reduced = np.asarray(pps.reduce_coeffs(coeffs))
    half = np.array([0.5 / math.factorial(k) for k in range(len(coeffs))])
    assert np.all(np.abs(reduced) <= half + 1e-12)
    np.testing.assert_allclose(wave(reduced, 12), wave(coeffs, 12), atol=1e-7)


def test_the_region_is_half_open():
    np.testing.assert_allclose(pps.reduce_coeffs([0.5, 0.5]), [-0.5, -0.5])


@pytest.mark.parametrize("real", [False, True])
def test_waveform_and_simulated_noise(real):
    coeffs = anywhere(2, 3)
    signal = pps.PolynomialPhase(coeffs, 2.0, real)
    clean = 2 * (wave(coeffs, 50).real if real else wave(coeffs, 50))
    np.testing.assert_allclose(signal(np.arange(50)), clean, atol=1e-11)
    y = np.asarray(pps.simulate(KEY, signal, pps.GaussianNoise(0.3), 50, trials=400))
    assert y.shape == (400, 3, 50) and np.iscomplexobj(y) != real
    assert np.mean(np.abs(y - clean) ** 2) == pytest.approx(0.3, rel=0.03)


def test_wandering_amplitude():
    signal, quiet = pps.PolynomialPhase([0.0, 0.1], 50.0), pps.GaussianNoise(1e-12)
    y = np.abs(pps.simulate(KEY, signal, quiet, 200, 100, amplitude_step_variance=0.01))
    np.testing.assert_allclose(y[:, 0], 50, atol=1e-4)
    assert np.diff(y).var() == pytest.approx(0.01, rel=0.05)


def test_slow_coefficients_stay_in_the_band():
    frequency = np.asarray(pps.instantaneous_frequency(slow(5, 200), np.arange(N)))
    assert np.abs(frequency).max() < 0.5 and np.ptp(frequency, axis=1).min() > 0.05


def test_units():
    coeffs = np.array([0.1, 0.2, 1e-3, 1e-6])
    np.testing.assert_allclose(pps.to_hertz(coeffs, 1e3), [0.1, 200, 2e3, 6e3])
    np.testing.assert_allclose(pps.from_hertz([0.1, 200, 2e3, 6e3], 1e3), coeffs)
    radians = np.array([0.2, 400, 200]) * np.pi
    np.testing.assert_allclose(pps.from_radians(radians, 250), [0.1, 0.8, 0.0016])


@pytest.mark.parametrize(("order", "length"), [(7, 199), (2, 100_000)])
def test_crb_is_exact(order, length):
    signal = pps.PolynomialPhase(anywhere(order, 1)[0], 2.0)
    bound = pps.crb(signal, pps.GaussianNoise(0.4), length)
    np.testing.assert_allclose(bound.coeffs, exact_crb(order, length, 10), rtol=1e-8)
    assert float(bound.amplitude) == pytest.approx(0.4 / (2 * length))


def test_crb_broadcasts_and_matches_the_published_value():
    bound = pps.crb(pps.PolynomialPhase(np.zeros(4)), pps.GaussianNoise([1.0, 0.1]), N)
    np.testing.assert_allclose(bound.coeffs[:, 3], [2.870e-15, 2.870e-16], rtol=1e-3)


def test_real_crb_against_a_fisher_matrix_by_hand():
    coeffs, n = np.array([0.1, 0.05, 3e-4]), np.arange(80)
    z = wave(coeffs, 80)
    jacobian = np.column_stack([z.real, *(-6 * np.pi * z.imag * n**k for k in range(3))])
    bound = pps.crb(pps.PolynomialPhase(coeffs, 3.0, real=True), pps.GaussianNoise(0.5), 80)
    expected = np.diag(np.linalg.inv(jacobian.T @ jacobian / 0.5))
    np.testing.assert_allclose(np.r_[bound.amplitude, bound.coeffs], expected, rtol=1e-8)


@pytest.mark.parametrize("real", [True, False])
def test_mixture_crb_against_quadrature(real):
    def integrand(r):
        variances = np.array([0.25, 125.0]) / (1 if real else 2)
        parts = [0.9, 0.1] * stats.norm.pdf(r, scale=np.sqrt(variances))
        parts = parts if real else parts / np.sqrt(2 * np.pi * variances)
        return (2 if real else np.pi * r) * np.sum(parts * r / variances) ** 2 / parts.sum()

    information = integrate.quad(integrand, 0, 120, points=[1, 3, 10], limit=200)[0]
    signal = pps.PolynomialPhase([0.25, 0.02, 2e-4], 2.0, real)
    gaussian = pps.GaussianNoise((1 if real else 2) / information)
    np.testing.assert_allclose(
        pps.crb(signal, MIXTURE, 100).coeffs, pps.crb(signal, gaussian, 100).coeffs, rtol=1e-6
    )


@pytest.mark.parametrize("dtype", [float, complex])
def test_mixture_is_recovered_from_its_samples(dtype):
    found = pps.ImpulsiveNoise().fit(MIXTURE.sample(KEY, (20_000,), dtype))
    np.testing.assert_allclose(jax.tree.leaves(found), [0.1, 0.25, 125], rtol=0.12)


def test_twin_floor_and_lsu_variance_match_published_figures():
    for order, length, snr in [(3, 199, -0.7), (5, 199, 11.3), (7, 64, 28.2)]:
        assert float(pps.twin_floor(order, length, snr)) == pytest.approx(3.5e-4, rel=0.1)
    ratios = np.asarray(pps.lsu_variance(3, N, [3.0, 60.0]))[:, 3]
    ratios = ratios / [exact_crb(3, N, snr)[3] for snr in (3, 60)]
    np.testing.assert_allclose(ratios, [1.54, 1.0], rtol=0.01)


class Decay(pps.AbstractSignal):
    level: float
    rate: float

    def __call__(self, n):
        return self.level * jnp.exp(-self.rate * n)


class Logistic(pps.AbstractNoise):
    scale: float

    def log_prob(self, w):
        return jax.scipy.stats.logistic.logpdf(w, scale=self.scale)

    def sample(self, key, shape, dtype):
        return self.scale * jax.random.logistic(key, shape, dtype)

    @property
    def power(self):
        return (np.pi * self.scale) ** 2 / 3


def test_a_users_models_get_simulation_likelihood_bound_and_filter():
    signal, noise, n = Decay(2.0, 0.01), Logistic(0.05), np.arange(200)
    y = np.asarray(pps.simulate(KEY, signal, noise, 200))
    clean = 2 * np.exp(-0.01 * n)
    expected = stats.logistic.logpdf(y - clean, scale=0.05).sum()
    assert float(pps.log_likelihood(signal, noise, y)) == pytest.approx(expected)
    jacobian = np.column_stack([clean / 2, -n * clean])
    variances = np.diag(np.linalg.inv(jacobian.T @ jacobian)) * 3 * 0.05**2
    bound = pps.crb(signal, noise, 200)
    np.testing.assert_allclose([bound.level, bound.rate], variances, rtol=1e-6)
    found, _ = pps.filter_parameters(Decay(1.8, 0.012), Decay(0.1, 1e-4), y, noise)
    assert np.all(np.abs(np.r_[found.level, found.rate] - [2, 0.01]) < 4 * np.sqrt(variances))


class Tone(pps.AbstractSignal):
    gain: "float"
    other_gain: float
    hertz: float
    harmonic: int = 1

    def __call__(self, n):
        turns = self.harmonic * self.hertz * n / 48_000
        return self.gain * self.other_gain * jnp.exp(2j * jnp.pi * turns)


class OneGain(Tone):
    unknowns = ("gain", "hertz")


def test_a_fields_declaration_decides_and_confounded_fields_are_named():
    noise, n = pps.GaussianNoise(1.0), np.arange(50)
    exact = 1 / (2 * np.sum((6 * 2 * np.pi * n / 48_000) ** 2))
    for tone in (Tone(2, 3, 19_200), Tone(2.0, 3.0, 19_200.0, 1.0)):
        with pytest.warns(UserWarning, match="bound on gain, other_gain is infinite"):
            bound = pps.crb(tone, noise, 50)
        assert bound.gain == bound.other_gain == np.inf
        assert bound.hertz == pytest.approx(exact) and bound.harmonic == 1
    assert pps.crb(OneGain(2, 3, 19_200), noise, 50).gain == pytest.approx(1 / (2 * 50 * 9))
    with pytest.raises(TypeError, match="'gain' is complex"):
        pps.crb(Tone(2j, 3, 19_200), noise, 50)


class Line(pps.AbstractSignal):
    slope: float

    def __call__(self, n):
        return self.slope * n


def test_marginal_likelihood_of_a_linear_model_is_gaussian():
    n = np.arange(6.0)
    y = 0.7 * n + hiss(np.random.default_rng(0), 6, 0.2, real=True)
    _, found = pps.filter_parameters(Line(0.5), Line(0.3), y, pps.GaussianNoise(0.2))
    exact = stats.multivariate_normal(0.5 * n, 0.3 * np.outer(n, n) + 0.2 * np.eye(6))
    assert float(found) == pytest.approx(exact.logpdf(y))


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: pps.GaussianNoise(-1.0), "variance"),
        (lambda: pps.ImpulsiveNoise(1.5, 1.0, 1.0), "probability"),
        (lambda: pps.ImpulsiveNoise(0.1, 1.0, -1.0), "impulse_variance"),
        (lambda: pps.ImpulsiveNoise(probability=0.1), "all of"),
        (lambda: pps.PolynomialPhase(0.1), "coeffs"),
        (lambda: pps.crb(pps.PolynomialPhase([0, 0]), pps.GaussianNoise(), 9), "parameters"),
        (lambda: pps.crb(pps.PolynomialPhase([0, 0, 0]), MIXTURE, 2), "num_samples"),
    ],
)
def test_bad_models_are_refused(make, word):
    with pytest.raises(ValueError, match=word):
        make()


def test_importing_changes_no_setting_and_nor_does_a_call():
    program = """
import jax, numpy as np
before = dict(jax.config.values)
from ppsjax import *
assert {name: jax.config.values[name] for name in before} == before
n = np.arange(64)
fit = estimate(np.exp(2j * np.pi * (0.1 + 0.2 * n + 0.13 * n * n)), 2)
assert fit.ok and fit.coeffs.dtype == np.float32, fit.status
assert np.allclose(fit.coeffs, [0.1, 0.2, 0.13], atol=1e-4)
assert not jax.config.jax_enable_x64
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)
