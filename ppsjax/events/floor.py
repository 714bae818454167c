"""The noise floor, from a spectrogram that also holds signals: what is steady at each frequency,
and what surrounds a cell for the moment. A cell must stand above both, as in a CFAR detector."""

import math

import numpy as np

from ..engines.spectrogram import noise_floor

_FRAMES = 512  # That are looked at. They give the floor to 7%.
_QUIET_SHARE = 0.2  # Calls may fill a bin for all the rest of the time.
_DEPTH = 1e-9  # Of the loudest cell. Single precision shows nothing below.
# Of the typical bin. Under this, a codec or a filter has emptied the band, and leaves only scraps.
_HOLLOW = 0.25
_NEIGHBOURS = np.r_[-11:-1, 2:12]  # In units of a stride. The nearest hold the signal's own lobe.


def steady_floor(power: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The noise's power at each rate and bin, from the `counted` frames. A hum is part of it."""
    frames = np.flatnonzero(counted)
    if not len(frames):
        return np.ones(power.shape[1:], np.float32)
    some = power[frames[:: max(len(frames) // _FRAMES, 1)]]
    quiet = np.sort(some, axis=0)[int(_QUIET_SHARE * len(some))]
    level = noise_floor(some, quiet / -math.log1p(-_QUIET_SHARE), axis=0)[0]
    least = _HOLLOW * np.median(level) + _DEPTH * some.max()
    return np.maximum(level, least).astype(np.float32)


def swell(ratio: np.ndarray, frame: np.ndarray, rate: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """How far the noise about some cells is above its steady floor, as in a click, a gust or a
    rustle. `ratio` is every cell's power over that floor."""
    frames, _, size = ratio.shape
    stride = round((size / 64) ** 0.5 + 0.2)
    rows = np.clip(frame[:, None] + np.arange(-1, 2), 0, frames - 1)
    columns = size - 1 - np.abs(size - 1 - np.abs(bins[:, None] + stride * _NEIGHBOURS))
    around = ratio[rows[:, :, None], rate[:, None, None], columns[:, None]]
    around = np.sort(around.reshape(len(frame), 3 * len(_NEIGHBOURS)))
    return np.maximum(around[:, around.shape[1] // 2] / np.log(2), 1)
