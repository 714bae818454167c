"""The noise that a fit leaves, and the covariance of the fit's errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.linalg import finite_inverse, gram
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import abs2, channels, inner, scaled
from ...models.sums import totals
from ..records import Records
from ..verdict.baseband import Baseband
from ..verdict.covariance import departures, extra_scatter
from .family import Family
from .local import as_recorded


class FittedNoise(NamedTuple):
    model: AbstractNoise
    trust: Array  # The weights, with outlying samples put down.
    variance: Array  # Of one real part of a sample of unit weight, as it bears on the fit.


def noise_in(record: Records, error: Array, unknowns: int) -> FittedNoise:
    weights, parts = record.weights, 1 if record.real else 2
    mass, square, count, scatter = totals(
        weights, weights**2, jnp.sign(weights), weights**2 * abs2(error)
    )
    noise = record.noise.fit(error, weights)
    if not record.gaussian:
        variance = square / mass / noise.information(record.real)
        return FittedNoise(noise, weights * noise.precision(error), variance)
    if record.noise.known:
        return FittedNoise(noise, weights, noise.power * square / mass / parts)
    correction = count / jnp.maximum(count - unknowns / parts, 0.5)  # For what the fit absorbed.
    variance = jnp.maximum(scatter / mass, jnp.finfo(mass.dtype).eps ** 2) * correction / parts
    return FittedNoise(GaussianNoise(noise.power * correction), weights, variance)


def covariance_of_fit(
    record: Records,
    family: Family,
    rows: Array,
    gain: Array,
    noise: FittedNoise,
    base: Baseband,
    colour: Array,
) -> tuple[Array, Array, Array]:
    """The covariance, whether it exists, and the misfit. The bound is widened for a residual that
    is not white: by `misfit` if the phase wanders, by `rippled` if the amplitude does, and by
    `uneven` if some samples are noisier than others."""
    y, weights, wave = record.samples, record.weights, gain * rows[0]
    slopes = jnp.vstack([gain * rows[1:], rows[0], 1j * rows[0]])
    design = jnp.hstack(channels(as_recorded(slopes, y))).T
    parts = len(design) // len(y)

    usual = base.variance
    if record.gaussian and record.noise.known:
        usual *= noise.variance * parts / _residual_power(record, wave)
    found = departures(base, usual, family.unknowns + 1)
    misfit = jnp.maximum(found.misfit, colour)
    trust = weights * found.envelope**2 / noise.variance
    information = gram(design, jnp.tile(trust, parts))
    if record.real and family.is_real:
        # The gain has no imaginary part. A one in its empty row keeps the matrix invertible.
        information += np.diag(np.arange(len(slopes)) == len(slopes) - 1)
    bound, exists = finite_inverse(information)

    influence = design @ bound  # Of each sample's score on each unknown.
    precision = weights / noise.variance if record.gaussian else noise.trust * parts
    scores = jnp.concatenate(channels(scaled(precision, y - as_recorded(wave, y))))
    uneven = extra_scatter(influence, *jax.lax.stop_gradient((jnp.tile(trust, parts), scores**2)))

    along = inner(wave, slopes) * jax.lax.rsqrt(abs2(wave) + jnp.finfo(trust.dtype).tiny)
    share = 0.5 if record.real and not family.is_real else 1.0
    rippled = jnp.maximum(found.ripple - misfit, 0) * gram(along.T @ bound, share * trust)
    covariance = misfit * bound + uneven + rippled
    return (covariance + covariance.T) / 2, exists, misfit


def _residual_power(record: Records, wave: Array) -> Array:
    error = record.samples - as_recorded(wave, record.samples)
    scatter, mass = totals(record.weights**2 * abs2(error), record.weights)
    return scatter / mass + jnp.finfo(mass.dtype).eps ** 2
