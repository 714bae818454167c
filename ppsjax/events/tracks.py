"""The detector's peaks, linked into tracks that may run on from block to block."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .detector import LONG_WINDOW, Detection, Peaks

LONGEST = 2**19  # Samples. A longer event is reported in parts, so that memory stays bounded.

_LEAST_PEAKS = 3  # A click has fewer.
_LINKED_FRAMES = 6  # The longest gap between two peaks of one piece of track.
_LINK_BINS = 1.5  # How far a peak may be from where the rate leads,
_LINK_BINS_A_FRAME = 0.8  # and how much further for each frame of a gap.
_TURN_COST = 0.25  # Times the square of a change of rate, in steps. It keeps crossings straight.
_MOST_UNSEEN_TURN = 2  # Steps of rate, across a gap. More would join a sawtooth's sweeps.
_MOST_SCORE = 4.0  # For one peak, so that a loud track does not draw a quieter one aside.
_JOINED_SHARE = 0.3  # Of the longer one: the gap that may lie between two pieces of a track,
_JOINED_BINS = 4.0  # and how far apart their ends may be.
_QUIET = 8 * LONG_WINDOW  # Samples with no peak, after which no track goes on.


class Cluster(NamedTuple):
    """Peaks with no quiet stretch among them, and the noise's spectrum there."""

    peaks: Peaks
    floor: np.ndarray


def clusters(detections: Iterable[Detection]) -> Iterator[Cluster]:
    """From consecutive blocks. The last cluster of each is held back, so none is cut at an edge."""
    held = None
    for peaks, floor in detections:
        if not len(peaks.sample):  # A whole block is a quiet stretch.
            yield from [] if held is None else [held]
            held = None
            continue
        if held is not None:
            peaks = Peaks.joined(held.peaks, peaks)
        firsts = [0, *(np.flatnonzero(np.diff(peaks.sample) > _QUIET) + 1).tolist()]
        found = [peaks.take(slice(a, b)) for a, b in zip(firsts, [*firsts[1:], None])]
        floors = [floor] * len(found)
        if held is not None:  # A long event can raise the floor of a block that it fills.
            has_grown = len(found[0].sample) > len(held.peaks.sample)
            floors[0] = np.minimum(held.floor, floor) if has_grown else held.floor
        *done, held = map(Cluster, found, floors)
        yield from done
        if np.ptp(held.peaks.sample) > LONGEST:
            yield held
            held = None
    if held is not None:
        yield held


def _pieces(peaks: Peaks) -> list[Peaks]:
    """Link the peaks of one window length. Each follows the earlier one that gives it the best
    score, and the best paths are taken first."""
    window = int(peaks.window[0])
    frame = peaks.sample / (window // 2)
    bins = peaks.frequency * window
    step = peaks.rate * window**2 / 4  # A rate of one step moves two bins in a frame.
    scores = np.minimum(np.log(peaks.ratio), _MOST_SCORE)
    before = np.full(len(frame), -1)
    firsts = np.searchsorted(frame, frame - _LINKED_FRAMES)
    lasts = np.searchsorted(frame, frame)
    for k in np.flatnonzero(lasts > firsts):
        near = slice(firsts[k], lasts[k])
        gap = frame[k] - frame[near]
        missed = bins[k] - bins[near] - gap * (step[k] + step[near])
        # A coarse rate can mislead, so a peak may also just stay where it was.
        missed = np.minimum(np.abs(missed), np.abs(bins[k] - bins[near]) + 1)
        missed /= _LINK_BINS + _LINK_BINS_A_FRAME * gap
        options = scores[near] - missed**2 - _TURN_COST * np.minimum((step[k] - step[near]) ** 2, 9)
        turns_unseen = (gap > 1) & (np.abs(step[k] - step[near]) > _MOST_UNSEEN_TURN)
        options[(missed > 1) | turns_unseen] = 0
        if options.max() > 0:
            before[k] = firsts[k] + np.argmax(options)
            scores[k] += options.max()

    pieces = []
    free = np.ones(len(frame), bool)
    for k in np.argsort(-scores):
        path = []
        while k >= 0 and free[k]:
            path.append(k)
            free[k] = False
            k = before[k]
        if len(path) >= _LEAST_PEAKS:
            pieces.append(peaks.take(np.array(path[::-1])))
    return pieces


def _continues(earlier: Peaks, later: Peaks) -> bool:
    gap = later.sample[0] - earlier.sample[-1]
    longer = max(np.ptp(earlier.sample), np.ptp(later.sample))
    jump = abs(np.median(later.frequency[:3]) - np.median(earlier.frequency[-3:]))
    window = min(earlier.window[-1], later.window[0])
    # Where one window takes over from the other, their pieces may overlap.
    least = 0 if earlier.window[-1] == later.window[0] else -_JOINED_SHARE * longer
    return bool(least < gap < min(_JOINED_SHARE * longer, _QUIET) and jump < _JOINED_BINS / window)


def strength(track: Peaks) -> float:
    """Its energy."""
    return float(np.sum(track.power * track.window))


def tracks_of(peaks: Peaks) -> list[Peaks]:
    """The tracks through a cluster, strongest first."""
    windows = np.unique(peaks.window)
    pieces = [piece for w in windows for piece in _pieces(peaks.take(peaks.window == w))]
    ended: list[Peaks] = []
    running: list[Peaks] = []
    for piece in sorted(pieces, key=lambda piece: piece.sample[0]):
        ended += [track for track in running if track.sample[-1] + _QUIET < piece.sample[0]]
        running = [track for track in running if track.sample[-1] + _QUIET >= piece.sample[0]]
        fits = [k for k, track in enumerate(running) if _continues(track, piece)]
        if fits:
            best = max(fits, key=lambda k: strength(running[k]))
            running[best] = Peaks.joined(running[best], piece)
        else:
            running.append(piece)
    return sorted(ended + running, key=strength, reverse=True)
