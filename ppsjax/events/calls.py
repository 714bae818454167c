"""From ridges to what a listener would count as one call.

A call is a hill in the level of its band. It owns what sounds along with it, such as harmonics and
noise, and what it masks afterwards: echoes and reverberation. Only a clean chirp that is no
harmonic, echo or sequel of it is heard apart from it.
"""

from typing import NamedTuple

import numpy as np

from .kinship import are_apart, belongs_to, carries_on, in_reach, multiple_of
from .level import hill, masking
from .ridges import Peaks, legs_of, ridges_of, without_blurs

_UNCLAIMED = 0.4  # Of its energy, that a ridge must have left to start a call.
# In decibels of masking: what any reflection loses, and what a voice's own level wavers by.
_ECHO, _WAVERING = 5.0, 1.5
_RECENT = 8  # Earlier calls that a piece may belong to.


class Call(NamedTuple):
    """One call, before it is fitted."""

    samples: range
    ridges: list[Peaks]  # The first is the strongest, its leader.
    pause: float  # The samples by which a stronger call must stand apart from it.
    room: range = range(-(2**62), 2**62)  # The samples that no neighbour in its band has.
    is_in_a_train: bool = False
    is_masked: bool = False  # A louder call has just sounded at its frequencies,
    is_echo: bool = False  # and it is a copy of one.

    @property
    def leader(self) -> Peaks:
        return self.ridges[0]

    def contour(self) -> Peaks:
        """The leader, and the ridges or harmonics that carry its voice on before and after it."""
        contour = self.leader
        for ridge in self.ridges[1:]:
            more = ridge.take(ridge.within(self.samples) & ~contour.spans(ridge.sample))
            if len(more.sample):
                ratio = np.nan_to_num(multiple_of(ridge, contour) or 1, nan=1)
                more = more._replace(frequency=more.frequency / ratio)
                contour = Peaks.joined(contour, more) if in_reach(more, contour).any() else contour
        return contour


def _strength(ridge: Peaks) -> float:
    """Its energy over the floor. A longer window is preferred, so long as it catches most."""
    return float(np.sum(ridge.ratio * ridge.window**0.25))


def _claimed(peaks: Peaks, ms: float) -> list[Call]:
    """The hills of a scene. The strongest ridge claims its peaks first."""
    numbers = [leg for ridge in ridges_of(peaks) for leg in legs_of(peaks, ridge)]
    numbers = without_blurs(peaks, numbers)
    numbers.sort(key=lambda ridge: -_strength(peaks.take(ridge)))
    ridges = [peaks.take(ridge) for ridge in numbers]
    starts, stops = np.reshape([ridge.sample[[0, -1]] for ridge in ridges], (-1, 2)).T
    masked = masking(peaks, ms)
    free, direct, new = np.ones(len(masked), bool), masked < _ECHO, np.zeros(len(masked), bool)
    for ridge in numbers:
        new[ridge] = masked[ridge] < _WAVERING

    def is_mostly(flags: np.ndarray, k: int) -> bool:
        return ridges[k].ratio @ flags[numbers[k]] > _UNCLAIMED * ridges[k].ratio.sum()

    def claim(k: int) -> Call:
        left = numbers[k][free[numbers[k]]]
        leader = peaks.take(left)
        reach = 3 * leader.length
        near = np.flatnonzero((stops > starts[k] - reach) & (starts < stops[k] + reach)).tolist()
        mine = free.copy()
        for j in near if leader.is_clean() else ():
            if is_mostly(direct, j) and are_apart(ridges[j], leader, ms):
                mine &= ~belongs_to(peaks, ridges[j], leader)
        mine[left] = True

        heard = mine & in_reach(peaks, leader) & (peaks.window <= leader.window[0])
        whole, call, pause = hill(peaks.take(heard), new[heard], leader, ms)
        # Beyond the call, what is no echo and nearly as loud is another.
        is_another = heard & direct & (4 * peaks.power > leader.power.max())
        mine &= peaks.within(call) | (peaks.within(whole) & ~is_another)
        free[mine] = False
        own = [ridges[j] for j in near if is_mostly(mine, j)]
        return Call(call, [leader.take(leader.within(call)), *own], pause)

    calls = []
    for k in range(len(ridges)):
        while is_mostly(free, k) and is_mostly(direct, k):  # It may run through several calls.
            calls.append(claim(k))
    return calls


def _joined(earlier: Call, later: Call, ms: float) -> Call | None:
    """One call, if the weaker is too near to be heard apart, or one sweep goes through both."""
    weak, strong = sorted((earlier, later), key=lambda call: _strength(call.leader))
    gap = later.samples.start - earlier.samples.stop
    if gap > max(weak.pause, len(strong.samples)):
        return None
    if gap > weak.pause:
        is_one = carries_on(earlier.contour(), later.contour())
    elif any(np.isfinite(multiple_of(ridge, strong.leader) or np.nan) for ridge in weak.ridges):
        is_one = True
    else:
        is_apart = strong.leader.is_clean() and are_apart(weak.leader, strong.leader, ms)
        is_one = not is_apart and bool(in_reach(weak.leader, strong.contour()).any())
    if not is_one:
        return None
    samples = range(earlier.samples.start, max(earlier.samples.stop, later.samples.stop))
    return strong._replace(samples=samples, ridges=strong.ridges + weak.ridges)


def _add(calls: list[Call], call: Call, ms: float) -> None:
    """Put a call last, with all the recent ones that are pieces of it."""
    for k in reversed(range(len(calls))[-_RECENT:]):
        earlier, later = sorted((calls[k], call), key=lambda one: one.samples.start)
        if joined := _joined(earlier, later, ms):
            del calls[k]
            return _add(calls, joined, ms)
    return calls.append(call)


def _side_by_side(earlier: Call, later: Call) -> tuple[Call, Call]:
    """Two calls in one band share out the samples between them."""
    first, second = earlier.leader, later.leader
    if multiple_of(first, second) is not None or not in_reach(second, first).any():
        return earlier, later
    edge, slack = (earlier.samples.stop + later.samples.start) // 2, 0
    window = max(first.window[0], second.window[0])
    touch = second.sample[0] - first.sample[-1] <= 2 * window and first.sweep(1) and second.sweep(1)
    if touch:  # A triangle's legs meet where their lines do. A sawtooth's edge is left to the fit.
        ends = edge + np.array([-window, window])
        before, after = first.law(1)(ends) - second.law(1)(ends)
        if before * after < 0:
            edge = round(ends[0] + 2 * window * before / (before - after))
        else:
            slack = 3 * window // 4
    earlier = earlier._replace(is_in_a_train=earlier.is_in_a_train or touch)
    return (
        earlier._replace(room=range(earlier.room.start, edge + slack)),
        later._replace(room=range(edge - slack, later.room.stop), is_in_a_train=touch),
    )


def calls_of(peaks: Peaks, ms: float) -> list[Call]:
    """The calls among the peaks of one scene, in order of time."""
    calls: list[Call] = []
    for call in sorted(_claimed(peaks, ms), key=lambda call: call.samples.start):
        _add(calls, call, ms)
    calls.sort(key=lambda call: call.samples.start)
    for k in range(len(calls) - 1):
        calls[k : k + 2] = _side_by_side(*calls[k : k + 2])
    return calls
