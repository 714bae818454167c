import jax
import numpy as np
import pytest
from plain import allowance, hiss

import ppsjax as pps

ARRAY = pps.UniformLinearArray(spacing=1.5, speed=1500.0)
COEFFS, TRIALS = np.array([0.1, 0.8, 0.0016]), 256
SETTINGS = {"array": ARRAY, "sample_rate": 250.0}
POSITIONS = np.arange(10) * 1.5


def phase(coeffs, degrees, positions=POSITIONS, exact=False, carrier=0.0):
    course, n = np.polynomial.Polynomial(coeffs), np.arange(256.0)
    lead = positions[:, None] * np.sin(np.radians(degrees)) / 1500 * 250
    return (
        course(n + lead) if exact else course(n) + lead * course.deriv()(n)
    ) + lead * carrier / 250


def snapshots(snr, coeffs=COEFFS, degrees=40, **model):
    clean = np.exp(2j * np.pi * phase(coeffs, degrees, **model))
    return clean + hiss(np.random.default_rng(0), (TRIALS, *clean.shape), 10 ** (-snr / 10))


def bounds(snr, coeffs=COEFFS, degrees=40):
    """From a Fisher matrix derived by hand: amplitude, direction, then the coefficients."""
    n, angle = np.arange(256.0), np.radians(degrees)
    reach = POSITIONS[:, None] / 1500 * 250
    columns = [reach * np.cos(angle) * np.polynomial.Polynomial(coeffs).deriv()(n)]
    columns += [n**k + reach * np.sin(angle) * k * n ** max(k - 1, 0) for k in range(len(coeffs))]
    jacobian = 2 * np.pi * np.stack([column.ravel() for column in columns], axis=1)
    return np.r_[1 / 2560, np.diag(np.linalg.inv(jacobian.T @ jacobian))] / (2 * 10 ** (snr / 10))


def ratios(fit, snr, coeffs=COEFFS, degrees=40):
    error = (
        np.column_stack([fit.amplitude, fit.direction, fit.coeffs])
        - np.r_[1, np.radians(degrees), coeffs]
    )
    return np.mean(error**2, axis=0) / bounds(snr, coeffs, degrees)


@pytest.mark.parametrize("exact", [False, True])
def test_the_model(exact):
    signal = pps.ArraySignal(COEFFS, 0.5, sensors=10, carrier=30.0, exact_delays=exact, **SETTINGS)
    expected = phase(COEFFS, np.degrees(0.5), exact=exact, carrier=30)
    np.testing.assert_allclose(signal(np.arange(256)), np.exp(2j * np.pi * expected), atol=1e-10)


def test_the_bound_and_its_gradient_in_the_positions():
    def bound(positions):
        array = pps.LinearArray(positions, 1500.0)
        signal = pps.ArraySignal(COEFFS, np.radians(40), array=array, sample_rate=250.0)
        return pps.crb(signal, pps.GaussianNoise(0.1), 256)

    found = bound(POSITIONS)
    np.testing.assert_allclose(
        np.r_[found.amplitude, found.direction, found.coeffs], bounds(10), rtol=1e-6
    )
    nudge = 1e-4 * np.eye(10)[9]
    change = (bound(POSITIONS + nudge).direction - bound(POSITIONS - nudge).direction) / 2e-4
    slope = jax.grad(lambda p: bound(p).direction)(POSITIONS)[9]
    assert float(slope) == pytest.approx(float(change), rel=1e-4, abs=0)


@pytest.mark.heavy
@pytest.mark.parametrize("method", [None, pps.ArrayEKF(trace=True)])
@pytest.mark.parametrize(
    ("snr", "coeffs", "degrees"),
    [(0, COEFFS, 40), (25, COEFFS, 40), (10, COEFFS, -70), (10, np.array([0.1, 1.6, -0.0016]), 20)],
)
def test_all_five_parameters_reach_the_bound(method, snr, coeffs, degrees):
    fit = pps.estimate_array(snapshots(snr, coeffs, degrees), 2, method=method, **SETTINGS)
    assert np.all(ratios(fit, snr, coeffs, degrees) < allowance(TRIALS)) and np.mean(fit.ok) > 0.95
    assert np.median(fit.direction_variance) / bounds(snr, coeffs, degrees)[1] == pytest.approx(
        1, rel=0.1
    )


@pytest.mark.heavy
def test_the_default_works_at_minus_ten_decibels_and_skips_a_dead_sensor():
    assert np.all(
        ratios(pps.estimate_array(snapshots(-10), 2, **SETTINGS), -10) < allowance(TRIALS)
    )
    y = snapshots(10)
    y[:, 4], y[0], y[1, 1:] = np.nan, 0, np.nan
    y[2] = hiss(np.random.default_rng(1), (10, 256), 1.0)
    fit = pps.estimate_array(y, 2, **SETTINGS)
    assert fit.status[:3].name == ["NO_DATA", "NO_DATA", "NO_SIGNAL"] and np.all(fit.ok[3:])
    assert np.mean((fit.direction[3:] - np.radians(40)) ** 2) < allowance(TRIALS) * bounds(10)[1]


