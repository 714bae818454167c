"""What sounds soon after a louder call at the same frequencies: its echoes, and other calls."""

import functools

import numpy as np

from .calls import Call, calls_of
from .kinship import carries_on
from .level import VALLEY
from .ridges import Peaks

_CLEAR = 30.0  # Times the noise about it, which includes the louder call's reverberation.
_SAME = 0.7  # Of its power: the share of a ridge that must lie on another's law to be its copy.
_DOPPLER = 0.01  # Of its frequency, by which a copy may differ, besides a bin.
_MOST_DELAYS = 200
_FAR_WEAKER = 10.0  # In power.
_RECENT = 32  # Earlier calls that one may be a copy of.
_ROUNDS = 4  # An echo masks the next one too.


def _is_a_copy(ridge: Peaks, source: Peaks) -> bool:
    """Whether it is a part of the source, delayed."""
    delays = min(4 * len(source.sample), _MOST_DELAYS)
    origins = np.linspace(source.sample[0], source.sample[-1], delays)
    top = ridge.sample[np.argmax(ridge.power)]
    n = ridge.sample - top + origins[origins < top, None]
    reach = 1 / min(ridge.window[0], source.window[0]) + _DOPPLER * np.abs(ridge.frequency)
    is_on_it = np.abs(source.frequency_at(n) - ridge.frequency) < reach
    is_on_it &= np.abs(n - source.sample[[0, -1]].mean()) < source.length / 2 + ridge.window[0]
    return bool(np.any(is_on_it @ ridge.power > _SAME * ridge.power.sum()))


def _sets_in(leader: Peaks, peaks: Peaks) -> bool:
    """Whether it is clear, and begins afresh where a call's ringing would only go on."""
    window = leader.window[0]
    before = leader.sample[0] - peaks.sample
    is_near = np.abs(peaks.frequency - leader.frequency[0]) * window < 2
    just_before = peaks.power[is_near & (before > window) & (before < 4 * window)]
    is_afresh = np.all(just_before < 10 ** (-VALLEY / 10) * leader.power.max())
    return bool(is_afresh and np.median(leader.contrast) > _CLEAR and leader.is_clean())


def _with_piece(calls: list[Call], piece: Call) -> list[Call]:
    """The calls with one more, unless it is only the masked beginning of one of them."""
    for k, call in enumerate(calls):
        gap = call.samples.start - piece.samples.stop
        if abs(gap) <= 2 * call.leader.window[0] and carries_on(piece.leader, call.leader):
            whole = call._replace(
                samples=range(piece.samples.start, call.samples.stop),
                ridges=call.ridges + piece.ridges,
                room=range(min(call.room.start, piece.samples.start), call.room.stop),
            )
            return [*calls[:k], whole, *calls[k + 1 :]]
    return [*calls, piece]


def with_masked(peaks: Peaks, ms: float, is_complex: bool) -> list[Call]:
    """The calls of one scene in order of time, with the clear ones that louder calls mask. A masked
    copy of an earlier call is marked as an echo. Complex samples have no ear or room to go by, so
    there any far weaker copy is."""
    new = calls = calls_of(peaks, ms)
    left = peaks
    for _ in range(_ROUNDS):
        for call in new:
            left = left.take(~left.within(call.samples))
        new = calls_of(left, ms) if len(left.sample) else []
        masked = [call._replace(is_masked=True) for call in new if _sets_in(call.leader, peaks)]
        if not masked:
            break
        calls = functools.reduce(_with_piece, masked, calls)

    calls.sort(key=lambda call: call.samples.start)
    return [
        _judged(call, calls[max(k - _RECENT, 0) : k]) if call.is_masked or is_complex else call
        for k, call in enumerate(calls)
    ]


def _judged(call: Call, earlier: list[Call]) -> Call:
    least = call.leader.power.max() * (1 if call.is_masked else _FAR_WEAKER)
    louder = (one for one in earlier if one.leader.power.max() > least)
    is_echo = any(_is_a_copy(call.leader, ridge) for one in louder for ridge in one.ridges)
    if not call.is_masked:
        return call._replace(is_echo=is_echo)
    start = max([call.room.start, *(one.samples.stop for one in earlier)])
    room = range(min(start, call.samples.start), call.room.stop)
    return call._replace(room=room, is_echo=is_echo)
