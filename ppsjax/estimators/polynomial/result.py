"""From a method's candidate to the `Fit` that users get."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...engines.linalg import total
from ...models import basis
from ...models.aliasing import (
    PHASE_TOLERANCE,
    phase_of,
    positive_frequency,
    reduce_coeffs,
    rounding_error,
)
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import carrier_and_slope, inner, phasor, residual, scaled, stored
from ..records import Records, blank
from ..status import Status, either, first_fault
from . import trust
from .method import Candidate
from .precision import departures, unit_information, widened_covariance
from .refine import robust_amplitude


class AbstractFit(eqx.Module):
    """What every fit of a chirp holds. Records with no usable data get NaN and a status."""

    coeffs: Float[Array, "*batch terms"]
    """u, ascending, in cycles per sample^k."""
    amplitude: Float[Array, "*batch"]
    noise: AbstractNoise
    """The noise model, with the parameters that were given or estimated."""
    covariance: Float[Array, "*batch terms terms"]
    """Of `coeffs`."""
    log_likelihood: Float[Array, "*batch"]
    """Of the record at the fit; for a filter, the marginal likelihood, to train on."""
    misfit: Float[Array, "*batch"]
    """One if the model fits. Otherwise the power of the slow phase residual over what the noise
    explains; `covariance` has been multiplied by it."""
    status: Status
    trace: Any
    """A filter's estimates sample by sample, if it was made with `trace=True`."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Not noise alone, not lost lock, and not a likely twin or alias."""
        return self.status == Status.OK

    @property
    def noise_variance(self) -> Float[Array, "*batch"]:
        """E|w|²."""
        return self.noise.power

    @property
    def snr_db(self) -> Float[Array, "*batch"]:
        """A² / E|w|², in decibels."""
        return 20 * jnp.log10(self.amplitude) - 10 * jnp.log10(self.noise_variance)

    @property
    def std(self) -> Float[Array, "*batch terms"]:
        """The standard deviation of each coefficient."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))


class Fit(AbstractFit):
    """The result of `estimate`: `coeffs`, `amplitude`, `noise`, `noise_variance`, `snr_db`,
    `covariance`, `std`, `log_likelihood`, `misfit`, `ok`, `status` and `trace`."""


def explain(
    record: Records, phase: Array, design: Any, amplitude: Array | None
) -> tuple[trust.Baseband, dict[str, Any], Array]:
    """What follows from the fitted `phase` of one record: the baseband for judging it; the
    amplitude, noise, likelihood, misfit and the covariance of the parameters behind `design`;
    and whether that covariance exists."""
    y, weights, real = stored(record.samples), record.weights, record.real
    wave, slope = carrier_and_slope(phase, real)
    limiter, unknowns = record.limiter(), design.shape[1]
    base = trust.baseband(scaled(limiter, y), phasor(phase), weights)
    if record.amplitude is not None:
        amplitude = record.amplitude
    elif amplitude is None:
        amplitude = base.amplitude if record.gaussian else robust_amplitude(record, wave)
    error = residual(y, amplitude, wave)
    noise = record.noise.fit(error, weights)
    count, unevenness = total(jnp.sign(weights)), total(weights**2) / total(weights)
    if record.gaussian and not record.noise.known:  # Allow for what the fit has absorbed.
        absorbed = (unknowns + 1) / (1 if real else 2)
        noise = GaussianNoise(noise.power * count / jnp.maximum(count - absorbed, 0.5))
    trusted = weights * noise.precision(error)
    steady = base if record.gaussian else trust.baseband(y, phasor(phase), trusted)
    if record.gaussian:
        variance = noise.power * unevenness * (4 if real else 1)
        if not record.noise.known:
            variance = base.variance * count / jnp.maximum(count - absorbed, 0.5)
        information = (4 if real else 2) / variance
        trusted = weights * information
    else:
        variance, information = steady.variance, noise.information(real) / unevenness
        trusted = trusted * (1 if real else 2) / unevenness
    misfit, envelope = departures(steady, variance, unknowns)
    covariance, valid = widened_covariance(
        amplitude**2 * information * unit_information(phase, design, weights * envelope**2, real),
        (trusted * amplitude * inner(slope, error)) @ design,
        misfit,
    )
    found = {
        "amplitude": amplitude,
        "noise": noise,
        "covariance": covariance,
        "log_likelihood": total(weights * noise.log_prob(error)),
        "misfit": misfit,
    }
    return base, found, valid


def in_user_units(found: dict[str, Any], record: Records) -> dict[str, Any]:
    """Undo the record's scaling, and blank what was found if the record could not be used."""
    dimensions = total(record.weights) * (1 if record.real else 2)
    found = found | {
        "amplitude": jnp.abs(found["amplitude"]) * record.scale,
        "noise": found["noise"].rescaled(record.scale),
        "log_likelihood": found["log_likelihood"] - dimensions * jnp.log(record.scale),
    }
    return blank(found, record.fault != Status.OK)


def assess(record: Records, candidate: Candidate, slow_prior: bool) -> Fit:
    """Judge one record's candidate."""
    order, length = len(candidate.coeffs) - 1, record.length
    first, last = record.extent()
    failed = ~jnp.all(jnp.isfinite(candidate.coeffs))
    coeffs = jnp.where(failed, 0, candidate.coeffs)
    coeffs = reduce_coeffs(positive_frequency(coeffs, first, last) if record.real else coeffs)
    phase = phase_of(coeffs, jnp.arange(length, dtype=float))
    base, found, valid = explain(
        record, phase, basis.orthonormal(order, length), candidate.amplitude
    )
    convert = basis.to_monomial(order, length)
    covariance = convert @ found["covariance"] @ convert.T
    found |= {
        "coeffs": jnp.where(failed, jnp.nan, coeffs),
        "covariance": jnp.where(valid, (covariance + covariance.T) / 2, jnp.inf),
    }
    if candidate.log_likelihood is not None:
        found["log_likelihood"] = candidate.log_likelihood
    base, fixed = jax.lax.stop_gradient((base, coeffs))
    log_odds = trust.slow_bonus(fixed, first, last) * slow_prior
    found_signal = trust.detected(base.log_ratio, order, last - first + 1, log_odds)
    verdict = first_fault(
        (rounding_error(fixed, last) > PHASE_TOLERANCE, Status.PRECISION_LIMIT),
        (failed | ~valid | ~found_signal, Status.NO_SIGNAL),
        (trust.doubt(base) > 1, Status.LOST_LOCK),
        (trust.likely_twin(base, order, last - first + 1, log_odds), Status.LIKELY_TWIN),
    )
    code = either(
        record.fault, verdict if candidate.fault is None else either(candidate.fault, verdict)
    )
    trace = blank(candidate.trace, record.fault != Status.OK)
    return Fit(**in_user_units(found, record), status=Status(code), trace=trace)
