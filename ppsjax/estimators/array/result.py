"""From an array method's candidate to the `ArrayFit` that users get."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models import basis
from ...models.aliasing import PHASE_TOLERANCE, mean_frequency, rounding_error
from ...models.numerics import wrap
from ..polynomial import trust
from ..polynomial.result import AbstractFit, explain, in_user_units
from ..records import Records, blank
from ..status import Status, either, first_fault
from .maximum_likelihood import local_model
from .method import ArrayCandidate, Geometry


class ArrayFit(AbstractFit):
    """The result of `estimate_array`: the fields of `Fit`, with `direction` and its variance.
    `coeffs` describe the signal at position 0, and are not reduced."""

    direction: Float[Array, "*batch"]
    """Radians from broadside, positive towards increasing position."""
    direction_variance: Float[Array, "*batch"]


def conventional(coeffs: Array, last: Array, real: bool) -> Array:
    """Wrap the constant phase, and give a real signal a positive mean frequency."""
    if real:
        coeffs = jnp.where(mean_frequency(coeffs, 0 * last, last)[..., None] < 0, -coeffs, coeffs)
    return coeffs.at[..., 0].set(wrap(coeffs[..., 0]))


def assess(record: Records, candidate: ArrayCandidate, geometry: Geometry, exact: bool) -> ArrayFit:
    """Judge one record's candidate."""
    order, (sensors, length) = len(candidate.coeffs) - 1, record.samples.shape
    last = jnp.asarray(length - 1.0)
    failed = ~jnp.all(jnp.isfinite(candidate.coeffs)) | ~jnp.isfinite(candidate.sine)
    coeffs = conventional(jnp.where(failed, 0, candidate.coeffs), last, record.real)
    sine = jnp.where(failed, 0, candidate.sine)
    phase, design = local_model(coeffs, sine, geometry, length, exact)[0](jnp.zeros(order + 2))

    def by_time(x: Array) -> Array:  # All sensors' first samples, then all their second samples…
        return x.reshape(sensors, length, -1).swapaxes(0, 1).reshape(sensors * length, *x.shape[2:])

    samples, weights = by_time(record.samples), by_time(record.weights)
    flat = Records(samples, weights, record.noise, None, record.scale, record.fault)
    design = by_time(design.reshape(sensors, length, -1))
    base, found, valid = explain(
        flat, by_time(phase.reshape(sensors, length)), design, candidate.amplitude
    )
    convert = basis.to_monomial(order, length)
    joint = jnp.where(valid, found["covariance"], jnp.inf)
    covariance = convert @ found["covariance"][:-1, :-1] @ convert.T
    sine = jnp.clip(sine, -1 + jnp.finfo(sine.dtype).eps, 1 - jnp.finfo(sine.dtype).eps)
    found |= {
        "coeffs": jnp.where(failed, jnp.nan, coeffs),
        "covariance": jnp.where(valid, (covariance + covariance.T) / 2, jnp.inf),
        "direction": jnp.where(failed, jnp.nan, jnp.arcsin(sine)),
        # Near endfire the angle goes as the root of the sine's error, so the slope is limited.
        "direction_variance": joint[-1, -1] / jnp.maximum(1 - sine**2, jnp.sqrt(joint[-1, -1])),
    }
    if candidate.log_likelihood is not None:
        found["log_likelihood"] = candidate.log_likelihood
    base, fixed = jax.lax.stop_gradient((base, coeffs))
    log_odds = trust.slow_bonus(fixed, 0 * last, last) - jnp.log(4.0 * geometry.gaps)
    by_sensor = base._replace(
        samples=base.samples.reshape(length, sensors).T.ravel(), weights=record.weights.ravel()
    )
    verdict = first_fault(
        (rounding_error(fixed, last) > PHASE_TOLERANCE, Status.PRECISION_LIMIT),
        (
            failed | ~valid | ~trust.detected(base.log_ratio, order, last + 1, log_odds),
            Status.NO_SIGNAL,
        ),
        (jnp.maximum(trust.doubt(base), trust.doubt(by_sensor)) > 1, Status.LOST_LOCK),
    )
    status = Status(either(record.fault, either(verdict, candidate.ambiguity)))
    trace = blank(candidate.trace, record.fault != Status.OK)
    return ArrayFit(**in_user_units(found, flat), status=status, trace=trace)
