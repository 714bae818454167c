"""One test that every method passes, and the gradients in their settings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from plain import PLAIN, hiss, records, wave

import ppsjax as pps

COEFFS, LENGTH = np.array([0.1, 0.1, 2e-3]), 40
ARRAY = {"array": pps.UniformLinearArray(0.5, 1.0), "sample_rate": 1.0}
MIXTURE = pps.ImpulsiveNoise(0.1, 0.02, 2.0)
CHIRP = records(COEFFS, 17, LENGTH, trials=4)
SNAPSHOTS = np.asarray(pps.ArraySignal(COEFFS, 0.4, sensors=3, **ARRAY)(np.arange(LENGTH)))
SNAPSHOTS = SNAPSHOTS + hiss(np.random.default_rng(0), (4, 3, LENGTH), 0.02)
IMAGES = np.exp(0.1j * np.arange(24)) + hiss(np.random.default_rng(0), (4, 16, 24), 0.02)


def chirp(method, noise=None, **known):
    def call(y):
        fit = pps.estimate(y, 2, method, noise, **known)
        return 100 * fit.coeffs[..., 1] + fit.amplitude, fit.ok

    return call, CHIRP


def array(method):
    def call(y):
        fit = pps.estimate_array(y, 2, method=method, **ARRAY)
        return 100 * fit.coeffs[..., 1] + fit.direction, fit.ok

    return call, SNAPSHOTS


def tracker(method):
    def call(z):
        track = pps.track_phase(z, method, noise=pps.GaussianNoise(0.1))
        return track.phase[..., 1], track.ok

    return call, records([0.0, 0.01], 17, LENGTH, trials=4)


def image(z):
    found = pps.track_image(z)
    return found.phase[..., 4, 4], found.ok


def any_model(y):
    ranges = {"coeffs": ([-0.5, 0, 0], [0.5, 0.3, 4e-3])}
    found = pps.fit_model(y, pps.PolynomialPhase(COEFFS), ranges)
    return 100 * found.signal.coeffs[..., 1] + found.signal.coeffs[..., 0], found.ok


METHODS = {
    "fit_model": (any_model, CHIRP),
    "in ranges": chirp(None, ranges=[(0, 0.3), (0, 4e-3)], false_alarm=1e-6),
    "default, plain": chirp(PLAIN),
    "LSU": chirp(pps.LSU()),
    "LSUEKF": chirp(pps.LSUEKF(hypotheses=2, window=24)),
    "HAF": chirp(pps.HAF()),
    "PHAF": chirp(pps.PHAF()),
    "CPF": chirp(pps.CPF()),
    "QML": chirp(pps.QML()),
    "ProductCPFHAF": chirp(pps.ProductCPFHAF()),
    "ZhouWang": chirp(pps.ZhouWang()),
    "Polished": chirp(pps.Polished(pps.HAF()), pps.ImpulsiveNoise()),
    "PUKF": chirp(pps.PUKF(window=24), MIXTURE),
    "PEKF": chirp(pps.PEKF(window=24), pps.GaussianNoise()),
    "UKF": chirp(pps.UKF(window=24), pps.GaussianNoise()),
    "EKF": chirp(pps.EKF(window=24), pps.GaussianNoise()),
    "array default": array(None),
    "ArrayEKF": array(pps.ArrayEKF()),
    "JAHOCE": array(pps.JAHOCE()),
    "Viterbi": tracker(pps.Viterbi(15, 0.1, lag=5)),
    "PhaseSmoother": tracker(pps.PhaseSmoother(0.1)),
    "JointSmoother": tracker(pps.JointSmoother(0.1)),
    "PLL": tracker(pps.PLL(0.1)),
    "track_image": (image, IMAGES),
}
HEAVY = ("array default", "ArrayEKF", "JAHOCE", "track_image", "UKF", "PEKF", "EKF", "Polished")
HEAVY += ("fit_model", "in ranges")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.heavy] * (name in HEAVY)) for name in METHODS]
)
def test_conformance(name):
    """One compiled program maps the method over records, beside its reverse derivative."""
    call, y = METHODS[name]
    traces = []

    def total(y):
        traces.append(1)
        values, ok = jax.vmap(call)(y.reshape(2, 2, *y.shape[1:]))  # A mapped and a batch axis.
        return jnp.nansum(values), (values.ravel(), ok.ravel())

    run = jax.jit(jax.grad(total, has_aux=True))
    gradient, (values, ok) = jax.device_get(run(y))
    assert ok.all() and (name == "Viterbi" or np.abs(gradient).max() > 1e-3)

    nudge = 1e-5 * hiss(np.random.default_rng(1), y.shape, 1.0)
    change = (np.asarray(run(y + nudge)[1][0]) - np.asarray(run(y - nudge)[1][0])) / 2
    np.testing.assert_allclose(
        (gradient * nudge).real.reshape(4, -1).sum(1), change, rtol=0.01, atol=1e-11
    )

    spoilt = y.copy()
    spoilt[0], spoilt[1, ..., -6:] = np.nan, np.nan
    others, (beside, ok) = jax.device_get(run(spoilt))
    assert np.isfinite(others).all() and not ok[0] and ok[2:].all()
    np.testing.assert_allclose(beside[2:], values[2:], rtol=1e-9)
    np.testing.assert_allclose(others[2:], gradient[2:], rtol=1e-6, atol=1e-9)
    assert len(traces) == 1

    exported = jax.export.export(jax.jit(jax.vmap(call)), platforms=["cuda"])(y)
    assert "callback" not in exported.mlir_module()


def test_vmap_equals_the_batch_and_new_settings_compile_nothing():
    traces = []

    def top(y, order):
        traces.append(1)
        return jnp.array([0.1, 0.1, 2e-3]) + 1e-9 * y[0].real

    fits = [
        pps.estimate(CHIRP, 2, top, pps.GaussianNoise(v), amplitude=a)
        for v, a in ((0.1, 1.0), (0.4, 1.0))
    ]
    assert len(traces) == 1
    np.testing.assert_allclose(fits[1].noise_variance, 0.4)
    mapped = jax.vmap(lambda y: pps.estimate(y, 2, top, pps.GaussianNoise(0.1), amplitude=1.0))(
        CHIRP
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), mapped, fits[0])


def test_a_float32_network_in_front_with_weights_in_both_modes():
    def top(bias):
        weights = jax.nn.sigmoid(bias * jnp.linspace(-1, 1, LENGTH, dtype=jnp.float32))
        y = jnp.asarray(CHIRP[0], jnp.complex64)
        return pps.estimate(y, 2, pps.Polished(pps.HAF()), weights=weights).coeffs[1]

    both = jax.jit(lambda b: (*jax.jvp(top, (b,), (jnp.ones_like(b),)), jax.grad(top)(b)))
    _, forward, reverse = both(np.float32(1))
    change = (both(np.float32(1.05))[0] - both(np.float32(0.95))[0]) / 0.1
    np.testing.assert_allclose([forward, reverse], change, rtol=0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda q, i: pps.LSUEKF(process_noise=q * 1e-6, initial=i),
        lambda q, i: pps.PUKF(q, initial=i),
    ],
)
def test_optax_trains_a_filter_on_its_marginal_likelihood(make):
    initial = pps.InitialState(pps.PolynomialPhase(COEFFS), [0.01, 1e-3, 1e-5], 0.1)
    settings = (make(0.01, initial), MIXTURE)
    y = wave(COEFFS, LENGTH) + hiss(np.random.default_rng(0), (4, LENGTH), 0.02)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(settings):
        return -pps.estimate(y, 2, *settings).log_likelihood.sum()

    before, gradient = loss(settings)
    relative = jax.tree.map(lambda g, p: np.asarray(g) * np.asarray(p) ** 2, gradient, settings)
    optimiser = optax.sgd(1e-7)
    updates, _ = optimiser.update(relative, optimiser.init(settings))
    expected = sum(
        np.vdot(g, u) for g, u in zip(jax.tree.leaves(gradient), jax.tree.leaves(updates))
    )
    after = loss(jax.tree.map(np.asarray, eqx.apply_updates(settings, updates)))[0]
    assert expected < 0 and float(after - before) == pytest.approx(expected, rel=0.01)
