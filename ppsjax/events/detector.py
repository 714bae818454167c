"""Where in a block of samples there may be a chirp: peaks over time and frequency.

Each cell of a chirplet transform is compared with the noise floor, and scores are added along the
paths that a chirp could take, with a short memory.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from . import cells
from .floor import sparsest_rate, steady_floor, swell

BLOCK = 2**17
MARGIN = 2**12  # On each side of a block: eight long hops, in which the paths' memory fills.

# The short window follows a sweep of the whole sample rate in 1,024 samples. The long one is for
# weak signals that change slowly. The steep one follows such a sweep in 128 samples; it is dear, so
# it is used only in a block that shows signs of one.
STEEP_WINDOW = 64
SHORT_WINDOW = 128
LONG_WINDOW = 1024
_RATES = {STEEP_WINDOW: 8, SHORT_WINDOW: 4, LONG_WINDOW: 1}
_LEAST_STEEP = 2  # Steps of the steep window's rate. The short one follows anything slower.
_SUSPICIOUS_SWELL = 3.0
_SPLASH = 0.1  # Of a peak's power. The edges of a slower call splash less into the steepest rate.
_PROBES = 8  # Stretches of a block that show whether steep sweeps fill it,
_PROBE_SAMPLES = 512  # and the length of each.

# A cell scores its magnitude over the noise's, times the slope and less the bias. Noise then loses
# on any path, and a signal gains from 4.5 dB in a cell.
_SCORE_SLOPE = 1.25
_SCORE_BIAS = 2.1
_MEMORY = 0.85  # The share of a path's score that lasts from one frame to the next.
_MOST_SCORE = 4.0  # For one cell, so that no single frame makes an event.
_THRESHOLD = 6.4  # `python -m benchmarks false-alarms` counts how often noise passes it.
_LOUD = 30.0  # Times the floor: a cell that counts by itself, as those of a very steep chirp must.
# A signal leaks into chirplets of the wrong rate. Within so many bins of it, a peak must have this
# share of its power to be more than that.
_SKIRTS = ((2, 1.0), (5, 0.4), (10, 0.1))
_LOWEST_BIN = 2  # Under this a real signal overlaps its own mirror image.
_FINE_FLOOR = 12 * LONG_WINDOW  # In fewer samples, a chirp would pass for the long window's floor.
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
    swell: np.ndarray  # (all frames, bins)


def _heard_by_cells(steady: np.ndarray, reach: int, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """A chirplet sweeps through the bins beside its own. For each rate and bin: their mean floor,
    and a safer one that allows for a hum among them."""
    mode = "mirror" if real else "wrap"
    dwells = [np.hanning(4 * abs(rate) + 3)[1:-1] ** 2 for rate in range(-reach, reach + 1)]
    mean = np.array([ndimage.convolve1d(steady, d / d.sum(), mode=mode) for d in dwells])
    loudest = np.array([ndimage.maximum_filter1d(steady, len(d), mode=mode) for d in dwells])
    return mean, np.maximum(np.maximum(mean, steady), loudest / 2)


def _map(y: np.ndarray, window: int, finer: _Map | None = None) -> _Map:
    """A burst of noise may be too brief to measure in this window, and show in a `finer` one."""
    real = not np.iscomplexobj(y)
    reach = _RATES[window]
    sizes, counted = cells.transform(y, window, reach)
    steady = steady_floor(sizes[:, sparsest_rate(sizes, counted)] ** 2, counted)
    usual, heard = _heard_by_cells(steady, reach, real)
    swollen = swell(sizes, usual, counted)
    if finer is not None:
        times = swollen.shape[1] // finer.swell.shape[1]
        bursts = ndimage.maximum_filter1d(finer.swell, times, axis=0)[::times]
        swollen = np.maximum(swollen, bursts.repeat(times, axis=1))

    scores = sizes * (_SCORE_SLOPE / np.sqrt(heard))
    scores /= np.sqrt(swollen[:, None])
    loud = scores.max(axis=1) > _SCORE_SLOPE * _LOUD**0.5
    scores -= _SCORE_BIAS
    np.minimum(scores, _MOST_SCORE, out=scores)
    # No path remembers more than the threshold, so none leaves a trail.
    marked = loud | (cells.accumulate(scores, _MEMORY, most=_THRESHOLD).max(axis=1) > _THRESHOLD)

    hop = window // 2
    frames = np.flatnonzero(marked.any(axis=1))
    frames = frames[(frames >= MARGIN // hop) & (frames < (MARGIN + BLOCK) // hop)]
    power = sizes[frames] ** 2
    ratio = power / heard / swollen[frames, None]
    return _Map(frames, power, ratio, marked[frames], steady, swollen)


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
    """A longer window speaks only where a shorter one has found nothing near."""
    if not len(slow.sample) or not len(quick.sample):
        return slow
    near = _SAME_FRAMES * quick.window[0] // 2 + slow.window[0] // 2
    firsts = np.searchsorted(quick.sample, slow.sample - near)
    lasts = np.searchsorted(quick.sample, slow.sample + near)
    width = _SKIRTS[-1][0] / quick.window[0]
    seen = [
        np.any(np.abs(quick.frequency[first:last] - frequency) < width)
        for first, last, frequency in zip(firsts, lasts, slow.frequency)
    ]
    return slow.take(~np.array(seen, bool))


def _may_hold_steep(y: np.ndarray, short: _Map, peaks: Peaks) -> bool:
    """To the short window, steep sweeps are its steepest rate, a swell, or a raised floor."""
    steepest = (_RATES[SHORT_WINDOW] - 0.5) * 4 / SHORT_WINDOW**2
    if short.swell.max() > _SUSPICIOUS_SWELL:
        return True
    for k in np.flatnonzero(np.abs(peaks.rate) > steepest):
        near = np.abs(peaks.sample - peaks.sample[k]) <= 2 * SHORT_WINDOW
        if peaks.power[k] > _SPLASH * peaks.power[near].max():
            return True
    size = _PROBE_SAMPLES
    heard = y[y != 0]
    stretches = np.pad(heard, (0, -len(heard) % size or size)).reshape(-1, size)
    some = stretches[:: max(len(stretches) // _PROBES, 1)].ravel()
    reach = _RATES[STEEP_WINDOW]
    return abs(sparsest_rate(*cells.transform(some, STEEP_WINDOW, reach)) - reach) >= _LEAST_STEEP


def detect(y: np.ndarray, start: int, band: tuple[float, float]) -> Detection:
    """The peaks in `band` of the block that begins at sample `start`. `y` has the block's margins
    too, and NaN where a sample is missing."""
    present = np.isfinite(y) & (y != 0)
    is_gated = np.sum(y == 0) > present.sum()  # Then what is not silence may be all signal.
    y = np.where(present, y, 0)
    y = y - present * (y.sum() / max(present.sum(), 1))
    unit = float(np.max(np.abs(y))) or 1.0
    single = np.complex64 if np.iscomplexobj(y) else np.float32
    y = (y / unit).astype(single)
    short = _map(y, SHORT_WINDOW)
    long = _map(y, LONG_WINDOW, short)
    quick = _peaks(short, SHORT_WINDOW, start - MARGIN, unit)
    peaks = Peaks.joined(quick, _unseen(_peaks(long, LONG_WINDOW, start - MARGIN, unit), quick))
    if _may_hold_steep(y, short, quick):
        steep = _peaks(_map(y, STEEP_WINDOW), STEEP_WINDOW, start - MARGIN, unit)
        steep = steep.take(np.abs(steep.rate) > (_LEAST_STEEP - 0.5) * 4 / STEEP_WINDOW**2)
        peaks = Peaks.joined(steep, peaks)
    inside = (peaks.frequency >= band[0]) & (peaks.frequency <= band[1])

    floor = long.floor
    if present.sum() < _FINE_FLOOR:
        floor = np.repeat(short.floor, LONG_WINDOW // SHORT_WINDOW)
    if is_gated:
        floor = np.full_like(floor, np.median(floor))
    floor = floor.astype(float) * unit**2
    if not np.iscomplexobj(y):
        floor = np.concatenate([floor, floor[-1:], floor[:0:-1]])
    return Detection(peaks.take(inside), floor)
