"""The default method. Tests share shapes, because each new shape is compiled."""

import numpy as np
import pytest
from plain import (
    PLAIN,
    N,
    allowance,
    anywhere,
    efficiency,
    errors,
    hiss,
    outliers,
    records,
    slow,
    wave,
)
from scipy.optimize import least_squares

import ppsjax as pps

pytestmark = pytest.mark.heavy

TRIALS = 256


@pytest.mark.parametrize(
    ("order", "draw", "snr"),
    [(3, slow, -1), (3, anywhere, 0), (3, anywhere, 40), (5, slow, 2), (5, anywhere, 12)],
)
def test_it_reaches_the_bound_with_honest_intervals(order, draw, snr):
    coeffs = draw(order, TRIALS)
    fit = pps.estimate(records(coeffs, snr), order, None if order == 3 else PLAIN)
    assert outliers(fit, coeffs).sum() <= 1 and np.mean(fit.ok) > 0.97
    assert efficiency(fit, coeffs, snr) < 1.05 * allowance(TRIALS)
    assert 0.91 < np.mean(np.abs(errors(fit, coeffs)) < 1.96 * np.asarray(fit.std)) < 0.985
    assert np.mean(fit.noise_variance) == pytest.approx(10 ** (-snr / 10), rel=0.02)
    assert np.mean(fit.amplitude) == pytest.approx(1, rel=0.03)


def test_it_is_the_maximum_of_the_likelihood():
    coeffs = slow(3, TRIALS)
    y = records(coeffs, 3)
    fit, scales = pps.estimate(y, 3), float(N) ** -np.arange(4)

    def misfit(x):
        return (y[0] - x[4] * wave(coeffs[0] + x[:4] * scales, N)).view(float)

    best = least_squares(misfit, [0, 0, 0, 0, 1], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(errors(fit, coeffs)[0] / scales, best[:4], atol=1e-5)
    assert float(fit.amplitude[0]) == pytest.approx(best[4])


def test_below_the_twin_floor_the_waveform_is_right_and_the_status_says_so():
    coeffs = anywhere(5, TRIALS)
    fit = pps.estimate(records(coeffs, 3), 5, PLAIN)
    assert np.sum(np.abs(wave(errors(fit, coeffs), N).mean(axis=1)) < 0.9) <= 1
    assert outliers(fit, coeffs).mean() > 0.05
    assert np.mean(fit.status == pps.Status.LIKELY_TWIN) > 0.95
    fit = pps.estimate(records(coeffs, 8), 5, PLAIN)
    assert np.mean(fit.ok) > 0.7 and outliers(fit, coeffs)[np.asarray(fit.ok)].mean() <= 0.01


def test_without_the_prior_slow_signals_meet_their_twins():
    coeffs = slow(5, 32)
    fit = pps.estimate(records(coeffs, 2), 5, pps.MaximumLikelihood(slow_prior=False, plain=True))
    assert outliers(fit, coeffs).any() and not np.any(fit.ok)


def test_noise_and_wrong_models_are_not_ok():
    y = hiss(np.random.default_rng(1), (TRIALS, N), 1.0)
    assert np.mean(pps.estimate(y, 3).ok) <= 0.01
    y = records(slow(3, TRIALS), 15)
    y[:, 140:] = records(anywhere(3, TRIALS), 15)[:, 140:]
    fit = pps.estimate(y, 3)
    ok = np.asarray(fit.ok)  # Only for the first law, with word of the second.
    scaled = np.abs(errors(fit, slow(3, TRIALS)) / np.asarray(fit.std))
    assert not np.any(ok & np.asarray(fit.alone)) and np.all(scaled[ok] < 4)


def test_a_mild_misfit_widens_the_covariance():
    y = records(slow(3, TRIALS), 30)
    exact, bent = (pps.estimate(y * np.exp(1j * a * np.sin(np.arange(N) / 8)), 3) for a in (0, 0.1))
    assert np.mean(np.asarray(exact.misfit) == 1) > 0.98 and np.all(bent.ok)
    assert np.all(np.asarray(bent.std) > 5 * np.asarray(exact.std))


def test_bad_records_get_a_status_and_spare_the_rest():
    y = records(slow(3, TRIALS), 10)
    clean = pps.estimate(y, 3)
    y[0], y[1], y[2, 7], y[3, 3:] = 0, np.nan, np.inf, np.nan
    fit = pps.estimate(y, 3)
    assert fit.status[:5].name == ["NO_DATA", "NO_DATA", "NOT_FINITE", "NO_DATA", "OK"]
    assert "infinite" in str(fit.status[2]) and np.isnan(fit.coeffs[:4]).all()
    np.testing.assert_allclose(fit.coeffs[4:], clean.coeffs[4:], rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-140, 3e150])
