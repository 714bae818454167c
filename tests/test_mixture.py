"""The parts of the one model, against plain NumPy and brute force."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import polynomial
from plain import hiss
from scipy import linalg, signal, stats

import ppsjax as pps
from ppsjax.engines import curves
from ppsjax.engines.curves import SMOOTH, Stretch
from ppsjax.estimators.mixture.extent import Window, best_window
from ppsjax.estimators.mixture.model import Scene
from ppsjax.estimators.mixture.score import empty_mixture
from ppsjax.estimators.mixture.verdict import winding
from ppsjax.estimators.records import prepare
from ppsjax.models import colour
from ppsjax.runtime.tracing import own_settings

TERMS = 32
X = np.linspace(-1, 1, 192)


def run(function, *arguments):
    return jax.device_get(jax.jit(own_settings(function))(*arguments))


def stretch(start, stop):
    return Stretch(jnp.asarray(start, float), jnp.asarray(stop, float))


def in_modes(info, values):
    def modes():
        return curves.modes(curves.table(X, TERMS), 1000.0, info, (info * values)[None])

    factor, (amounts,) = run(modes)
    return factor, amounts


def test_a_series_is_its_table_and_goes_on_smoothly():
    series = np.random.default_rng(0).normal(size=TERMS)
    np.testing.assert_allclose(
        run(curves.evaluate, series, X), series @ curves.table_on_host(X, TERMS), atol=1e-9
    )
    parabola = np.pad([1.0, 2, 3], (0, TERMS - 3))
    np.testing.assert_allclose(
        run(curves.evaluate, parabola, 2 * X), 1 + 4 * X + 3 * (8 * X**2 - 1), atol=1e-9
    )


@pytest.mark.parametrize("degree", [0, 3, 8])
def test_the_first_modes_are_weighted_least_squares(degree):
    rng = np.random.default_rng(degree)
    info, values = rng.uniform(0.1, 2, len(X)), rng.normal(size=len(X))
    factor, amounts = in_modes(info, values)
    series = run(curves.to_series, factor, amounts * (np.arange(TERMS) <= degree))
    expected = polynomial.polyval(X, polynomial.polyfit(X, values, degree, w=info**0.5))
    np.testing.assert_allclose(series @ curves.table_on_host(X, TERMS), expected, atol=1e-7)


def test_a_smooth_forms_cost_is_its_marginal_likelihood():
    values = 3 * np.sin(9 * X) + np.random.default_rng(0).normal(size=len(X))
    factor, amounts = in_modes(np.ones(len(X)), values)
    modes = linalg.solve_triangular(factor, curves.table_on_host(X, TERMS), lower=True)[1:]
    priors, rows = curves.priors(TERMS, 1), SMOOTH + np.array([10, 35, 60, 85])

    def cost(row):
        variances = 1 / priors.dropped[row, 1:] - 1
        covariance = np.eye(len(X)) + (modes.T * variances) @ modes
        return -stats.multivariate_normal(cov=covariance).logpdf(values - values.mean())

    np.testing.assert_allclose(
        np.diff(priors.costs(amounts)[rows]), np.diff([cost(row) for row in rows]), atol=1e-3
    )


def test_powers_of_the_samples_number():
    extent, series, n = stretch(40, 300), np.arange(1.0, 6), np.arange(40.0, 300)
    coeffs = run(lambda: curves.to_powers(extent, 4)) @ series
    expected = np.polynomial.chebyshev.chebval(np.asarray(extent.position(n)), series)
    np.testing.assert_allclose(polynomial.polyval(n, coeffs), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_sharp_edges_are_those_of_brute_force(seed):
    n = np.arange(80)
    gains = np.where((n > 17) & (n < 61), 9.0, -9.0) + 4 * np.random.default_rng(seed).normal(
        size=80
    )
    old = Window.sharp(stretch(30, 50))
    window = run(best_window, old, stretch(0, 80), gains, np.zeros(80), 0.0)
    best = max(itertools.product(range(36), range(45, 81)), key=lambda e: gains[slice(*e)].sum())
    assert tuple(window.extent) == best and np.all(window.ramps == 1)


def test_a_taper_gets_ramps():
    shape = np.pad(signal.windows.tukey(600, 0.5), 200)
    old = Window.sharp(stretch(275, 725))
    window = run(best_window, old, stretch(0, 1000), 100 * (shape - 0.5), np.full(1000, 50.0), 0.0)
    assert np.abs(run(window.__call__, np.arange(1000.0)) - shape).max() < 0.05


def test_the_score_of_noise_is_its_gaussian_density():
    model = pps.ColouredNoise([0.9], variance=50.0)
    density = stats.multivariate_normal(cov=50 * linalg.toeplitz(0.9 ** np.arange(64)))
    records = density.rvs(2, random_state=0)
    # Under the given power, and between two powers of two, so that both get one scale.
    records *= 5 / np.abs(records).max(1, keepdims=True)

    def score(y):
        record = prepare(y, model, None, None, least=4)
        return empty_mixture(Scene.of(record, (0, 0.5), (1, SMOOTH), False, False), 1).score

    found = run(score, records[0]) - run(score, records[1])
    assert found == pytest.approx(-np.diff(density.logpdf(records))[0], abs=1e-3)


def test_the_order_of_the_colour_is_found():
    white = hiss(np.random.default_rng(0), 4000, 1.0)
    present = np.ones(len(white), bool)
    assert run(colour.fitted_order, white, present)[0] == 0
    lags, reflections, _ = run(
        colour.fitted_order, signal.lfilter([1], [1, -1, 0.5], white), present
    )
    assert lags == 2
    np.testing.assert_allclose(reflections[:3], [2 / 3, -0.5, 0], atol=0.03)


def test_a_free_law_that_winds_a_whole_cycle_widens_the_wander():
    n = np.arange(1000)

    def with_phase(radians):
        return types.SimpleNamespace(phase=radians / (2 * np.pi), envelope=lambda: np.ones(1000))

    ripple = 0.1 * np.sin(2 * np.pi * n / 100)
    assert winding(with_phase(0.0 * n), with_phase(ripple)) == pytest.approx(1, abs=0.01)
    # A ramp through one cycle has a variance of π²/3, and its sine one of a half.
    wound = winding(with_phase(0.0 * n), with_phase(2 * np.pi * n / 1000))
    assert wound == pytest.approx(2 * np.pi**2 / 3, rel=1e-3)
