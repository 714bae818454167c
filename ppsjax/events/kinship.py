"""How two ridges are related: as harmonics, as pieces of one voice, or not at all."""

import numpy as np

from .level import PAUSE
from .ridges import Peaks

_JUMP = 0.5  # Of its frequency: how far a voice may jump.
_EQUAL = 16.0  # Two chirps at one time are heard apart only if their powers differ by less.
_IN_TUNE = 0.4  # Bins: how far a harmonic's peaks typically lie from its leader's multiple.
_MIRRORED = 0.05  # The most by which the rates of a triangle's legs differ.
_SLIGHT = 1 / 8  # Of a sweep's swing: no step back, or gap in it.


def in_reach(peaks: Peaks, leader: Peaks) -> np.ndarray:
    """The peaks that the leader's voice could jump to."""
    low, high = leader.frequency.min(), leader.frequency.max()
    low, high = low - _JUMP * abs(low), high + _JUMP * abs(high)
    return (peaks.frequency >= low) & (peaks.frequency <= high)


def multiple_of(ridge: Peaks, leader: Peaks) -> float | None:
    """The ratio of their frequencies; NaN if it varies; None if they do not sound together."""
    both = ridge.take(leader.spans(ridge.sample))
    if not len(both.sample) or np.ptp(both.sample) < min(ridge.length, leader.length) / 3:
        return None
    led = leader.frequency_at(both.sample) + 1e-12
    ratio = float(np.median(both.frequency / led))
    bins = np.median(np.abs(both.frequency - ratio * led)) * min(ridge.window[0], leader.window[0])
    return ratio if bins < _IN_TUNE * max(abs(ratio), 1) else np.nan


def _step(earlier: Peaks, later: Peaks) -> float:
    """From the end of one to the start of the other, as a share of their swing."""
    swing = max(earlier.swing, later.swing, key=abs)
    return (later.frequency[0] - earlier.frequency[-1]) / (swing + 1e-12)


def carries_on(earlier: Peaks, later: Peaks) -> bool:
    """Whether they are pieces of one sweep."""
    sweeps = all(abs(one.swing) > np.ptp(one.frequency) / 2 for one in (earlier, later))
    unseen = (later.sample[0] - earlier.sample[-1]) / max(earlier.length, later.length)
    is_in_line = -_SLIGHT < _step(earlier, later) < _SLIGHT + 2 * unseen
    return sweeps and earlier.swing * later.swing > 0 and is_in_line


def are_apart(ridge: Peaks, leader: Peaks, ms: float) -> bool:
    """Whether a ridge is a chirp of its own beside a clean leader: another voice at the same time,
    the next leg of a triangle, or a sweep that starts afresh."""
    if (ratio := multiple_of(ridge, leader)) is not None:
        is_equal = np.median(ridge.power) * _EQUAL > np.median(leader.power)
        return bool(np.isnan(ratio) and is_equal and ridge.is_clean())
    if not (in_reach(ridge, leader).any() and leader.sweep() and ridge.sweep()):
        return False
    own, led = (np.diff(one.law(1)(np.arange(2)))[0] for one in (ridge, leader))
    if own * led < 0:
        return bool(abs(own + led) < _MIRRORED * abs(led))
    earlier, later = sorted((ridge, leader), key=lambda one: one.sample[0])
    pauses = later.sample[0] - earlier.sample[-1] > max(PAUSE * ms, leader.length)
    repeats = _step(earlier, later) < -_SLIGHT and 0.5 < own / led < 2
    return bool(pauses or repeats)


def belongs_to(peaks: Peaks, ridge: Peaks, leader: Peaks) -> np.ndarray:
    """The peaks that are the ridge's rather than the leader's, where the two are apart."""
    if multiple_of(ridge, leader) is None:
        ends = np.sort([ridge.sample[[0, -1]], leader.sample[[0, -1]]], axis=None)
        return (peaks.sample > ends[1:3].mean()) == (ridge.sample[0] > leader.sample[0])
    distances = (
        np.abs(peaks.frequency - one.frequency_at(peaks.sample)) for one in (ridge, leader)
    )
    return ridge.spans(peaks.sample) & (~leader.spans(peaks.sample) | np.less(*distances))
