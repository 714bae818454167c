"""A sound's level against time, and how a listener parts it into calls.

Times are in the milliseconds of `millisecond`, and levels in decibels over the steady floor.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .ridges import Peaks

PAUSE = 5.0  # Nothing shorter parts two calls.
_FUSED = 25.0  # Pulses that repeat within this time are heard as one sound,
_LEAST_DUTY = 0.3  # unless they fill less of it than this, as a bat's buzz does.
VALLEY = 14.0  # No shallower dip parts two calls.
_ONSET, _RANGE = 30.0, 22.0  # Below its top, where a call begins, and where it ends.
_FADED = 10.0  # Below its top, where it can no longer be told from its own ringing.
_ECHO_DECAY = 0.25  # In each millisecond, as in a room that rings for a quarter second.
_HIDDEN = 0.3  # Of a call's length, for which noise or a fade may hide it.
_GAP = 0.5  # The same for its echoes.
_HEARD = 30.0  # Times the floor. A peak this high shows in the next shorter window too.
_SKIRT = 0.05  # Of the top: less, in a long window, is only the blur of a louder part.
_SLOT = 32  # Samples: the shortest window's hop.
_BINS = 256  # In a cycle per sample, for the masking.


def millisecond(rate: float, real: bool) -> float:
    """In samples. Radio and samples without units have no ear or room, and get a short one."""
    return max(rate / 1000, 4) if real and rate <= 1e6 else 4


def masking(peaks: Peaks, ms: float) -> np.ndarray:
    """How far each peak is below the loudest echo that earlier ones at its frequency could give."""
    time = peaks.sample - peaks.sample[0]
    row, column = time // (4 * _SLOT), np.rint(peaks.frequency * _BINS).astype(int) % _BINS
    level = 10 * np.log10(peaks.power) + _ECHO_DECAY * time / ms
    loudest = np.full((row[-1] + 3, _BINS), -np.inf)
    np.maximum.at(loudest, (row + 2, column), level)  # A sweep has moved on by then.
    loudest = np.maximum.accumulate(loudest)
    return loudest[row, (column + np.arange(-2, 3)[:, None]) % _BINS].max(axis=0) - level


def _level(peaks: Peaks, first: int, slots: int) -> np.ndarray:
    """The greatest SNR in each slot. A long window blurs it, and so speaks only for what a shorter
    one would miss."""
    level = np.full(slots, -np.inf)
    for window in np.unique(peaks.window):
        some = peaks.take(peaks.window == window)
        ratio = np.minimum(some.ratio, _HEARD if window > 2 * _SLOT else np.inf)
        row = np.full(slots, -np.inf)
        np.maximum.at(row, (some.sample - first) // _SLOT, 10 * np.log10(ratio / window))
        level = np.maximum(level, ndimage.maximum_filter1d(row, window // 2 // _SLOT))
    return level


def _descent(level: np.ndarray, is_silent: np.ndarray) -> int:
    """How far a hill goes from its top at index 0: to a silence, or to the foot of the next."""
    rises = np.minimum(level, level[0]) > np.minimum.accumulate(level) + VALLEY
    end = int(np.argmax(np.append(is_silent | rises, True)))
    return int(np.argmin(level[:end])) if end < len(level) and rises[end] else end


def _closed(level: np.ndarray, gap: float) -> np.ndarray:
    """With every dip of fewer samples filled in."""
    size = int(gap / _SLOT) | 1
    return ndimage.grey_closing(np.pad(level, size, constant_values=-np.inf), size)[size:-size]


def _run(flags: np.ndarray, top: int) -> slice:
    """The flags that hold without a break on both sides of one."""
    before, after = (np.argmin(np.append(flags[top::way][1:], False)) for way in (-1, 1))
    return slice(top - before, top + after + 1)


def _reach(heard: np.ndarray, so_far: int) -> int:
    """How far a call goes on from index 0. No gap in it is nearly as long as it has lasted."""
    slots = np.append(0, np.flatnonzero(heard))
    return slots[np.argmax(np.append(np.diff(slots) > _GAP * (so_far + slots[:-1]), True))]


class Hill(NamedTuple):
    """A stretch between two valleys of the level."""

    whole: range
    call: range  # Without its faint feet and its echoes.
    pause: float  # The samples by which another call must stand apart from it.


def hill(peaks: Peaks, is_new: np.ndarray, leader: Peaks, ms: float) -> Hill:
    """The one on which the leader is loudest. Its call lasts while it reaches frequencies that are
    new, or stays loud."""
    first = int(peaks.sample[0] - peaks.window.max())
    is_blur = (peaks.window > 2 * _SLOT) & (peaks.power < _SKIRT * leader.power.max())
    slots = (peaks.sample[-1] + peaks.window.max() - first) // _SLOT
    level, new = (_level(peaks.take(~is_blur & some), first, slots) for some in (True, is_new))
    along = (leader.sample - first) // _SLOT
    top = int(along[np.argmax(level[along])])
    is_loud = _closed(level, leader.window[0]) > level[top] - _FADED
    pulse = _run(is_loud, top)
    length = (pulse.stop - pulse.start) * _SLOT
    pause = min(max(PAUSE * ms, _FUSED * ms - length), length / _LEAST_DUTY - length)

    closed = np.maximum(_closed(level, pause), 10 * np.log10(_HEARD / 3 / leader.window[0]))
    is_silent = np.isinf(_closed(level, max(pause, _HIDDEN * leader.length)))
    before, after = (max(_descent(closed[top::way], is_silent[top::way]), 1) for way in (-1, 1))

    is_fused = _closed(new, pause) > level[top] - _FADED
    is_heard = is_fused | (level > level[top] - _ONSET)
    start = top - _reach(is_heard[top::-1][:before], length // _SLOT)
    is_heard = is_fused | (new > level[top] - _RANGE)
    stop = top + _reach(is_heard[top:][:after], pulse.stop - start)
    stop = min(_run(is_loud, stop).stop, top + after)
    edges = first + _SLOT * (np.array([top - before + 1, top + after, start, stop]) - 0.5)
    return Hill(range(*map(int, edges[:2])), range(*map(int, edges[2:])), pause)
