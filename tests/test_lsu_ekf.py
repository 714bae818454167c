import jax
import numpy as np
import pytest
from plain import N, allowance, anywhere, efficiency, errors, hiss, outliers, records
from scipy import linalg, stats

import ppsjax as pps

TRIALS = 300


def test_the_filter_equals_the_papers_equations():
    """(8) to (21) with dense matrices, the state in derivatives, and (10) by Van Loan's method."""
    coeffs, deviations = np.array([0.1, 0.2, 3e-3]), np.array([0.02, 1e-3, 1e-5])
    densities, variance, amplitude = np.array([1e-9, 1e-12]), 0.4, 2.0
    y = amplitude * records(coeffs + deviations / 2, 10, 80)
    drift, factorials = np.eye(3, k=1), np.array([1.0, 1, 2])
    blocks = linalg.expm(np.block([[-drift, np.diag([0, *densities])], [0 * drift, drift.T]]))
    transition = blocks[3:, 3:].T
    x, covariance, evidence = coeffs * factorials, np.diag((deviations * factorials) ** 2), 0
    for sample in y:
        h = amplitude * np.array([np.cos(2 * np.pi * x[0]), np.sin(2 * np.pi * x[0])])
        jacobian = np.outer(2 * np.pi * np.array([-h[1], h[0]]), [1, 0, 0])
        spread = jacobian @ covariance @ jacobian.T + variance / 2 * np.eye(2)
        gain = covariance @ jacobian.T @ np.linalg.inv(spread)
        evidence += stats.multivariate_normal(h, spread).logpdf([sample.real, sample.imag])
        x = transition @ (x + gain @ ([sample.real, sample.imag] - h))
        covariance = transition @ (covariance - gain @ jacobian @ covariance) @ transition.T
        covariance += transition @ blocks[:3, 3:]
    initial = pps.InitialState(pps.PolynomialPhase(coeffs, amplitude), deviations)
    method = pps.LSUEKF(process_noise=densities, initial=initial)
    fit = pps.estimate(y, 2, method, pps.GaussianNoise(variance))
    np.testing.assert_allclose(fit.coeffs, linalg.expm(-80 * drift) @ x / factorials, rtol=1e-8)
    assert float(fit.log_likelihood) == pytest.approx(evidence)


def test_it_reaches_the_bound_and_traces_its_way_there():
    coeffs = anywhere(3, TRIALS)
    fit = pps.estimate(records(coeffs, 6), 3, pps.LSUEKF(trace=True))
    assert outliers(fit, coeffs).sum() <= 1 and efficiency(fit, coeffs, 6) < 1.05 * allowance(
        TRIALS
    )
    np.testing.assert_allclose(errors(fit, np.asarray(fit.trace.coeffs[:, -1])), 0, atol=1e-7)
    course = pps.reduce_coeffs(np.asarray(fit.trace.coeffs) - coeffs[:, None])
    typical = np.median(np.abs(np.asarray(course)[:, [63, 120, 198], 3]), axis=0)
    assert typical[0] > 5 * typical[1] > 15 * typical[2] and np.mean(fit.trace.locked) > 0.99


def test_gaps_are_skipped_and_spare_the_shared_gains_of_others():
    coeffs, method = anywhere(3, TRIALS), pps.LSUEKF(trace=True)
    y = records(coeffs, 12)
    whole = pps.estimate(y, 3, method)
    y[:100][np.random.default_rng(0).uniform(size=(100, N)) < 0.15] = np.nan
    y[:50, 150:], y[100, :70] = np.nan, np.nan
    fit = pps.estimate(y, 3, method)
    assert not outliers(fit, coeffs)[:100].any() and np.all(fit.ok[:100]) and not fit.ok[100]
    assert np.abs(errors(fit, np.asarray(whole.coeffs))[101:]).max() < 1e-7


def test_hypotheses_pass_the_windows_twin_floor():
    coeffs = anywhere(5, TRIALS)
    fit = pps.estimate(records(coeffs, 13), 5, pps.LSUEKF(hypotheses=8))
    assert pps.twin_floor(5, 64, 13) > 0.01 and outliers(fit, coeffs).sum() <= 1
    assert efficiency(fit, coeffs, 13) < 1.05 * allowance(TRIALS)


def test_streaming_equals_one_shot():
    method, y = pps.LSUEKF(trace=True), records(anywhere(3, TRIALS), 10)
    y[3, 100] = np.nan
    fit, state, phases = pps.estimate(y, 3, method), method.init(y[:, :64], 3), []
    shapes = jax.tree.map(np.shape, jax.tree.leaves(state))
    for chunk in np.split(y[:, 64:], 3, axis=1):
        state, trace = method.update(state, chunk)
        phases.append(np.asarray(trace.phase))
    assert jax.tree.map(np.shape, jax.tree.leaves(state)) == shapes
    assert np.abs(errors(fit, np.asarray(state.coeffs))).max() < 1e-7
    turned = np.concatenate(phases, axis=1) - np.asarray(fit.trace.phase)[:, 64:]
    np.testing.assert_allclose(np.exp(1j * turned), 1, atol=1e-8)
    with pytest.raises(ValueError, match="leading axes"):
        method.update(state, y[0])
    with pytest.raises(TypeError, match="complex"):
        method.update(state, y.real)


def test_a_stream_follows_a_drifting_chirp_and_reports_lost_lock():
    rng, n = np.random.default_rng(0), np.arange(200_064)
    frequency = 0.1 + 1e-5 * n + 0.02 * np.sin(n / 1500)
    y = np.exp(2j * np.pi * np.cumsum(frequency)) + hiss(rng, len(n), 0.1)
    method = pps.LSUEKF(process_noise=1e-14)
    state, trace = method.update(method.init(y[:64], 2), y[64:])
    off = np.asarray(trace.frequency) - frequency[64:]
    assert np.std(off - np.rint(off)) < 2e-4 and state.status.name == "OK"
    state, trace = method.update(state, hiss(rng, 200_000, 1.0))
    assert not np.any(trace.locked[300:]) and state.status.name == "LOST_LOCK"
