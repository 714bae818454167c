"""Peaks, linked into ridges by the Viterbi algorithm, and the shapes that a ridge can have."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

_LINKED_FRAMES = 4  # The longest step from one peak of a ridge to the next.
# A peak gains about the log odds against noise offering one so high where a ridge could go on.
_GAIN_SLOPE, _GAIN_BIAS, _MOST_GAIN = 7.0, 10.0, 12.0
_LEAST_SCORE = 30.0  # `python -m benchmarks false-alarms` counts how often noise passes it.
_SCATTER = 0.2  # Bins, RMS: how far the peaks of a weak chirp lie from it.
_LEAST_SWING = 4.0  # Bins. A ridge that moves less is no sweep.
_BEND = 0.015  # Of its swing: how far, RMS, a sweep may stray from a plain law.
_CLEAN = 3  # The degree of a clean chirp's frequency law.
_LEAST_PEAKS = 3


def least_squares(
    n: np.ndarray, values: np.ndarray, degree: int, weights: np.ndarray | float = 1.0
) -> Callable[[np.ndarray], np.ndarray]:
    """The polynomial nearest to some values. NumPy's classes would take as long as a call's fit."""
    middle, half = (n[0] + n[-1]) / 2, max((n[-1] - n[0]) / 2, 1)
    design = np.vander((n - middle) / half, degree + 1).T * weights
    coeffs = np.linalg.lstsq(design.T, values * weights)[0]
    return lambda n: np.polyval(coeffs, (n - middle) / half)


class Peaks(NamedTuple):
    """Cells of the spectrogram that stand out, in order of time."""

    sample: np.ndarray
    frequency: np.ndarray  # In cycles per sample.
    rate: np.ndarray  # In cycles per sample², coarsely.
    power: np.ndarray  # Of the signal, in the capture's units.
    ratio: np.ndarray  # Of the cell's power to the steady floor's,
    contrast: np.ndarray  # and to that of the noise about it.
    window: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Peaks":
        return Peaks(*(column[index] for column in self))

    @staticmethod
    def joined(*parts: "Peaks") -> "Peaks":
        peaks = Peaks(*map(np.concatenate, zip(*parts)))
        return peaks.take(np.argsort(peaks.sample, kind="stable"))

    @property
    def length(self) -> int:
        return int(self.sample[-1] - self.sample[0] + self.window[0] // 2)

    @property
    def energy(self) -> float:
        return float(self.power @ self.window) / 2

    @property
    def swing(self) -> float:
        return self.frequency[-1] - self.frequency[0]

    def frequency_at(self, n: np.ndarray) -> np.ndarray:
        return np.interp(n, self.sample, self.frequency)

    def spans(self, n: np.ndarray) -> np.ndarray:
        """Which of these samples lie between its ends."""
        return np.abs(n - self.sample[[0, -1]].mean()) <= self.length / 2

    def within(self, samples: range) -> np.ndarray:
        """Which of them stand for some of these samples."""
        reach = self.window // 4
        return (self.sample + reach >= samples.start) & (self.sample - reach < samples.stop)

    def law(self, degree: int) -> Callable[[np.ndarray], np.ndarray]:
        """Their frequency against time, by least squares."""
        weights = np.sqrt(np.minimum(self.power, self.power.mean()))
        return least_squares(self.sample, self.frequency, degree, weights)

    def follow_a_law(self, degree: int, bend: float = _BEND) -> bool:
        """Whether they lie on a polynomial."""
        law = self.law(min(degree, max(len(self.sample) // 3, 1)))
        allowed = _SCATTER / self.window + bend * np.ptp(self.frequency)
        is_on_it = np.abs(law(self.sample) - self.frequency) < 1.5 * allowed
        return len(is_on_it) >= _LEAST_PEAKS and bool(
            self.power @ is_on_it > 0.8 * self.power.sum()
        )

    def is_clean(self) -> bool:
        return self.follow_a_law(_CLEAN)

    def sweep(self, degree: int = _CLEAN) -> bool:
        """Whether they also pass through many bins."""
        return np.ptp(self.frequency) * self.window[0] > _LEAST_SWING and self.follow_a_law(degree)


def _links(peaks: Peaks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step that a ridge could take among peaks of one window: from, to, and its cost."""
    window = peaks.window[:1]
    frame, bins = 2 * peaks.sample // window, peaks.frequency * window
    speed = peaks.rate * window**2 / 2  # In bins a frame.
    first = np.searchsorted(frame, frame - _LINKED_FRAMES)
    counts = np.searchsorted(frame, frame) - first
    late = np.repeat(np.arange(len(frame)), counts)
    early = np.arange(len(late)) - np.repeat(np.cumsum(counts) - counts - first, counts)

    gap, moved = frame[late] - frame[early], bins[late] - bins[early]
    led = gap * (speed[early] + speed[late]) / 2
    scatter = (0.4 + 0.4 * gap) ** 2
    # The rates are coarse, and in reverberation they mislead, so a peak may also stay where it was.
    cost = np.minimum((moved - led) ** 2 / scatter, 2 * moved**2 / scatter + np.abs(led))
    cost += np.abs(speed[late] - speed[early]) / 2
    cost += 2 * np.abs(np.log(peaks.power[late] / peaks.power[early]))
    cost += (gap - 1) * (np.log(peaks.contrast[early]) + np.abs(moved) / 4)  # Noise hides few.
    kept = cost < _MOST_GAIN
    return early[kept], late[kept], cost[kept]


