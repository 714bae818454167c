"""Quick tests of whether a residual is white noise. Each passes a true one 9,999 times in 10,000,
because a record that fails is fitted again at a hundred times the cost."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.linalg import block_sums, pad_to
from ...models.numerics import abs2, channels, logarithm
from ...models.sums import total, totals
from ..calling import far_length
from .baseband import Baseband
from .covariance import significant

_LOG_ODDS = 10.5
_LAGS = (1, 2)  # Two, because noise centred on a quarter of the rate has none at one.
_SPARSITY_SIGMAS = 4.6  # The statistic is a little skewed.
# For exponential P of unit mean: the mean of P·log P, and its variance given the mean of P.
_ENTROPY = 1 - np.euler_gamma
_ENTROPY_VARIANCE = math.pi**2 / 3 - 3
_LOCAL_SAMPLES = 8  # Sums of this many pass the noise within a sixteenth of the band.


def has_offset(error: Array, weights: Array) -> Array:
    """Whether its mean is not zero."""
    return _correlated(weights * error)


def has_colour(error: Array, weights: Array) -> Array:
    """Whether neighbouring samples are correlated."""
    error = jnp.sqrt(weights) * error
    products = (error[lag:] * jnp.conj(error[:-lag]) for lag in _LAGS if lag < len(error))
    return jnp.any(jnp.stack([_correlated(product) for product in products]))


def _correlated(terms: Array) -> Array:
    parts = channels(terms)
    energy, *sums = totals(abs2(terms), *parts)
    return len(parts) * sum(part**2 for part in sums) > 2 * _LOG_ODDS * energy


def has_structure(error: Array, weights: Array) -> Array:
    """Whether its spectrogram is sparser than that of noise, as any other component makes it."""
    frame = int(np.clip(math.isqrt(far_length(len(error)) // 2), 8, 256))
    frames = -(-len(error) // frame)
    blocks = pad_to(jnp.sqrt(weights) * error, frames * frame).reshape(frames, frame)
    mass = pad_to(weights, frames * frame).reshape(frames, frame).sum(-1, keepdims=True)

    # Bins lie between the FFT's, so that each bin of a real record is complex too.
    bins = frame if jnp.iscomplexobj(error) else frame // 2
    transform = np.exp(-2j * np.pi * np.outer(np.arange(frame), np.arange(bins) + 0.5) / frame)
    matrix = np.hstack([transform.real, transform.imag])
    if jnp.iscomplexobj(error):
        matrix = np.vstack([matrix, np.hstack([-transform.imag, transform.real])])
    squares = (jnp.hstack(channels(blocks)).astype(jnp.float32) @ matrix.astype(np.float32)) ** 2
    counted = mass > jnp.max(mass) / 2
    power = jnp.where(counted, (squares[:, :bins] + squares[:, bins:]) / (mass + 1e-30), 0)

    cells = bins * jnp.sum(counted)
    power = (power * cells / (jnp.sum(power) + 1e-36)).astype(jnp.float32)
    entropy = jnp.sum(power * logarithm(power + 1e-12)) / cells
    return entropy - _ENTROPY > _SPARSITY_SIGMAS * jnp.sqrt(_ENTROPY_VARIANCE / cells)


def local_log_ratio(base: Baseband) -> Array:
    """The fit's log-likelihood ratio against the noise near its own frequency, where that is
    plainly louder than the rest."""
    blocks = -(-len(base.weights) // _LOCAL_SAMPLES)
    rows = jnp.stack([1 + 0 * base.weights, base.samples.real - base.amplitude, base.samples.imag])
    mass, along, across = block_sums(base.weights * rows, blocks, blocks * _LOCAL_SAMPLES)
    used = jnp.count_nonzero(mass)
    left = total((along**2 + across**2) / (mass + 1e-30))
    louder = significant(left / (used * base.variance), 2 * used, sigmas=3.0)
    local = used * jnp.log1p(base.amplitude**2 * total(mass) / (left + 1e-30))
    return jnp.where(louder, jnp.minimum(local, base.log_ratio), base.log_ratio)
