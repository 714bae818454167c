"""Where a line runs, roughly: the Viterbi path through the best of a few spectrograms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines import chirplets
from ...engines.peak import in_band
from ...engines.spectrogram import noise_floor, rough_floor
from ...engines.trellis import best_path
from ...runtime.batching import take

WINDOWS = (16, 64, 256, 1024)
_MOVES = -0.3 * np.arange(-4, 5, dtype=np.float32) ** 2  # Half bins in a frame, and their cost.
# One clear line is as good as another, or the path would leave for whichever is louder for a while.
_CLEAR, _BEYOND_CLEAR = 2.5, 0.01
_LOBE = 9  # Half bins.
_CHANCE = 0.25  # More than the best path through noise scores in a frame.
_ONSET = 4.0  # The cost of the line's coming or going.
_LONGER_IS_BETTER = 0.1  # Four times the window is taken if it catches 4^−0.1 of the power.


class Ridge(NamedTuple):
    """At each sample."""

    frequency: Array
    present: Array
    window: Array
    merit: Array


def _ridge(z: Array, weights: Array, band: Array, known: Array, window: int) -> Ridge:
    grid = chirplets.Grid(window, reach=0, real=False)
    power, counted = chirplets.transform(z, weights > 0.5, grid)
    power, frequencies = jnp.fft.fftshift(power[:, 0], 1), np.fft.fftshift(grid.frequencies()[0])
    allowed = in_band(frequencies, band + np.array([-1, 1]) / (4 * window))
    heard = counted[:, None] & allowed
    ratio = power / noise_floor(power, rough_floor(power, heard), heard)
    scores = chirplets.scores_of(ratio)
    peaks = jax.lax.reduce_window(scores, -jnp.inf, jax.lax.max, (1, _LOBE), (1, 1), "SAME")
    scores -= jnp.maximum(peaks - _CLEAR, 0) * (1 - _BEYOND_CLEAR)  # The skirts go down with it.
    scores = jnp.where(allowed, scores * counted[:, None], -1e3)
    scores = scores.at[0].add(-1e3 * (jnp.abs(frequencies - known) > 2 / window))

    bins = best_path(lambda row: row[:, None], scores, jnp.asarray(_MOVES))[:, 0]
    frames = np.arange(len(bins))
    gains = scores[frames, bins].clip(-2) - _CHANCE
    gains += jnp.asarray(_MOVES)[jnp.diff(bins, prepend=bins[0]) + len(_MOVES) // 2]
    # A trellis of two levels, absent and present, which is absent before and after.
    states = jnp.pad(jnp.where(counted, gains, -_CHANCE), 1, constant_values=-1e3)[
        :, None
    ] * np.arange(2, dtype=np.float32)
    switches = jnp.float32([-_ONSET, 0, -_ONSET])
    present = best_path(lambda row: row[:, None], states, switches)[1:-1, 0] > 0

    worth = ratio[frames, bins] * (WINDOWS[-1] / window) ** (1 - _LONGER_IS_BETTER)
    merit = grid.hop * jnp.sum(present * jnp.log(jnp.maximum(worth / 3, 1)))
    place = jnp.arange(len(z)) / grid.hop
    frequency = jnp.interp(place, frames.astype(float), jnp.asarray(frequencies, float)[bins])
    return Ridge(frequency, present[jnp.rint(place).astype(int)], jnp.asarray(float(window)), merit)


def best_ridge(z: Array, weights: Array, band: Array, known: Array) -> Ridge:
    """Of one record. It begins at the `known` frequency, unless that is NaN."""
    ridges = [_ridge(z, weights, band, known, w) for w in WINDOWS if w <= max(len(z) // 4, 16)]
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *ridges)
    return take(stacked, jnp.argmax(stacked.merit))