@pytest.mark.heavy
@pytest.mark.parametrize("method", [None, pps.ArrayEKF(trace=True)])
def test_aliasing_is_reported(method):
    fit = pps.estimate_array(snapshots(10, degrees=0), 2, method=method, **SETTINGS)
    assert (
        set(fit.status.name) == {"TEMPORAL_ALIAS"} and np.abs(np.degrees(fit.direction)).max() < 0.5
    )
    np.testing.assert_allclose(fit.coeffs[:, 1], -0.2, atol=1e-3)
    wide = {"array": pps.UniformLinearArray(6.0, 1500.0), "sample_rate": 250.0}
    fit = pps.estimate_array(snapshots(10, positions=4 * POSITIONS), 2, method=method, **wide)
    assert set(fit.status.name) == {"SPATIAL_ALIAS"}


@pytest.mark.heavy
def test_jahoce_reproduces_table_one():
    fit = pps.estimate_array(snapshots(10), 2, method=pps.JAHOCE(), **SETTINGS)
    np.testing.assert_allclose(
        ratios(fit, 10) / [1.03, 98.3, 11.7, 1.91, 1.36], 1, atol=allowance(TRIALS) - 1
    )


@pytest.mark.heavy
def test_uneven_positions_a_carrier_and_true_delays():
    positions, coeffs = np.array([0, 1.1, 4.7, 2.3, 8.0, 12.4]), np.array([0.1, -0.4, 0.0016])
    y = snapshots(25, coeffs, -55, positions=positions, exact=True, carrier=400)
    method = pps.ArrayMaximumLikelihood(exact_delays=True)
    array = pps.LinearArray(positions, 1500.0)
    fit = pps.estimate_array(y, 2, array=array, sample_rate=250.0, carrier=400.0, method=method)
    scaled = (np.asarray(fit.direction) - np.radians(-55)) / np.sqrt(fit.direction_variance)
    assert np.all(fit.ok) and np.mean(scaled**2) < allowance(TRIALS)


@pytest.mark.heavy
def test_real_channels_at_order_three():
    coeffs = np.array([0.1, 1.05, 4e-4, 8e-7])
    fit = pps.estimate_array(snapshots(10, coeffs).real, 3, **SETTINGS)
    assert np.mean(fit.ok) > 0.98
    assert np.mean(((np.asarray(fit.coeffs) - coeffs) / fit.std) ** 2) < allowance(TRIALS)
    assert np.mean((fit.direction - np.radians(40)) ** 2 / fit.direction_variance) < allowance(
        TRIALS
    )


@pytest.mark.heavy
def test_online_streaming_equals_one_shot():
    method, y = pps.ArrayEKF(window=128), snapshots(10)[:4]
    fit = pps.estimate_array(y, 2, method=method, **SETTINGS)
    state = method.init(y[..., :128], 2, **SETTINGS)
    for chunk in np.split(y[..., 128:], 2, axis=-1):
        state, trace = method.update(state, chunk)
    np.testing.assert_allclose(state.coeffs, fit.coeffs, rtol=1e-9)
    np.testing.assert_allclose(trace.direction[:, -1], fit.direction, rtol=1e-9)
    assert np.abs(np.degrees(state.direction) - 40).max() < 0.15 and set(state.status.name) == {
        "OK"
    }
    assert set(method.update(state, chunk)[0].status.name) == {"LOST_LOCK"}


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: pps.estimate_array(np.ones((1, 50)), 2, **SETTINGS), "two sensors"),
        (lambda: pps.estimate_array(np.ones(50), 2, **SETTINGS), "sensors, samples"),
        (lambda: pps.estimate_array(np.ones((3, 50)), 0, **SETTINGS), "order"),
        (lambda: pps.estimate_array(np.ones((3, 50)), 2, method=pps.LSU(), **SETTINGS), "arrays"),
        (lambda: pps.UniformLinearArray(0.0, 1500.0), "spacing"),
        (lambda: pps.LinearArray([0, 1, 1], 1500.0), "distinct"),
        (
            lambda: pps.estimate_array(
                np.ones((3, 50)), 2, array=pps.LinearArray([0, 1], 1.0), sample_rate=1
            ),
            "2 positions",
        ),
        (lambda: pps.ArraySignal(COEFFS, 40.0, sensors=10, **SETTINGS), "radians"),
    ],
)
def test_bad_arguments_are_named(call, word):
    with pytest.raises((ValueError, TypeError), match=word):
        call()
