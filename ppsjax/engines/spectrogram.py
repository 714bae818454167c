"""The spectrogram, as a bank of matched filters for linear FM, and the noise floor in it.

`Values` may be JAX arrays or NumPy ones. Every sample of a long capture passes through here, and
on a CPU NumPy is then the faster, and needs no compiling.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import fft

from ..models.numerics import abs2, logarithm

Values = Any

_LEAST_MASS = 0.2  # A frame with less of its window's energy on present samples is skipped.
_CENSORED = 3.0  # A cell of this many times the floor may be a signal, and is left out.
_CENSORED_MEAN = 1 - _CENSORED / math.expm1(_CENSORED)  # Of an exponential below that.


def _hann(window: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2


class Frames(NamedTuple):
    """A record in overlapping frames, of which frame j is centred on sample j·hop."""

    samples: Values  # (frames, window), scaled so that white noise gives its variance in any cell.
    counted: Values  # Whether a frame holds enough samples. The others are zero.

    @staticmethod
    def of(y: Values, present: Values, window: int, overlap: int = 2) -> "Frames":
        """`y` is zero where it is not `present`. The hop is `window / overlap`, a whole number."""
        xp, hop = y.__array_namespace__(), window // overlap
        count = -(-len(y) // hop) + 1
        margins = (window // 2, (count + overlap - 1) * hop - window // 2 - len(y))

        def framed(values: Values) -> Values:
            hops = xp.pad(values, margins).reshape(-1, hop)
            return xp.hstack([hops[k : k + count] for k in range(overlap)])

        energy = (_hann(window) ** 2).astype(np.float32)
        mass = xp.einsum("ft,t->f", framed(present.astype(np.float32)), energy)
        counted = mass > _LEAST_MASS * energy.sum()
        gain = counted / xp.sqrt(xp.maximum(mass, 1e-9))
        return Frames(framed(y.astype(np.complex64)) * gain[:, None], counted)

    def power(self, size: int, phase: np.ndarray | float = 0.0) -> Values:
        """In `size` bins, (frames, ..., size), once the frames are turned back by each `phase`,
        (..., window), in cycles."""
        kernel = _hann(self.samples.shape[1]) * np.exp(-2j * np.pi * phase)
        frames = self.samples.reshape(len(self.samples), *[1] * (kernel.ndim - 1), -1)
        dechirped = frames * kernel.astype(np.complex64)
        if isinstance(dechirped, np.ndarray):
            return np.abs(fft.fft(dechirped, size, overwrite_x=True)) ** 2
        return abs2(jnp.fft.fft(dechirped, size))


def rough_floor(power: Array, counted: Array | None = None, axis: int | None = None) -> Array:
    """The noise's power from the mean in decibels, in which a few loud cells count for little."""
    level = power + 1e-9 * jnp.max(jax.lax.stop_gradient(power)) + 1e-30
    counted = jnp.ones(power.shape, bool) if counted is None else counted
    total = jnp.sum(jnp.where(counted, logarithm(level), 0), axis, keepdims=True)
    count = jnp.sum(jnp.broadcast_to(counted, power.shape), axis, power.dtype, keepdims=True)
    return jnp.exp(total / jnp.maximum(count, 1) + float(np.euler_gamma))


def noise_floor(
    power: Values, rough: Values, counted: Values | bool = True, axis: int | None = None
) -> Values:
    """The mean power of the noise among the `counted` cells, from a `rough` one: a censored mean,
    as in a CFAR detector."""
    xp, level = power.__array_namespace__(), rough
    for _ in range(3):
        is_noise = counted & (power <= _CENSORED * level)
        total = xp.sum(power * is_noise, axis, keepdims=True)
        count = xp.sum(is_noise, axis, power.dtype, keepdims=True)
        level = total / xp.maximum(count, 1) / _CENSORED_MEAN + 1e-6 * rough
    return level
