"""From a track of peaks to smooth courses: one for the whole, or one for each leg of a triangle."""

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy import ndimage, signal

from .baseband import Course
from .detector import Peaks

_MOST_DEGREE = 6
_PEAKS_A_TERM = 4
_CLOSE_BINS = 0.35  # A polynomial that leaves less than this, RMS, follows the track.
_SMOOTHED_FRAMES = 3.0  # Otherwise the peaks are smoothed over at least this many frames,
_SMOOTHED_SHARE = 0.01  # or this share of them.

_LEAST_LEG = 4  # Peaks.
_LEAST_SWING = 3.0  # Bins.
_STRAIGHT = 0.012  # Of its swing: how far, RMS, the middle of a leg may stray from a line,
_NOISY_BINS = 0.12  # beyond the scatter of weak peaks.
_PROMINENCE = 0.5  # Of the whole swing, for a turn to be a corner.


def course_of(track: Peaks) -> Course:
    """The plainest smooth curve through the peaks."""
    n = np.arange(track.sample[0], track.sample[-1] + 1)
    window = float(np.median(track.window))
    weights = np.sqrt(np.minimum(track.ratio, np.median(track.ratio)))
    for degree in range(1, min(_MOST_DEGREE, max(len(weights) // _PEAKS_A_TERM, 1)) + 1):
        law = Legendre.fit(track.sample, track.frequency, degree, w=weights)
        missed = np.average((law(track.sample) - track.frequency) ** 2, weights=weights**2)
        if np.sqrt(missed) * window < _CLOSE_BINS:
            return Course(int(n[0]), law(n), window)

    # What the last polynomial has missed is smoothed, so that the ends keep their slopes.
    frames = np.arange(n[0], n[-1] + 1, window / 2)
    missed = np.interp(frames, track.sample, track.frequency - law(track.sample))
    width = max(_SMOOTHED_FRAMES, _SMOOTHED_SHARE * len(frames))
    missed = ndimage.gaussian_filter1d(missed, width / 2, mode="nearest")
    return Course(int(n[0]), law(n) + np.interp(n, frames, missed), window / 2)


def _line(leg: Peaks) -> tuple[Polynomial, float]:
    """The line through a leg but for its rounded ends, and the RMS distance from it."""
    middle = leg.take(slice(1, -1) if len(leg.sample) >= _LEAST_LEG else slice(None))
    line = Polynomial.fit(middle.sample - leg.sample[0], middle.frequency, 1)
    missed = float(np.std(middle.frequency - line(middle.sample - leg.sample[0])))
    return line.convert()(Polynomial([-leg.sample[0], 1])), missed


def legs_of(track: Peaks) -> list[Course]:
    """The sweeps of a track that turns back between straight legs; none for any other track."""
    swing = np.ptp(track.frequency)
    window = float(np.median(track.window))
    if swing * window < _LEAST_SWING:
        return []
    least = max(0.1 * swing, 1 / window)
    turns = [signal.find_peaks(side * track.frequency, prominence=least)[0] for side in (1, -1)]
    edges = [0, *sorted(np.concatenate(turns).tolist()), len(track.sample) - 1]
    legs = [track.take(slice(a, b + 1)) for a, b in zip(edges, edges[1:])]

    def is_whole(leg: Peaks) -> bool:
        return len(leg.sample) >= _LEAST_LEG and np.ptp(leg.frequency) > _PROMINENCE * swing

    def is_straight(leg: Peaks) -> bool:
        return _line(leg)[1] < _STRAIGHT * np.ptp(leg.frequency) + _NOISY_BINS / window

    whole = list(filter(is_whole, legs))
    if len(whole) < max(len(legs) - 2, 2) or not all(map(is_straight, whole)):
        return []

    legs = [leg for leg in legs if len(leg.sample) >= _LEAST_LEG]
    lines = [_line(leg)[0] for leg in legs]
    rises = np.array([line(1) > line(0) for line in lines])
    if np.any(rises[1:] == rises[:-1]):
        return []
    corners = [int(legs[0].sample[0])]
    for leg, earlier, later in zip(legs, lines, lines[1:]):
        apart = later - earlier
        meeting = -apart(0) / (apart(1) - apart(0))
        corners.append(int(np.rint(np.clip(meeting, *(leg.sample[-1] + [-window, window])))))
    corners.append(int(legs[-1].sample[-1]))
    return [
        Course(start, line(np.arange(start, stop)), window)
        for line, start, stop in zip(lines, corners, corners[1:])
        if stop - start > window / 2
    ]
