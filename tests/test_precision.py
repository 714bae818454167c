"""With x64 off, the answers are those of float64, rounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import hiss

import ppsjax as pps

N = 4096
n = np.arange(N)
CHIRP = (
    np.exp(2j * np.pi * (0.1 * n + 2e-5 * n**2)) + hiss(np.random.default_rng(0), (2, N), 0.1)
).astype(np.complex64)
POLISHED = pps.Polished(pps.HAF())


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield


def assert_narrow(result):
    assert {np.dtype(x.dtype).name for x in jax.tree.leaves(result)} <= {
        *("float32", "complex64", "int32", "bool")
    }


@pytest.mark.parametrize("method", [pps.MaximumLikelihood(plain=True), pps.LSUEKF(), POLISHED])
def test_a_long_record(method):
    fit = pps.estimate(CHIRP, 2, method)
    assert_narrow(fit)
    assert fit.ok.all() and np.all(np.abs(fit.coeffs[:, 2] - 2e-5) < 4 * fit.std[:, 2])


def test_inside_jit_vmap_and_grad():
    ramp = np.linspace(0, 1, N, dtype=np.complex64)

    def frequency(turn, y):
        return pps.estimate(y * jnp.exp(1j * turn.astype(y.dtype) * ramp), 2, POLISHED).coeffs[1]

    both = jax.jit(jax.vmap(jax.value_and_grad(frequency), (None, 0)))
    values, slopes = both(jnp.float32(0), CHIRP)
    np.testing.assert_allclose(values, pps.estimate(CHIRP, 2, POLISHED).coeffs[:, 1], rtol=1e-6)
    np.testing.assert_allclose(slopes, 1 / (2 * np.pi * (N - 1)), rtol=1e-4)


def test_higher_derivatives_and_loops_against_float64():
    def size(u):
        return jnp.abs(pps.PolynomialPhase(jnp.stack([u, u * u]))(np.arange(50)).sum())

    def derivatives(u):
        looped = jax.grad(lambda u: jax.lax.map(size, jnp.stack([u, 2 * u])).sum())
        return jax.jacfwd(size)(u), jax.grad(jax.grad(size))(u), jax.hessian(size)(u), looped(u)

    narrow = jax.jit(derivatives)(0.05)
    with jax.enable_x64(True):
        np.testing.assert_allclose(narrow, jax.jit(derivatives)(0.05), rtol=1e-4)


def test_the_precision_limit_is_each_records_own():
    y = np.exp(2j * np.pi * np.array([[2e-5], [0.13]]) * n**2)
    fit = pps.estimate(y.astype(np.complex64), 2, pps.MaximumLikelihood(plain=True))
    assert fit.status.name == ["OK", "PRECISION_LIMIT"]
    assert abs(np.float64(fit.coeffs[0, 2]) - 2e-5) < 3 * fit.std[0, 2], "rounding is in its std"
    assert pps.estimate(1e-30 * CHIRP, 2, POLISHED).status.name == ["PRECISION_LIMIT"] * 2


@pytest.mark.parametrize("x64", [True, False])
def test_float32_on_request_is_right_or_says_that_it_is_too_few_bits(x64):
    rates = np.array([[2e-5], [0.13]])
    y = np.exp(2j * np.pi * rates * n**2) + hiss(np.random.default_rng(0), (2, N), 0.1)
    with jax.enable_x64(x64):
        fit = pps.estimate(y, 2, pps.LSUEKF(), float32=True)
        with pytest.raises(ValueError, match="leave out float32"):
            pps.estimate(1e40 * y, 2, pps.LSUEKF(), float32=True)
    assert_narrow(fit)
    assert fit.status.name == ["OK", "PRECISION_LIMIT"]
    assert abs(np.float64(fit.coeffs[0, 2]) - 2e-5) < 4 * fit.std[0, 2]


def test_float32_on_request_does_no_arithmetic_in_64_bits():
    call = jax.jit(lambda y: pps.estimate(y, 2, pps.LSUEKF(), float32=True))
    assert "f64" not in call.lower(CHIRP[:, :100]).as_text()


def test_one_noise_model_serves_with_x64_off_and_then_on():
    noise, z = pps.GaussianNoise(0.1), CHIRP[0, :20]

    def phase():
        return jax.jit(lambda z: pps.track_phase(z, pps.PLL(0.1), 1.0, noise).phase)

    first = phase()
    narrow = first(z)
    with jax.enable_x64(True):
        np.testing.assert_allclose(phase()(z), narrow, atol=1e-5)


@pytest.mark.heavy
def test_the_other_entry_points():
    parts = pps.decompose(CHIRP[0, :1024])
    assert parts.count == 1 and parts.coeffs[0, 2] == pytest.approx(2e-5, rel=1e-3)
    settings = {"array": pps.UniformLinearArray(0.5, 1.0), "sample_rate": 1.0}
    signal = pps.ArraySignal([0.1, 0.1, 2e-5], 0.4, sensors=3, **settings)
    y = pps.simulate(jax.random.key(0), signal, pps.GaussianNoise(0.1), N)
    fit = pps.estimate_array(y, 2, **settings)
    bound = pps.crb(signal, pps.GaussianNoise(0.1), N)
    assert fit.ok and abs(fit.direction - 0.4) < 4 * bound.direction**0.5
    assert_narrow((parts, y, fit, bound.coeffs))
    assert pps.track_phase(CHIRP, pps.Viterbi(15, 1.0), 1.0).phase.dtype == np.float32
    study = pps.Study(pps.Chirps(2, 1000), {"HAF": pps.HAF()}, {"snr_db": [10]}, trials=50)
    assert pps.run_study(study, progress=False).rows[-1]["mse_over_crb"] < 3
