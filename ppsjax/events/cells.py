"""A block's spectrogram with an axis of chirp rate, and the scores of paths through it.

This is `engines/chirplets.py` on a coarser grid, and in NumPy: every sample of a capture passes
through it, and on a CPU it is then faster, and needs no compiling. With a hop of W/2,
bins of 1/W and rates in steps of 4/W², a rate of r steps moves the frequency by 2r bins a frame.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..engines.chirplets import LEAST_MASS, SLIP_COST, TURN_COST

_LANE_FRAMES = 96
_FORGOTTEN = 0.02  # The share of a path's score that may be lost where two lanes meet.


def transform(y: np.ndarray, window: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The magnitude of each cell, (frames, rates, bins), and which frames hold enough samples that
    are not zero. Frame j is centred on sample j·W/2. White noise gives its RMS in every cell."""
    hop = window // 2
    t = np.arange(window) - hop
    taper = (np.cos(np.pi * (t + 0.5) / window) ** 2).astype(np.float32)
    frames = sliding_window_view(np.pad(y, hop), window)[::hop]
    mass = np.einsum("ft,t->f", (frames != 0).astype(np.float32), taper**2)
    counted = mass > LEAST_MASS * np.sum(taper**2)
    frames = frames * (counted / np.sqrt(np.maximum(mass, 1)))[:, None]

    real = not np.iscomplexobj(y)
    bins = hop if real else window
    sizes = np.empty((len(frames), 2 * reach + 1, bins), np.float32)
    for rate in range(0 if real else -reach, reach + 1):
        kernel = taper * np.exp(-4j * np.pi * rate * (t / window) ** 2)
        found = np.abs(fft.fft(frames * kernel.astype(np.complex64), overwrite_x=True))
        sizes[:, reach + rate] = found[:, :bins]
        if (
            real and rate
        ):  # A real signal's falling chirps are the mirror images of its rising ones.
            sizes[:, reach - rate, 0] = found[:, 0]
            sizes[:, reach - rate, 1:] = found[:, :hop:-1]
    return sizes, counted


def accumulate(scores: np.ndarray, memory: float, most: float) -> np.ndarray:
    """For each cell, the score of the best path that ends there. A path may begin anywhere, and
    keeps the share `memory` of its score, up to `most`, from one frame to the next.

    Stretches of time run side by side as lanes, each after a few frames to fill its memory.
    """
    frames, rates, bins = scores.shape
    lead = int(np.ceil(np.log(_FORGOTTEN) / np.log(memory)))
    lanes = -(-frames // _LANE_FRAMES)
    spare = rates + 1  # Bins beyond each end of the band: as far as a path moves in a frame.
    totals = np.zeros((lead + lanes * _LANE_FRAMES, rates, bins), np.float32)
    totals[lead : lead + frames] = scores

    # Paths meet half way between frames, where a rate of r steps has moved them by r bins. Rows
    # that are read at another length are sheared by that much, at no cost.
    width = bins + 2 * spare
    leaving, arriving = np.zeros((2, lanes, (rates + 2) * width), np.float32)

    def rows(flat: np.ndarray, sheared: bool) -> np.ndarray:
        first = width + sheared * (rates // 2)
        stride = width - sheared
        return flat[:, first : first + rates * stride].reshape(lanes, rates, stride)

    def spread(shift: int, cost: float) -> None:
        flat = arriving.ravel()
        moved = flat - np.float32(cost)
        np.maximum(flat[shift:], moved[:-shift], out=flat[shift:])
        np.maximum(flat[:-shift], moved[shift:], out=flat[:-shift])

    for step in range(lead + _LANE_FRAMES):
        arriving.fill(0)
        rows(arriving, False)[..., :-1] = rows(leaving, True)
        spread(width, TURN_COST)
        spread(1, SLIP_COST)
        np.clip(arriving * np.float32(memory), 0, most, out=arriving)
        cells = totals[step::_LANE_FRAMES][:lanes]
        now = rows(arriving, True)[..., spare : spare + bins] + cells
        rows(leaving, False)[..., spare : spare + bins] = now
        if step >= lead:
            cells[...] = now
    return totals[lead : lead + frames]
