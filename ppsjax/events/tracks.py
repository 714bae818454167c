"""The detector's peaks, linked into tracks that may run on from block to block."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .detector import LONG_WINDOW, Detection, Peaks

LONGEST = 2**19  # Samples. A longer event is reported in parts, so that memory stays bounded.

_LEAST_PEAKS = 3  # A click has fewer.
_LINKED_FRAMES = 6  # The longest gap between two peaks of one piece of track.
_LINK_BINS = 1.5  # How far a peak may be from where the rate leads,
_LINK_BINS_A_FRAME = 0.8  # and how much further for each frame of a gap.
_TURN_COST = 0.25  # Times the square of a change of rate, in steps. It keeps crossings straight.
_MOST_UNSEEN_TURN = 2  # Steps of rate, across a gap. More would join a sawtooth's sweeps.
_MOST_DOUBTED_BINS = 6  # That the rates may say it moved, for a peak that did not.
_MOST_UNSEEN_BINS = 18  # That it may move across a gap.
_LOUD = 20.0  # Times the floor. Noise hardly ever hides such a peak.
_MOST_SCORE = 4.0  # For one peak, so that a loud track does not draw a quieter one aside.
_JOINED_SHARE = 0.3  # Of the longer one: the gap that may lie between two pieces of a track,
_JOINED_BINS = 4.0  # and how far apart their ends may be.
_ALIKE_POWER = 4.0  # The most by which two sweeps of one train differ,
_ALIKE_BINS = 2.5  # and the least by which the second goes back.
_RAMP_BINS = 0.5  # A ramp moves at least this far in a frame, and as usual to within this,
_RAMP_SHARE = 0.7  # in this share of its frames.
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


def _link_costs(
    gap: np.ndarray, moved: np.ndarray, steps: tuple, was_loud: np.ndarray
) -> np.ndarray:
    """The cost of following each earlier peak; infinite where that is ruled out. `gap` is in frames
    and `moved` in bins. `steps` are the two rates, of which one step moves two bins in a frame."""
    travel = gap * sum(steps)
    turn = np.abs(steps[0] - steps[1])
    missed = np.abs(moved - travel)
    # A loud track does not vanish and come back elsewhere: that is the next call.
    comes_back = was_loud & (gap > 2) & (missed > _LINK_BINS + 1)
    turns_unseen = (gap > 1) & ((turn > _MOST_UNSEEN_TURN) | (np.abs(travel) > _MOST_UNSEEN_BINS))

    # A coarse rate can mislead, so a slow peak may also just stay where it was.
    stayed = np.where(np.abs(travel) <= _MOST_DOUBTED_BINS, np.abs(moved) + 1, np.inf)
    missed = np.minimum(missed, stayed) / (_LINK_BINS + _LINK_BINS_A_FRAME * gap)
    cost = missed**2 + _TURN_COST * np.minimum(turn, 3) ** 2
    return np.where((missed > 1) | comes_back | turns_unseen, np.inf, cost)


def _pieces(peaks: Peaks) -> list[Peaks]:
    """Link the peaks of one window length. Each follows the earlier one that gives it the best
    score, and the best paths are taken first."""
    window = int(peaks.window[0])
    frame = peaks.sample / (window // 2)
    bins = peaks.frequency * window
    step = peaks.rate * window**2 / 4
    scores = np.minimum(np.log(peaks.ratio), _MOST_SCORE)
    loudness = peaks.ratio.copy()  # Of the track that ends at each peak, lately.
    before = np.full(len(frame), -1)
    firsts = np.searchsorted(frame, frame - _LINKED_FRAMES)
    lasts = np.searchsorted(frame, frame)
    for k in np.flatnonzero(lasts > firsts):
        near = slice(firsts[k], lasts[k])
        gap, moved = frame[k] - frame[near], bins[k] - bins[near]
        options = scores[near] - _link_costs(
            gap, moved, (step[k], step[near]), loudness[near] > _LOUD
        )
        if options.max() > 0:
            before[k] = firsts[k] + np.argmax(options)
            scores[k] += options.max()
            loudness[k] = max(loudness[k], loudness[before[k]] / 2)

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


def are_alike(earlier: Peaks, later: Peaks) -> bool:
    """Whether the later one sweeps again through what the earlier one has just passed."""
    swing, next_swing = (track.frequency[-1] - track.frequency[0] for track in (earlier, later))
    back = (earlier.frequency[-1] - later.frequency[0]) * np.sign(swing)
    if swing * next_swing <= 0 or back < max(_ALIKE_BINS / later.window[0], abs(swing) / 8):
        return False
    weaker, stronger = sorted(np.median(track.power) for track in (earlier, later))
    return bool(stronger < _ALIKE_POWER * weaker)


def _continues(earlier: Peaks, later: Peaks) -> bool:
    gap = later.sample[0] - earlier.sample[-1]
    longer = max(np.ptp(earlier.sample), np.ptp(later.sample))
    jump = abs(np.median(later.frequency[:3]) - np.median(earlier.frequency[-3:]))
    window = min(earlier.window[-1], later.window[0])
    # Where one window takes over from the other, their pieces may overlap.
    least = 0 if earlier.window[-1] == later.window[0] else -_JOINED_SHARE * longer
    is_near = least < gap < min(_JOINED_SHARE * longer, _QUIET) and jump < _JOINED_BINS / window
    return bool(is_near and not are_alike(earlier, later))


def _between_jumps(track: Peaks) -> list[Peaks]:
    """A ramp that drops back and goes on at the same rate, as LoRa's does, is several sweeps."""
    window = track.window[0]
    frames = np.diff(track.sample) / (window // 2)
    if len(frames) < 2 * _LEAST_PEAKS or np.any(track.window != window):
        return [track]
    moved = np.diff(track.frequency) * window
    slope = np.median(moved / frames)
    lost = (slope * frames - moved) * np.sign(slope)
    if abs(slope) < _RAMP_BINS or np.mean(np.abs(lost) < _RAMP_BINS) < _RAMP_SHARE:
        return [track]
    behind = ndimage.median_filter(np.cumsum(np.append(0, lost)), 3, mode="nearest")
    edges = [0, *(np.flatnonzero(np.diff(behind) > _ALIKE_BINS) + 1), len(behind)]
    sweeps = (track.take(slice(*pair)) for pair in itertools.pairwise(edges))
    return [sweep for sweep in sweeps if len(sweep.sample) >= _LEAST_PEAKS]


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
    tracks = (sweep for track in ended + running for sweep in _between_jumps(track))
    return sorted(tracks, key=strength, reverse=True)
