"""The parts of `find` that need no fit, against plain versions."""

import itertools

import numpy as np
import pytest
from plain import hiss
from scipy import signal

from ppsjax.events import detector, floor, ridges

SIZE = detector.BLOCK + 2 * detector.MARGIN


@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_a_cell_is_a_windowed_sum_along_its_chirp(part):
    y, window = part(hiss(np.random.default_rng(0), 400, 1.0)), 32
    power, _ = detector._cells(y, window, reach=2)
    t = np.arange(window) - window // 2
    taper = np.cos(np.pi * (t + 0.5) / window) ** 2
    for frame, rate, k in itertools.product((3, 11), range(-2, 3), (0, 1, 7, 15)):
        chirp = np.exp(2j * np.pi * (k * t / window + 2 * rate * (t / window) ** 2))
        total = np.vdot(chirp, taper * y[frame * window // 2 + t]) / np.linalg.norm(taper)
        assert power[frame, 2 + rate, k] ** 0.5 == pytest.approx(abs(total), abs=1e-5)


def test_the_first_ridge_is_the_best_of_all_paths():
    rng = np.random.default_rng(0)
    sample = np.repeat(32 * np.arange(7), 2)
    ratio = rng.uniform(15, 40, len(sample))
    frequency = 0.2 + rng.normal(0, 0.3 / 64, len(sample))
    peaks = ridges.Peaks(sample, frequency, 0 * ratio, ratio, ratio, ratio, 0 * sample + 64)
    costs = {(early, late): cost for early, late, cost in zip(*ridges._links(peaks))}
    gains = np.minimum(7 * np.log(ratio) - 10, 12)

    def score(path):
        return gains[path].sum() - sum(costs.get(step, np.inf) for step in itertools.pairwise(path))

    choices = itertools.product(*[((), (2 * k,), (2 * k + 1,)) for k in range(7)])
    best = max((list(sum(choice, ())) for choice in choices), key=score)
    assert ridges.ridges_of(peaks)[0].tolist() == best


def test_the_floor_follows_the_spectrum_and_not_the_calls():
    level = np.geomspace(1, 1e4, 64).clip(100)
    power = level * np.random.default_rng(0).exponential(size=(2048, 64))
    power[500:700] *= 100
    found = floor.steady_floor(power.astype(np.float32), np.ones(len(power), bool))
    np.testing.assert_allclose(found, level, rtol=0.25)
    assert np.mean(found / level) == pytest.approx(1, abs=0.03)


def test_noise_that_swells_gives_no_track():
    rng = np.random.default_rng(0)
    gusts = 1 + 3 * np.sin(np.arange(SIZE) / 9000) ** 2
    y = gusts * signal.lfilter([1], [1, -0.8], rng.normal(size=SIZE))
    assert not ridges.ridges_of(detector.detect(y, 0, (0, 0.5)).peaks)
