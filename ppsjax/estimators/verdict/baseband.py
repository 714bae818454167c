"""A record with its fitted phase taken out. Every test of a fit looks at this."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...models.numerics import abs2, turned_back
from ...models.sums import total, totals
from .detection import statistic

_ROUNDING = 10  # In units of eps: what arithmetic alone leaves of a noiseless record.


class Baseband(NamedTuple):
    """Ideally a constant in complex white noise."""

    samples: Array
    weights: Array
    amplitude: Array
    variance: Array  # Of a sample of unit weight.
    log_ratio: Array  # The log-likelihood ratio against noise alone.


def baseband(y: Array, wave: Array, weights: Array) -> Baseband:
    """Demodulate by the complex `wave`. A real record has its image subtracted."""
    real = not jnp.iscomplexobj(y)
    shape = wave.real if real else wave
    samples = turned_back(y, wave)
    mass, square, along, energy = totals(
        weights, weights**2, weights * samples.real, weights * abs2(shape)
    )
    amplitude = along / (energy + 1e-30)
    if real:
        left = turned_back(2 * (y - amplitude * shape), wave)
        samples = jax.lax.complex(left.real + amplitude, left.imag)

    scatter = (samples.real - amplitude) ** 2 + samples.imag**2
    variance = total(weights**2 * scatter) / mass
    variance += (_ROUNDING * jnp.finfo(variance.dtype).eps) ** 2 * square / mass

    explained = jnp.maximum(amplitude, 0) ** 2 * energy * (4 if real else 1)
    samples_worth = mass**2 / square
    snr = explained / (variance * samples_worth)
    log_ratio = statistic(snr, samples_worth, 1 if real else 2, real)
    return Baseband(samples, weights, amplitude, variance, log_ratio)


def samples_in(base: Baseband, real: bool) -> Array:
    """What the weighted record is worth, in complex samples of equal weight."""
    mass, square = totals(base.weights, base.weights**2)
    return mass**2 / square / (2 if real else 1)
