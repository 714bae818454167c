"""The noise's power over time and frequency, from a spectrogram that also holds signals."""

import numpy as np
from scipy import ndimage

_CLIP = 2.5  # Powers are clipped at this many times the mean, to find the mean of the noise alone.
_CLIPPED_MEAN = np.float32(1 - np.exp(-_CLIP))
_TINY = np.float32(1e-30)
_DEPTH = np.float32(1e-9)  # Of the loudest cell. Single precision shows nothing below.
_EPOCHS = 16  # The floor at each frequency is that of the quietest of this many parts of a block,
_EPOCH_FRAMES = 128
_SUB_BANDS = 4  # raised where one of this many parts of the band is louder
_SWELL_FRAMES = 16  # for this many frames.
_CHANCE_SWELL = np.float32(1.15)  # What such a part of steady noise often exceeds its floor by.


def _noise_level(power: np.ndarray) -> np.ndarray:
    """The noise's mean power along the second axis, with little regard to signals that pass."""
    level = np.exp(np.log(power).mean(axis=1, keepdims=True) + np.float32(np.euler_gamma))
    for _ in range(3):
        level = np.minimum(power, _CLIP * level).mean(axis=1, keepdims=True) / _CLIPPED_MEAN
    return level[:, 0]


def steady_floor(power: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The noise's power in each bin, from the `counted` frames of `power`, (frames, bins). A
    steady hum is part of it."""
    power = power[counted] + _DEPTH * power.max() + _TINY
    if len(power) < 2:
        return np.ones(power.shape[1], np.float32)
    epochs = int(np.clip(len(power) // _EPOCH_FRAMES, 2, _EPOCHS))
    size = len(power) // epochs
    levels = _noise_level(power[: epochs * size].reshape(epochs, size, -1))
    # A part's level is noisy, and the least is about 2.5 of its deviations low.
    quietest = levels.min(axis=0) * np.float32(1 + 5 / size**0.5)
    return np.minimum(np.median(levels, axis=0), quietest)


def swell(ratio: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """How far the noise about each cell is above its steady floor, as in a gust or a rustle.
    `ratio` is the power over that floor."""
    frames, bins = ratio.shape
    # Missing frames stand at the steady floor.
    cells = np.where(counted[:, None], ratio + _TINY, np.float32(1))
    cells = np.pad(cells, ((0, -frames % _SWELL_FRAMES), (0, 0)), mode="reflect")
    tiles = cells.reshape(-1, _SWELL_FRAMES, _SUB_BANDS, bins // _SUB_BANDS).swapaxes(1, 2)
    level = _noise_level(tiles.reshape(len(tiles) * _SUB_BANDS, -1)).reshape(-1, _SUB_BANDS)
    level = np.maximum(level / _CHANCE_SWELL, 1)
    level = ndimage.maximum_filter1d(level, 3, axis=0)
    return level.repeat(_SWELL_FRAMES, axis=0).repeat(bins // _SUB_BANDS, axis=1)[:frames]
