"""Where in a block of samples there may be a chirp: the peaks that stand above the noise floor."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..engines.spectrogram import Frames
from .floor import steady_floor, swell
from .ridges import Peaks, ridges_of

BLOCK = 2**17
MARGIN = 2**12  # On each side of a block, so that a ridge which crosses its edge is recognised.
LONGEST = 2**19  # Samples. A longer event is reported in parts, so that memory stays bounded.

# Each window, and its steps of chirp rate. The first follows a sweep of the whole sample rate in
# 128 samples, and each of the others reaches about half of the last one's step.
_WINDOWS = {64: 8, 256: 7, 1024: 3}
_LEAST_RATIO = 6.0  # Times the floor. One cell in 400 of noise has this much,
_LOUD = 20.0  # and none has this much. Such a peak is kept though it lies on no ridge.
# A signal leaks into chirplets of the wrong rate. Within so many bins of it, a peak must have this
# share of its power to be more than that.
_SKIRTS = ((1, 1.0), (5, 0.1), (16, 1e-3))
_LOWEST_BIN = 2  # Under this a real signal overlaps its own mirror image.
_SHORTEST = 16  # Samples. Fewer that are far louder than all the rest are corrupt.
_CORRUPT = 30.0


class Detection(NamedTuple):
    """What a stretch of a capture holds."""

    peaks: Peaks
    floor: np.ndarray  # The noise's spectrum, in the bins of an FFT.
    offset: complex


def sound_samples(y: np.ndarray) -> np.ndarray:
    """`y`, with NaN in place of the samples that are infinite or corrupt."""
    size = np.nan_to_num(np.abs(y), posinf=0)
    rank = max(len(y) - _SHORTEST, 0)
    most = _CORRUPT * np.partition(size, rank)[rank]
    return np.where(np.abs(y) <= most, y, np.nan)


def _offset(y: np.ndarray, present: np.ndarray) -> complex:
    """The constant in `y`, as most short frames give it. The plain mean would hold a part of any
    loud sweep through zero."""
    window = min(_WINDOWS)
    taper, whole = np.hanning(window), len(y) // window * window
    sums, masses = (x[:whole].reshape(-1, window) @ taper for x in (y, present))
    is_full = masses > masses.max() / 2
    means = sums[is_full] / masses[is_full] if is_full.any() else np.zeros(1)
    return np.median(means.real) + (1j * np.median(means.imag) if np.iscomplexobj(y) else 0)


def _cells(y: np.ndarray, window: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The power at each frame, rate and bin, and which frames hold enough samples. Bins are 1/W
    apart, and rates go `reach` steps of 4/W² each way."""
    frames = Frames.of(y, y != 0, window)
    real = not np.iscomplexobj(y)
    bins = window // 2 if real else window
    power = np.empty((len(frames.samples), 2 * reach + 1, bins), np.float32)
    for rate in range(0 if real else -reach, reach + 1):
        found = frames.power(window, 2 * rate * (np.arange(window) / window - 0.5) ** 2)
        power[:, reach + rate] = found[:, :bins]
        if real:  # Its falling chirps are the mirror images of its rising ones.
            power[:, reach - rate] = found[:, -np.arange(bins)]
    return power, frames.counted


