"""The parts of `find` that need no fit, against plain versions."""

import itertools

import numpy as np
import pytest
from plain import hiss
from scipy import signal

from ppsjax.engines.chirplets import SLIP_COST, TURN_COST
from ppsjax.events import cells, detector, floor

SIZE = detector.BLOCK + 2 * detector.MARGIN


@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_a_cell_is_a_windowed_sum_along_its_chirp(part):
    y, window = part(hiss(np.random.default_rng(0), 400, 1.0)), 32
    sizes, _ = cells.transform(y, window, reach=2)
    t = np.arange(window) - window // 2
    taper = np.cos(np.pi * (t + 0.5) / window) ** 2
    for frame, rate, k in itertools.product((3, 11), range(-2, 3), (0, 1, 7, 15)):
        chirp = np.exp(2j * np.pi * (k * t / window + 2 * rate * (t / window) ** 2))
        total = np.vdot(chirp, taper * y[frame * window // 2 + t]) / np.linalg.norm(taper)
        assert sizes[frame, 2 + rate, k] == pytest.approx(abs(total), abs=1e-5)


def test_paths_are_scored_as_by_trying_every_move():
    scores = np.random.default_rng(0).normal(-0.5, 1, (250, 3, 24)).astype(np.float32)
    scores[..., :6] = scores[..., -6:] = -20  # No path gains by leaving the band.
    memory, most = 0.85, 6.0
    expected = scores.copy()
    for frame, rate, k in itertools.product(range(1, len(scores)), range(3), range(4, 20)):
        arrivals = [
            expected[frame - 1, before, k - (rate - 1) - (before - 1) + slip]
            - TURN_COST * abs(rate - before)
            - SLIP_COST * abs(slip)
            for before in range(max(rate - 1, 0), min(rate + 2, 3))
            for slip in (-1, 0, 1)
        ]
        expected[frame, rate, k] += np.clip(memory * max(arrivals), 0, most)
    found = cells.accumulate(scores, memory, most)
    np.testing.assert_allclose(found[:96, :, 6:-6], expected[:96, :, 6:-6], atol=1e-4)
    np.testing.assert_allclose(found[..., 6:-6], expected[..., 6:-6], atol=0.02 * most)


def test_the_floor_follows_the_spectrum_and_not_the_calls():
    level = np.geomspace(1, 1e4, 64)
    power = level * np.random.default_rng(0).exponential(size=(2048, 64))
    power[500:700] *= 100
    found = floor.steady_floor(power.astype(np.float32), np.ones(len(power), bool))
    np.testing.assert_allclose(found, level, rtol=0.15)


def test_noise_that_swells_gives_no_track():
    rng = np.random.default_rng(0)
    gusts = 1 + 3 * np.sin(np.arange(SIZE) / 9000) ** 2
    y = gusts * signal.lfilter([1], [1, -0.8], rng.normal(size=SIZE))
    assert len(detector.detect(y, 0, (0, 0.5)).peaks.sample) < 3
