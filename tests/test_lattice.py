import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import LARGE, N, allowance, anywhere, efficiency, hiss, outliers, records, wave

import ppsjax as pps
from ppsjax.engines.kbest import cheapest, k_best
from ppsjax.engines.lattice import lattice
from ppsjax.engines.sphere import sphere_decode
from ppsjax.engines.twins import twins
from ppsjax.estimators.verdict.baseband import baseband
from ppsjax.estimators.verdict.competitors import has_lines
from ppsjax.estimators.verdict.lock import hides_nothing
from ppsjax.runtime.tracing import own_settings


def wrapped_cost(y, coeffs):
    return np.sum((np.angle(y / wave(coeffs, y.shape[-1])) / (2 * np.pi)) ** 2, axis=-1)


@pytest.mark.parametrize(("order", "window"), [(0, 9), (3, 64), (5, 96), (8, 40)])
def test_reduced_rows_span_the_same_lattice(order, window):
    rows = lattice(order, window).rows.astype(int).astype(object)
    powers = np.array([[n**k for k in range(order + 1)] for n in range(window)], object)
    assert not (rows @ powers).any()
    # Each shifted difference is an integer combination of the rows, so none is missing.
    differences = np.diff(np.eye(window), order + 1, axis=0)
    mix = np.linalg.lstsq(rows.T.astype(float), differences.T, rcond=None)[0]
    np.testing.assert_allclose(mix, np.rint(mix), atol=1e-6)


def test_reduction_brings_the_step_variance_from_70_to_8():
    assert lattice(3, 64).variances.max() == pytest.approx(8)


def test_sphere_decoder_equals_brute_force():
    length, order = 7, 2
    rng = np.random.default_rng(0)
    y = np.exp(2j * np.pi * rng.uniform(size=(30, length)))
    # Adding an integer-valued polynomial changes nothing, so the first integers may be zero.
    free = np.array(list(itertools.product(*(range(-r, r + 1) for r in (5, 9, 15, 22)))))
    wraps = np.pad(free, ((0, 0), (order + 1, 0)))
    design = np.vander(np.arange(length), order + 1)
    leftover = np.eye(length) - design @ np.linalg.pinv(design)
    best = [np.min(np.sum(((p + wraps) @ leftover) ** 2, 1)) for p in np.angle(y) / (2 * np.pi)]
    fit = pps.estimate(y, order, pps.LSU(exact=True))
    np.testing.assert_allclose(wrapped_cost(y, fit.coeffs), best, rtol=1e-8)


def test_k_best_finds_the_sphere_decoders_point():
    tables = lattice(3, 60)
    targets = np.angle(records(anywhere(3, 100), 4, 60)) / (2 * np.pi) @ tables.rows.T

    @jax.jit
    @own_settings
    def both(targets):
        exact = jax.lax.map(
            lambda t: sphere_decode(t, tables.steps, tables.variances, 10**6), targets
        )
        cut = sphere_decode(targets[0], tables.steps, tables.variances, 20)[1]
        return exact, cut, [k_best(targets, tables.steps, tables.variances, k) for k in (16, 32)]

    (exact, proved), cut, searches = both(jnp.asarray(targets))
    assert np.all(proved) and not cut
    for found, costs in searches:
        assert np.all(np.asarray(found)[:, 0] == np.asarray(exact), axis=1).mean() >= 0.99
        misfit = targets[:, None] - np.asarray(found)
        expected = np.sum(misfit @ np.linalg.inv(tables.rows @ tables.rows.T) * misfit, -1)
        np.testing.assert_allclose(costs, expected, rtol=1e-3)


@pytest.mark.parametrize(("order", "nearest"), [(3, 0.924), (5, 0.995)])
def test_twin_offsets_give_the_tabulated_waveforms(order, nearest):
    table = twins(order, N)
    np.testing.assert_allclose(wave(table.offsets, N).conj().T, table.undo, atol=1e-5)
    assert np.abs(table.undo[:, 1].mean()) == pytest.approx(nearest, abs=2e-3)


def test_lsu_matches_its_published_figure():
    fit = pps.estimate(records(LARGE[:4], 3, trials=600), 3, pps.LSU())
    assert outliers(fit, LARGE[:4]).sum() <= 1
    assert 1 / allowance(600) < efficiency(fit, LARGE[:4], 3) / 1.53 < allowance(600)


def test_the_exact_search_refuses_long_records():
    with pytest.raises(ValueError, match="60 samples"):
        pps.estimate(np.ones(61), 2, pps.LSU(exact=True))


TRUTH = np.array([0.1, 0.2, 0.11, 0.05])
# Like the nearest far twins at order 3, this holds 4/9 of the signal's power.
FAR_TWIN = wave(TRUTH, N) * np.exp(2j * np.pi * np.array([0, 1, -1])[np.arange(N) % 3] / 6)


def share_passing(test, y, guess):
    def passes(y):
        return test(baseband(y, guess, np.ones(N)))

    return np.mean(jax.jit(jax.vmap(own_settings(passes)))(y))


@pytest.mark.parametrize("snr", [0, 3, 6, 12])
def test_the_sizes_of_the_samples_tell_a_weak_signal_from_a_far_twin(snr):
    y = records(TRUTH, snr, trials=500)
    assert share_passing(lambda base: hides_nothing(base, 0.6), y, wave(TRUTH, N)) > 0.9
    assert share_passing(lambda base: hides_nothing(base, 0.6), y, FAR_TWIN) < 0.01


def test_a_far_twin_leaves_lines_even_among_impulses():
    rng = np.random.default_rng(1)
    y = records(TRUTH, 4, trials=500) + hiss(rng, (500, N), 6.0) * (rng.random((500, N)) < 0.05)
    assert share_passing(has_lines, y, wave(TRUTH, N)) < 0.1
    assert share_passing(has_lines, y, FAR_TWIN) > 0.99


@pytest.mark.parametrize("candidates", [6, 33, 128, 600])
def test_the_cheapest_are_those_of_a_sort(candidates):
    costs = np.random.default_rng(0).permutation(candidates).astype(np.float32) - candidates // 3
    kept = own_settings(cheapest)(costs, candidates // 2)
    np.testing.assert_array_equal(kept, np.argsort(costs)[: candidates // 2])
