"""Quick tests of whether a residual is white noise. Each passes a true one 9,999 times in 10,000,
because a record that fails is fitted again at a hundred times the cost."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.linalg import block_sums, pad_to
from ...engines.peak import fft_size, power_spectrum
from ...models.colour import Lattice, burg
from ...models.numerics import abs2, channels, logarithm, scaled
from ...models.sums import total, totals
from ..calling import far_length
from .baseband import Baseband, samples_in
from .covariance import significant

_LOG_ODDS = 10.5
_LAGS = (1, 2)  # Two, because noise centred on a quarter of the rate has none at one.
_SPARSITY_SIGMAS = 4.6  # The statistic is a little skewed.
# For exponential P of unit mean: the mean of P·log P, and its variance given the mean of P.
_ENTROPY = 1 - np.euler_gamma
_ENTROPY_VARIANCE = math.pi**2 / 3 - 3
_COLOUR_LAGS, _COLOUR_LOG_ODDS = 4, 5.0
_FEWEST_BINS = 12.0  # A narrower residual is likelier a second line than noise.
# An SNR. Noise would have to fill about one bin for so much of it to pass for a signal, and an
# autoregression predicts a strong signal with a little phase noise as well as any fit does.
_TOWERING = 4.0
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


class Colour(NamedTuple):
    """Of the noise under a template."""

    factor: Array  # Its density there, over its mean. One if it is white, or is quieter there.
    bins: Array  # That it fills. Noise in a few bins has a level that the record hardly shows.
    log_ratio: Array  # Of the fit in its colour, against the colour that suits the record alone.


def colour_under(template: Array, y: Array, error: Array, weights: Array) -> Colour:
    """By a short autoregression of the residual, and one of the same order of the record `y`."""
    template, y, error, weights = jax.lax.stop_gradient((template, y, error, weights))
    both = scaled(jnp.sqrt(weights), jnp.stack([error, y]))
    reflections, gains = jax.vmap(lambda x: burg(x, weights > 0, _COLOUR_LAGS))(both)
    earned = jnp.cumsum(jnp.append(0, gains[0].at[0].add(-_COLOUR_LOG_ODDS)))
    is_used = np.arange(_COLOUR_LAGS) < jnp.argmax(earned)
    samples = jnp.count_nonzero(weights) * (1 if jnp.iscomplexobj(y) else 0.5)
    with_fit, without = total(gains * is_used) - samples * jnp.log(total(abs2(both)) + 1e-30)

    reflections = jnp.where(is_used, reflections[0], 0)
    predictor = jnp.append(1, -Lattice(reflections, jnp.ones(())).coefficients())

    size = fft_size(len(error))
    density = 1 / (power_spectrum(predictor, size) + 1e-12)
    spectrum = power_spectrum(scaled(weights, template), size)
    density /= jnp.mean(density)
    factor = jnp.where(
        jnp.argmax(earned) > 0, jnp.fmax(spectrum @ density / jnp.sum(spectrum), 1), 1
    )
    bins = jnp.fmax(len(error) / jnp.mean(density**2), _FEWEST_BINS)
    return Colour(*(x.astype(weights.dtype) for x in (factor, bins, with_fit - without)))


def log_ratio_in_colour(base: Baseband, colour: Colour, real: bool) -> Array:
    """`local_log_ratio`, or less if the noise under the fit is louder than the rest.

    The fit has taken the highest peak out of such noise, so the residual makes it seem quieter than
    it is. A fit that does not tower over it must therefore also beat the record's own colour.
    """
    samples = samples_in(base, real)
    snr = jnp.expm1(base.log_ratio / samples)
    bins = jnp.minimum(samples, colour.bins / (2 if real else 1))
    against_colour = bins * jnp.log1p(samples * snr / (colour.factor * bins))
    most = jnp.where(snr < _TOWERING, jnp.maximum(colour.log_ratio, 0), jnp.inf)
    local = local_log_ratio(base)
    return jnp.where(colour.factor > 1, local.clip(max=against_colour).clip(max=most), local)
