"""A block's spectrogram with an axis of chirp rate: a bank of matched filters for linear FM.

This is the transform of `engines/chirplets.py` on a coarser grid, and in NumPy: every sample of a
capture passes through it, and on a CPU it is then faster, and needs no compiling.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..engines.chirplets import LEAST_MASS


def transform(y: np.ndarray, window: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The power in each cell, (frames, rates, bins), and which frames hold enough samples that are
    not zero. Frame j is centred on sample j·W/2, bins are 1/W apart, and rates go `reach` steps of
    4/W² each way. White noise gives its variance in every cell."""
    hop = window // 2
    t = np.arange(window) - hop
    taper = (np.cos(np.pi * (t + 0.5) / window) ** 2).astype(np.float32)
    frames = sliding_window_view(np.pad(y, hop), window)[::hop]
    mass = np.einsum("ft,t->f", (frames != 0).astype(np.float32), taper**2)
    counted = mass > LEAST_MASS * np.sum(taper**2)
    frames = frames * (counted / np.sqrt(np.maximum(mass, 1)))[:, None]

    real = not np.iscomplexobj(y)
    bins = hop if real else window
    power = np.empty((len(frames), 2 * reach + 1, bins), np.float32)
    for rate in range(0 if real else -reach, reach + 1):
        kernel = taper * np.exp(-4j * np.pi * rate * (t / window) ** 2)
        found = np.abs(fft.fft(frames * kernel.astype(np.complex64), overwrite_x=True)) ** 2
        power[:, reach + rate] = found[:, :bins]
        if real:  # Its falling chirps are the mirror images of its rising ones.
            power[:, reach - rate] = found[:, -np.arange(bins)]
    return power, counted