def test_scale_does_not_matter(scale):
    y = records(slow(3, TRIALS), 10)
    unit, scaled = pps.estimate(y, 3), pps.estimate(y * scale, 3)
    np.testing.assert_allclose(scaled.coeffs, unit.coeffs, rtol=1e-6)
    np.testing.assert_allclose(scaled.amplitude / scale, unit.amplitude)
    np.testing.assert_allclose(scaled.covariance, unit.covariance, rtol=1e-6)


def test_noiseless_records_are_ok():
    coeffs = anywhere(3, TRIALS)
    fit = pps.estimate(wave(coeffs, N), 3)
    assert np.all(fit.ok) and np.abs(errors(fit, coeffs)).max() < 1e-8


@pytest.mark.parametrize("draw", [slow, anywhere])
def test_gaps_and_unequal_lengths(draw):
    coeffs, rng = draw(3, TRIALS), np.random.default_rng(2)
    y = records(coeffs, 12)
    lengths = rng.integers(60, N, (TRIALS, 1))
    y[(np.arange(N) >= lengths) | (rng.uniform(size=y.shape) < 0.15)] = np.nan
    fit = pps.estimate(y, 3)
    assert np.mean(fit.ok) > 0.98
    assert (
        0.7 < np.mean((errors(fit, coeffs) / np.asarray(fit.std))[np.asarray(fit.ok)] ** 2) < 1.35
    )


@pytest.mark.parametrize(
    ("order", "length", "snr", "trials"),
    [(1, 256, -8, 400), (2, 4096, -15, 200), (3, 4096, -6, 200)],
)
def test_weak_signals(order, length, snr, trials):
    coeffs = slow(order, trials, length)
    fit = pps.estimate(records(coeffs, snr, length), order, PLAIN)
    assert not outliers(fit, coeffs, length).any() and np.mean(fit.ok) > 0.9
    assert efficiency(fit, coeffs, snr, length) < allowance(trials)


def test_real_signals_reach_their_own_bound_without_bias():
    coeffs = np.array([0.3, 0.03, 9e-4])
    fit = pps.estimate(records(-coeffs, 20, 100, trials=600, real=True), 2, PLAIN)
    bound = pps.crb(pps.PolynomialPhase(coeffs, 1.0, real=True), pps.GaussianNoise(0.01), 100)
    scaled = errors(fit, coeffs) / np.sqrt(bound.coeffs)
    assert np.all(fit.ok) and np.all(np.mean(scaled**2, axis=0) < allowance(600))
    assert np.all(np.abs(scaled.mean(axis=0)) < 3.5 / np.sqrt(600))
    np.testing.assert_allclose(np.mean(np.asarray(fit.std) ** 2, 0), bound.coeffs, rtol=0.05)


def test_coefficients_that_cannot_hold_the_phase_are_reported():
    fit = pps.estimate(np.ones(2000, complex), 5, lambda y, order: np.full(6, 1 / 480))
    assert fit.status.name == "PRECISION_LIMIT"


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ((np.ones(4), 3), "at least 5 samples"),
        ((np.ones((50, 1)), 2), "transpose"),
        ((np.ones(50), -1), "order"),
        ((np.ones(50), 9), "0 to 8"),
        ((np.ones(50), 2.0), "integer"),
        ((1.0, 2), "shape"),
        ((["a"] * 9, 2), "numbers"),
        (([[1.0] * 9, [1.0] * 8], 2), "NaN"),
        ((np.broadcast_to(1.0, 2**24 + 1), 2), "limit"),
        ((np.ones(50), 2, pps.LSU), "instance"),
        ((np.ones(50), 2, "LSU"), "method"),
        ((np.ones(50), 2, None, 0.1), "noise"),
        ((np.ones((3, 50)), 2, None, pps.GaussianNoise([1.0, 2.0])), "broadcast"),
    ],
)
def test_bad_arguments_are_named(arguments, word):
    with pytest.raises((ValueError, TypeError), match=word):
        pps.estimate(*arguments)
