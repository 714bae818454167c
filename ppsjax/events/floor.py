"""The noise's power over time and frequency, from a spectrogram that also holds signals."""

import numpy as np
from scipy import ndimage

from ..engines.chirplets import CLIP, CLIPPED_MEAN

_TINY = np.float32(1e-30)
_DEPTH = np.float32(1e-9)  # Of the loudest cell. Single precision shows nothing below.
_EPOCHS = 16  # The floor at each frequency is that of the quietest of this many parts of a block,
_EPOCH_FRAMES = 128
_LEAST_EPOCHS = 5  # A sweep is at one frequency in two of them at most.
_SUB_BANDS = 4  # raised where one of this many parts of the band is louder
_SWELL_FRAMES = 16  # for this many frames.
_CHANCE_SWELL = np.float32(1.15)  # What such a part of steady noise often exceeds its floor by.
_PLAIN_SWELL = 1.5  # From here it may be a train of sweeps instead, so other rates are looked at.
_PROBED_FRAMES = 96
_SPARSER = 0.1  # In the mean logarithm of the power: four deviations of what noise gives.


def _noise_level(power: np.ndarray) -> np.ndarray:
    """The noise's mean power along the second axis, with little regard to signals that pass."""
    level = np.exp(np.log(power).mean(axis=1, keepdims=True) + np.float32(np.euler_gamma))
    for _ in range(3):
        level = np.minimum(power, CLIP * level).mean(axis=1, keepdims=True) / float(CLIPPED_MEAN)
    return level[:, 0]


def sparsest_rate(sizes: np.ndarray, counted: np.ndarray) -> int:
    """The row of `sizes`, (frames, rates, bins), in which most noise shows between the signals.
    It is that of rate zero, unless sweeps follow one another so closely that they fill it."""
    frames = np.flatnonzero(counted)
    level = sizes.shape[1] // 2
    if not len(frames):
        return level
    some = sizes[frames[:: max(len(frames) // _PROBED_FRAMES, 1)]] ** 2
    fullness = np.log(some + _DEPTH * some.max() + _TINY).mean(axis=(0, 2))
    fullness[level] -= _SPARSER
    return int(np.argmin(fullness))


def steady_floor(power: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The noise's power in each bin, from the `counted` frames of `power`, (frames, bins). A
    steady hum is part of it."""
    power = power[counted] + _DEPTH * power.max() + _TINY
    if len(power) < _LEAST_EPOCHS:
        return np.ones(power.shape[1], np.float32)
    epochs = int(np.clip(len(power) // _EPOCH_FRAMES, _LEAST_EPOCHS, _EPOCHS))
    size = len(power) // epochs
    levels = _noise_level(power[: epochs * size].reshape(epochs, size, -1))
    # A part's level is noisy, and the least is about 2.5 of its deviations low.
    quietest = levels.min(axis=0) * np.float32(1 + 5 / size**0.5)
    return np.minimum(np.median(levels, axis=0), quietest)


def swell(sizes: np.ndarray, steady: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """How far the noise about each cell is above its `steady` floor, as in a gust or a rustle:
    (frames, bins). `steady` is (rates, bins). Noise is loud at every rate, and sweeps are not."""
    frames, rates, bins = sizes.shape
    width = bins // _SUB_BANDS
    tiles = np.pad(np.arange(frames), (0, -frames % _SWELL_FRAMES), mode="reflect")
    tiles = tiles.reshape(-1, _SWELL_FRAMES)

    def levels(tiles: np.ndarray, rate: int) -> np.ndarray:
        ratio = sizes[tiles, rate] ** 2 / steady[rate] + _TINY
        ratio[~counted[tiles]] = 1  # Missing frames stand at the steady floor.
        ratio = ratio.reshape(-1, _SWELL_FRAMES, _SUB_BANDS, width).swapaxes(1, 2)
        return _noise_level(ratio.reshape(-1, _SWELL_FRAMES * width)).reshape(-1, _SUB_BANDS)

    level = levels(tiles, rates // 2)
    loud = np.flatnonzero(level.max(axis=1) > _PLAIN_SWELL)
    least = np.min([levels(tiles[loud], rate) for rate in range(rates)], axis=0)
    level[loud] = np.minimum(level[loud], least * _CHANCE_SWELL)
    level = ndimage.maximum_filter1d(np.maximum(level / _CHANCE_SWELL, 1), 3, axis=0)
    return level.repeat(_SWELL_FRAMES, axis=0).repeat(width, axis=1)[:frames]
