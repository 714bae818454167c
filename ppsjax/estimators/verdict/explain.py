"""What follows from a fitted phase: the amplitude, the noise, the likelihood and the covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...engines.linalg import Design
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import abs2, carrier_and_slope, inner, phasor, residual, scaled, stored
from ...models.sums import total, totals
from ..records import Records
from .baseband import Baseband, baseband
from .covariance import departures, extra_scatter, unit_information, widened_covariance


class Levels(NamedTuple):
    """The part of a fit that depends on the scale of the samples."""

    amplitude: Array
    noise: AbstractNoise
    log_likelihood: Array

    def in_user_units(self, record: Records, log_likelihood: Array | None = None) -> "Levels":
        """Undo the record's scaling. A filter's own `log_likelihood` stands in for the fit's."""
        log_likelihood = self.log_likelihood if log_likelihood is None else log_likelihood
        dimensions = jnp.sum(record.weights) * (1 if record.real else 2)
        return Levels(
            jnp.abs(self.amplitude) * record.scale,
            self.noise.rescaled(record.scale),
            log_likelihood - dimensions * jnp.log(record.scale),
        )


class Explanation(NamedTuple):
    """One record in the light of its fit."""

    base: Baseband
    levels: Levels
    error: Array  # The residual.
    covariance: Array  # Of the parameters behind the design.
    valid: Array  # Whether that covariance exists.
    misfit: Array
    fades: Array  # Whether the amplitude is plainly not constant.
    noise_base: Baseband  # `base`, with outlying samples put down,
    noise_variance: Array  # and the variance that the noise model expects in it.


class _NoiseAccount(NamedTuple):
    """What the noise model makes of the residual."""

    noise: AbstractNoise
    base: Baseband  # With outlying samples put down.
    variance: Array  # Of a baseband sample, were the model right.
    information: Array  # For a shift, in a sample of unit weight.
    score_weights: Array  # What each sample's residual counts for in the likelihood's slope.


def _projection(y: Array, wave: Array, weights: Array) -> Array:
    """The real amplitude of `wave` that best explains `y`."""
    along, energy = totals(weights * inner(wave, y), weights * abs2(wave))
    return along / (energy + 1e-30)


def _robust_amplitude(record: Records, wave: Array) -> Array:
    """`_projection` under the record's own noise model, by reweighting."""
    y, weights = record.samples, record.weights

    def reweigh(amplitude: Array, _: None) -> tuple[Array, None]:
        error = residual(y, amplitude, wave)
        precision = record.noise.fit(error, weights).precision(error)
        return _projection(y, wave, weights * precision), None

    return jax.lax.scan(reweigh, _projection(y, wave, weights * record.limiter()), length=3)[0]


def _gaussian(record: Records, base: Baseband, error: Array, unknowns: int) -> _NoiseAccount:
    weights = record.weights
    noise = record.noise
    variance = base.variance
    if noise.known:
        unevenness = total(weights**2) / total(weights)
        variance = noise.power * unevenness * (4 if record.real else 1)
    else:  # Allow for what the fit has absorbed.
        count = total(jnp.sign(weights))
        absorbed = (unknowns + 1) / (1 if record.real else 2)
        correction = count / jnp.maximum(count - absorbed, 0.5)
        noise = GaussianNoise(noise.fit(error, weights).power * correction)
        variance *= correction
    information = (4 if record.real else 2) / variance
    return _NoiseAccount(noise, base, variance, information, weights * information)


def _robust(record: Records, phase: Array, error: Array) -> _NoiseAccount:
    weights = record.weights
    noise = record.noise.fit(error, weights)
    trusted = weights * noise.precision(error)
    base = baseband(record.samples, phasor(phase), trusted)
    unevenness = total(weights**2) / total(weights)
    information = noise.information(record.real) / unevenness
    score_weights = trusted * (1 if record.real else 2) / unevenness
    return _NoiseAccount(noise, base, base.variance, information, score_weights)


def explain(
    record: Records,
    phase: Array,
    design: Design,
    amplitude: Array | None,
    length: ArrayLike | None = None,
) -> Explanation:
    """`design` is the phase's Jacobian. `amplitude` is the method's, if it found one. Samples from
    `length` on are padding."""
    y = stored(record.samples)
    unknowns = design.shape[1]
    wave, slope = carrier_and_slope(phase, record.real)
    base = baseband(scaled(record.limiter(), y), phasor(phase), record.weights)

    if record.amplitude is not None:
        amplitude = record.amplitude
    elif amplitude is None:
        amplitude = base.amplitude if record.gaussian else _robust_amplitude(record, wave)
    error = residual(y, amplitude, wave)
    if record.gaussian:
        account = _gaussian(record, base, error, unknowns)
    else:
        account = _robust(record, phase, error)

    misfit, _, envelope = departures(account.base, account.variance, unknowns, length)
    shape = unit_information(phase, design, record.weights * envelope**2, record.real)
    information = amplitude**2 * account.information * shape
    scores = account.score_weights * amplitude * inner(slope, error)
    expected = amplitude**2 * account.information * record.weights * envelope**2 * abs2(slope)
    extra = extra_scatter(design, *jax.lax.stop_gradient((expected, scores**2)))
    covariance, valid = widened_covariance(information, scores @ design, misfit, extra)

    log_likelihood = total(record.weights * account.noise.log_prob(error))
    levels = Levels(amplitude, account.noise, log_likelihood)
    fades = jnp.any(envelope < 1)
    return Explanation(
        base, levels, error, covariance, valid, misfit, fades, account.base, account.variance
    )
