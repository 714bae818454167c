import jax
import numpy as np
import pytest
from plain import PLAIN, allowance, errors, wave
from scipy import stats

import ppsjax as pps

COEFFS = np.array([np.pi / 2, 0.1, 1.25e-3]) / (2 * np.pi)
NOISE = pps.ImpulsiveNoise(0.1, 0.25, 125.0)
TRIALS = 150


def impulsive(amplitude, trials=TRIALS, length=1000):
    rng = np.random.default_rng(0)
    hit = rng.uniform(size=(trials, length)) < 0.1
    noise = rng.normal(size=hit.shape) * np.sqrt(np.where(hit, 125, 0.25))
    return amplitude * wave(COEFFS, length).real + noise, hit


def table_one(y, x, covariance, unscented):
    """The paper's Table 1 with all 2L + 1 sigma points, in radians and derivatives."""
    transition = np.array([[1, 0, 0, 0], [0, 1, 1, 0.5], [0, 0, 1, 1], [0, 0, 0, 1]])
    weights, amplitudes, impulses = np.r_[-1 / 3, np.full(8, 1 / 6)], [], []
    for sample in y:
        z = np.array([sample.real, sample.imag] if np.iscomplexobj(y) else [sample])
        if unscented:
            root = np.linalg.cholesky(3 * covariance).T
            points = x + np.vstack([0 * x, root, -root])
            values = (points[:, 0] * [np.cos(points[:, 1]), np.sin(points[:, 1])])[: len(z)]
            predicted = values @ weights
            away = values - predicted[:, None]
            cross, spread = (points - x).T @ (weights * away).T, away * weights @ away.T
        else:
            c, s = np.cos(x[1]), np.sin(x[1])
            jacobian = np.array([[c, -x[0] * s, 0, 0], [s, x[0] * c, 0, 0]])[: len(z)]
            predicted, cross = x[0] * np.array([c, s])[: len(z)], covariance @ jacobian.T
            spread = jacobian @ cross
        totals = [spread + v / len(z) * np.eye(len(z)) for v in (0.25, 125)]
        shares = [0.9, 0.1] * np.array(
            [stats.multivariate_normal(predicted, t).pdf(z) for t in totals]
        )
        shares /= shares.sum()
        gains = [cross @ np.linalg.inv(t) for t in totals]
        means = [x + gain @ (z - predicted) for gain in gains]
        x = shares @ means
        covariance = sum(
            share * (covariance - gain @ cross.T + np.outer(mean - x, mean - x))
            for share, gain, mean in zip(shares, gains, means)
        )
        amplitudes.append(x[0])
        impulses.append(shares[1])
        x = transition @ x
        covariance = transition @ covariance @ transition.T + np.diag([0.01, 0, 0, 0])
    return x[1:] / [1, 1, 2] / (2 * np.pi), amplitudes, impulses


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("make", [pps.PUKF, pps.PEKF])
def test_the_filters_equal_table_one(make, real):
    y = impulsive(3.0, 1, 60)[0][0]
    y = y if real else y + 3j * wave(COEFFS, 60).imag
    deviations, units = np.array([0.03, 1e-3, 1e-5]), 2 * np.pi * np.array([1, 1, 2])
    initial = pps.InitialState(pps.PolynomialPhase(COEFFS + deviations, 2.5, real), deviations, 0.5)
    method = make(amplitude_step_variance=0.01, initial=initial)
    state, trace = method.update(method.init(y[:10], 2, NOISE), y[10:])
    start = np.r_[2.5, (COEFFS + deviations) * units]
    local, amplitudes, impulses = table_one(
        y, start, np.diag(np.r_[0.5, deviations * units] ** 2), make is pps.PUKF
    )
    np.testing.assert_allclose(state.local_coeffs, pps.reduce_coeffs(local), rtol=1e-7)
    np.testing.assert_allclose(trace.amplitude, amplitudes[10:], rtol=1e-8)
    np.testing.assert_allclose(trace.impulse_probability, impulses[10:], rtol=1e-6)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("method", "noise"),
    [(PLAIN, NOISE), (PLAIN, pps.ImpulsiveNoise()), (pps.PUKF(trace=True), NOISE)],
)
def test_the_mixture_bound_is_reached_even_past_a_monstrous_impulse(method, noise):
    y, hit = impulsive(2.0)
    y[:20, 0], y[20:40, 500] = 2e6, -2e6
    fit = pps.estimate(y, 2, method, noise)
    bound = pps.crb(pps.PolynomialPhase(COEFFS, 2.0, real=True), NOISE, 1000).coeffs[2]
    assert np.mean(errors(fit, COEFFS)[:, 2] ** 2) / bound < 1.05 * allowance(TRIALS)
    assert np.all(fit.ok) and np.mean(fit.amplitude) == pytest.approx(2, rel=0.01)
    assert np.mean(np.asarray(fit.std)[:, 2] ** 2) == pytest.approx(float(bound), rel=0.15)
    found = [np.mean(value) for value in jax.tree.leaves(fit.noise)]
    np.testing.assert_allclose(found, [0.1, 0.25, 125], rtol=0.06)
    if method is not PLAIN:
        flagged = np.asarray(fit.trace.impulse_probability) > 0.5
        assert flagged[hit].mean() > 0.8 and flagged[40:][~hit[40:]].mean() < 0.005
        assert flagged[20:40, 500].all() and np.mean(fit.trace.locked) > 0.99


def near_the_truth(**settings):
    signal = pps.PolynomialPhase(COEFFS, 2.0, real=True)
    return {"initial": pps.InitialState(signal, [0.02, 1e-4, 1e-6], 0.1), **settings}


def test_clipping_and_freezing_beat_ignoring_the_impulses():
    y, mse = impulsive(2.0)[0], {}
    for way in ("ignore", "clip", "freeze"):
        coeffs = np.asarray(pps.UKF(**near_the_truth(impulses=way)).init(y, 2, NOISE).coeffs)
        mse[way] = np.mean((coeffs[:, 2] - COEFFS[2]) ** 2)
    assert mse["ignore"] > allowance(TRIALS) ** 2 * max(mse["clip"], mse["freeze"])


def test_the_covariance_stays_symmetric_and_positive_over_a_million_samples():
    state = pps.PUKF(**near_the_truth()).init(impulsive(2.0, 1, 10**6)[0][0], 2, NOISE)
    covariance = np.asarray(state.lanes.covariance)[0]
    scale = np.sqrt(np.diag(covariance))
    np.testing.assert_array_equal(covariance, covariance.T)
    assert np.linalg.eigvalsh(covariance / np.outer(scale, scale)).min() > 1e-3
    assert state.status.name == "OK" and abs(abs(state.coeffs[2]) - COEFFS[2]) < 1e-14