def _peaks(y: np.ndarray, window: int, is_gated: bool) -> tuple[Peaks, np.ndarray]:
    """The cells that stand out from those beside them, each at its best rate; and the floor."""
    real = not np.iscomplexobj(y)
    reach = _WINDOWS[window]
    power, counted = _cells(y, window, reach)
    floor = steady_floor(power, counted)
    if is_gated:
        floor = np.full_like(floor, np.median(floor))
    ratio = power / floor
    heard = np.max(power * (ratio > _LEAST_RATIO), axis=1)
    stands_out = heard > 0
    stands_out[:, : real * _LOWEST_BIN] = False
    with_hum = np.maximum(heard, floor[reach])
    for bins, share in _SKIRTS:
        beside = ndimage.maximum_filter1d(
            with_hum, 2 * bins + 1, mode="nearest" if real else "wrap"
        )
        stands_out &= heard >= share * beside
    frame, column = np.nonzero(stands_out)
    top = heard[frame, column]
    rate = np.argmax(power[frame, :, column] == top[:, None], axis=1)

    # A Hann window's lobe is nearly a parabola in decibels.
    neighbours = (column + np.array([[-1], [0], [1]])) % heard.shape[1]
    below, at, above = np.log(np.maximum(power[frame, rate, neighbours], top / 30))
    offset = np.clip((above - below) / np.maximum(2 * (2 * at - below - above), 1e-6), -0.5, 0.5)
    frequency = (column + offset) / window
    gain = 2 * window / 3 / (4 if real else 1)  # Of the window, for a wave of unit amplitude.
    peaks = Peaks(
        sample=window // 2 * frame,
        frequency=frequency if real else frequency - np.rint(frequency),
        rate=(rate - reach) * 4 / window**2,
        power=top.astype(float) / gain,
        ratio=ratio[frame, rate, column].astype(float),
        contrast=ratio[frame, rate, column] / swell(ratio, frame, rate, column),
        window=np.full(len(frame), window),
    )
    return peaks, floor[reach]


def detect(y: np.ndarray, start: int, band: tuple[float, float]) -> Detection:
    """The peaks in `band` of the block that begins at sample `start`. `y` has the block's margins
    too, and NaN where a sample is missing."""
    y = sound_samples(y)
    present = np.isfinite(y) & (y != 0)
    is_gated = np.sum(y == 0) > present.sum()  # Then what is not silence may be all signal.
    y = np.where(present, y, 0)
    offset = _offset(y, present)
    y = y - present * offset
    unit = float(np.max(np.abs(y))) or 1.0
    single = (y / unit).astype(np.complex64 if np.iscomplexobj(y) else np.float32)
    found, floors = zip(*(_peaks(single, window, is_gated) for window in _WINDOWS))

    peaks = Peaks.joined(*found)
    kept = peaks.ratio > _LOUD
    for ridge in ridges_of(peaks):
        kept[ridge] = True
    kept &= (peaks.frequency >= band[0]) & (peaks.frequency <= band[1])
    kept &= (peaks.sample >= MARGIN) & (peaks.sample < MARGIN + BLOCK)
    peaks = peaks._replace(sample=peaks.sample + start - MARGIN, power=peaks.power * unit**2)

    # In a few frames, a chirp would pass for the floor.
    floor = (
        floors[-1 if is_gated or present.sum() > 12 * max(_WINDOWS) else 0].astype(float) * unit**2
    )
    if not np.iscomplexobj(y):
        floor = np.concatenate([floor, floor[-1:], floor[:0:-1]])
    return Detection(peaks.take(kept), floor, offset)


def scenes(blocks: Iterable[Detection], quiet: float) -> Iterator[Detection]:
    """Consecutive blocks, cut afresh where nothing is heard for `quiet` samples. One that grows too
    long is cut at the longest pause in its second half."""
    held = None
    for peaks, floor, offset in blocks:
        if held is not None:
            if not len(peaks.sample) or peaks.sample[0] - held.peaks.sample[-1] > quiet:
                yield held
            else:  # A long event can raise the floor of a block that it fills.
                peaks = Peaks.joined(held.peaks, peaks)
                floor = min(floor, held.floor, key=np.mean)
        held = Detection(peaks, floor, offset) if len(peaks.sample) else None
        if held is None:
            continue
        pauses = np.diff(peaks.sample) * (peaks.sample[1:] > peaks.sample[[0, -1]].mean())
        if np.ptp(peaks.sample) > LONGEST or pauses.max(initial=0) > quiet:
            cut = np.argmax(pauses) + 1
            yield held._replace(peaks=peaks.take(slice(cut)))
            held = held._replace(peaks=peaks.take(slice(cut, None)))
    if held is not None:
        yield held