def _paths(peaks: Peaks) -> list[list[int]]:
    """Each peak follows the earlier one that gives it the best score. The best paths go first."""
    gains = np.minimum(_GAIN_SLOPE * np.log(peaks.contrast) - _GAIN_BIAS, _MOST_GAIN).tolist()
    scores, before = gains.copy(), [-1] * len(gains)
    for early, late, cost in zip(*(column.tolist() for column in _links(peaks))):
        if (score := scores[early] - cost + gains[late]) > scores[late]:
            scores[late], before[late] = score, early

    paths, free = [], [True] * len(gains)
    for end in np.argsort(scores)[::-1][: np.sum(np.array(scores) > _LEAST_SCORE)].tolist():
        path, k = [], end
        while k >= 0 and free[k]:
            path.append(k)
            free[k], k = False, before[k]
        if scores[end] - (scores[k] if k >= 0 else 0) > _LEAST_SCORE and path:
            paths.append(path[::-1])
    return paths


def ridges_of(peaks: Peaks) -> list[np.ndarray]:
    """The numbers of the peaks on each ridge that noise would not give."""
    groups = [
        np.flatnonzero((peaks.window == window) & (peaks.contrast > 4))
        for window in np.unique(peaks.window)
    ]
    return [group[path] for group in groups for path in _paths(peaks.take(group))]


def legs_of(peaks: Peaks, ridge: np.ndarray) -> list[np.ndarray]:
    """The sweeps of a ridge that goes back and forth in straight lines; or else the ridge."""
    bins = peaks.frequency[ridge] * peaks.window[ridge]
    turns = [signal.find_peaks(side * bins, prominence=_LEAST_SWING / 2)[0] for side in (1, -1)]
    first, *others = np.split(ridge, np.sort(np.concatenate(turns)))
    legs = [first, *(leg[1:] for leg in others)]  # The peak at a turn may lie on either line.
    legs = [leg for leg in legs if len(leg) >= _LEAST_PEAKS]
    straight = sum(len(leg) for leg in legs if len(legs) > 1 and peaks.take(leg).sweep(1))
    return legs if straight > 0.8 * (len(ridge) - len(others)) else [ridge]


def without_blurs(peaks: Peaks, numbers: list[np.ndarray]) -> list[np.ndarray]:
    """These ridges, less any that runs through a train of sweeps which another window resolves."""
    ridges = [peaks.take(ridge) for ridge in numbers]
    starts, stops = np.reshape([ridge.sample[[0, -1]] for ridge in ridges], (-1, 2)).T

    def is_a_blur(k: int) -> bool:
        ridge, middles = ridges[k], (starts + stops) / 2
        is_within = (middles > starts[k]) & (middles < stops[k])
        is_within &= stops - starts < 0.6 * (stops[k] - starts[k])
        others = [ridges[j] for j in np.flatnonzero(is_within)]
        others = [other for other in others if other.window[0] != ridge.window[0]]
        if len(others) < 2 or ridge.is_clean():
            return False
        is_resolved = np.zeros(len(ridge.sample), bool)
        for sweep in (other for other in others if other.sweep(1)):
            apart = np.abs(sweep.frequency_at(ridge.sample) - ridge.frequency) * ridge.window
            is_resolved |= sweep.spans(ridge.sample) & (apart < 1)
        return bool(is_resolved.mean() > 0.8)

    return [ridge for k, ridge in enumerate(numbers) if not is_a_blur(k)]
