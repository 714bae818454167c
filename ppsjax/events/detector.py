"""Where in a block of samples there may be a chirp: peaks over time and frequency.

Each cell of a chirplet transform is compared with the noise floor, and scores are added along the
paths that a chirp could take, with a short memory.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from . import cells
from .floor import steady_floor, swell

BLOCK = 2**17
MARGIN = 2**12  # On each side of a block: eight long hops, in which the paths' memory fills.

# The short window follows a sweep of the whole sample rate in 1,024 samples. The long one is for
# weak signals that change slowly.
SHORT_WINDOW = 128
LONG_WINDOW = 1024
_RATES = {SHORT_WINDOW: 4, LONG_WINDOW: 1}

# A cell scores its magnitude over the noise's, times the slope and less the bias. Noise then loses
# on any path, and a signal gains from 4.5 dB in a cell.
_SCORE_SLOPE = 1.25
_SCORE_BIAS = 2.1
_MEMORY = 0.85  # The share of a path's score that lasts from one frame to the next.
_MOST_SCORE = 4.0  # For one cell, so that no single frame makes an event.
_THRESHOLD = 6.4  # `python -m benchmarks nights` counts how often noise alone passes it.
_LOUD = 30.0  # Times the floor: a cell that counts by itself, as those of a very steep chirp must.
# A signal leaks into chirplets of the wrong rate. Within so many bins of it, a peak must have this
# share of its power to be more than that.
_SKIRTS = ((2, 1.0), (5, 0.4), (10, 0.1))
_LOWEST_BIN = 2  # Under this a real signal overlaps its own mirror image.
_SAME_FRAMES = 8  # A long window's peak this near to a short one's is the same signal.


class Peaks(NamedTuple):
    """Points on ridges, in order of time."""

    sample: np.ndarray
    frequency: np.ndarray  # In cycles per sample.
    rate: np.ndarray  # In cycles per sample², coarsely.
    power: np.ndarray  # Of the signal, in the capture's units.
    ratio: np.ndarray  # Of the cell's power to the floor's.
    window: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Peaks":
        return Peaks(*(column[index] for column in self))

    @staticmethod
    def joined(*parts: "Peaks") -> "Peaks":
        peaks = Peaks(*map(np.concatenate, zip(*parts)))
        return peaks.take(np.argsort(peaks.sample, kind="stable"))


class Detection(NamedTuple):
    """What one block holds."""

    peaks: Peaks
    floor: np.ndarray  # The noise's spectrum, in the bins of an FFT of `LONG_WINDOW` samples.


class _Map(NamedTuple):
    """The frames of a block in which some cell is marked."""

    frames: np.ndarray
    power: np.ndarray  # (frames, rates, bins)
    ratio: np.ndarray  # The same over the floor's.
    marked: np.ndarray  # (frames, bins)
    floor: np.ndarray  # (bins,)


def _heard_by_cells(steady: np.ndarray, reach: int, real: bool) -> np.ndarray:
    """A chirplet sweeps through the bins beside its own, and hears the loudest of them."""
    rates = np.abs(np.arange(-reach, reach + 1))
    mode = "mirror" if real else "wrap"
    passed = [ndimage.maximum_filter1d(steady, 4 * rate + 1, mode=mode) for rate in rates]
    return np.maximum(steady, np.array(passed) / 2)


def _map(y: np.ndarray, window: int) -> _Map:
    real = not np.iscomplexobj(y)
    reach = _RATES[window]
    sizes, counted = cells.transform(y, window, reach)
    spectrogram = sizes[:, reach] ** 2
    steady = steady_floor(spectrogram, counted)
    heard = _heard_by_cells(steady, reach, real)
    swollen = swell(spectrogram / steady, counted)[:, None]

    scores = sizes * (_SCORE_SLOPE / np.sqrt(heard))
    scores /= np.sqrt(swollen)
    loud = scores.max(axis=1) > _SCORE_SLOPE * _LOUD**0.5
    scores -= _SCORE_BIAS
    np.minimum(scores, _MOST_SCORE, out=scores)
    # No path remembers more than the threshold, so none leaves a trail.
    marked = loud | (cells.accumulate(scores, _MEMORY, most=_THRESHOLD).max(axis=1) > _THRESHOLD)

    hop = window // 2
    frames = np.flatnonzero(marked.any(axis=1))
    frames = frames[(frames >= MARGIN // hop) & (frames < (MARGIN + BLOCK) // hop)]
    power = sizes[frames] ** 2
    return _Map(frames, power, power / heard / swollen[frames], marked[frames], steady)


def _peaks(found: _Map, window: int, first: int, unit: float) -> Peaks:
    """The marked cells that stand out from those beside them, each at its loudest rate."""
    real = len(found.floor) < window
    heard = found.power * (found.ratio > 1)
    power = heard.max(axis=1)
    stands_out = found.marked & (power > 0)
    stands_out[:, : _LOWEST_BIN if real else 0] = False
    for reach, share in _SKIRTS:
        beside = ndimage.maximum_filter1d(power, 2 * reach + 1, mode="nearest" if real else "wrap")
        stands_out &= power >= share * beside
    row, column = np.nonzero(stands_out)

    # A Hann window's lobe is nearly a parabola in decibels.
    neighbours = (column + np.array([[-1], [0], [1]])) % power.shape[1]
    below, at, above = np.log(np.maximum(power[row, neighbours], power[row, column] / 30))
    offset = np.clip((above - below) / np.maximum(2 * (2 * at - below - above), 1e-6), -0.5, 0.5)
    frequency = (column + offset) / window
    rate = np.argmax(heard[row, :, column], axis=1)
    gain = 2 * window / 3 / (4 if real else 1)  # Of a Hann window, for a wave of unit amplitude.
    return Peaks(
        sample=first + window // 2 * found.frames[row],
        frequency=frequency if real else frequency - np.rint(frequency),
        rate=(rate - _RATES[window]) * 4 / window**2,
        power=power[row, column].astype(float) * unit**2 / gain,
        ratio=found.ratio[row, rate, column].astype(float),
        window=np.full(len(row), window),
    )


def _unseen(slow: Peaks, quick: Peaks) -> Peaks:
    """The long window speaks only where the short one has found nothing near."""
    near = _SAME_FRAMES * SHORT_WINDOW // 2 + LONG_WINDOW // 2
    firsts = np.searchsorted(quick.sample, slow.sample - near)
    lasts = np.searchsorted(quick.sample, slow.sample + near)
    seen = [
        np.any(np.abs(quick.frequency[first:last] - frequency) < _SKIRTS[-1][0] / SHORT_WINDOW)
        for first, last, frequency in zip(firsts, lasts, slow.frequency)
    ]
    return slow.take(~np.array(seen, bool))


def detect(y: np.ndarray, start: int, band: tuple[float, float]) -> Detection:
    """The peaks in `band` of the block that begins at sample `start`. `y` has the block's margins
    too, and NaN where a sample is missing."""
    present = np.isfinite(y) & (y != 0)
    y = np.where(present, y, 0)
    y = y - present * (y.sum() / max(present.sum(), 1))
    unit = float(np.max(np.abs(y))) or 1.0
    single = np.complex64 if np.iscomplexobj(y) else np.float32
    maps = [_map((y / unit).astype(single), window) for window in _RATES]
    quick, slow = (_peaks(found, w, start - MARGIN, unit) for found, w in zip(maps, _RATES))
    peaks = Peaks.joined(quick, _unseen(slow, quick))
    inside = (peaks.frequency >= band[0]) & (peaks.frequency <= band[1])

    floor = np.asarray(maps[-1].floor, float) * unit**2
    if not np.iscomplexobj(y):
        floor = np.concatenate([floor, floor[-1:], floor[:0:-1]])
    return Detection(peaks.take(inside), floor)
