"""From an array method's candidate to the `ArrayFit` that users get."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...engines.linalg import block_sums
from ...models import basis
from ...models.aliasing import PHASE_TOLERANCE, mean_frequency, rounding_error
from ...models.numerics import abs2, phasor, turned_back, wrap
from ..polynomial.result import AbstractFit
from ..records import Records, with_status
from ..status import Status, either
from ..summary import plus_minus
from ..verdict import residuals
from ..verdict.covariance import significant
from ..verdict.detection import detected, slow_bonus
from ..verdict.explain import explain
from ..verdict.findings import Findings
from ..verdict.lock import incoherence
from .maximum_likelihood import local_model
from .method import ArrayCandidate, Geometry

_PARTS = 2  # Of a record, in which each sensor's gain and phase are tested.
_ROUNDING = 1e-4  # Of the amplitude: a smaller residual is left by rounding, as to 16 bits.


class ArrayFit(AbstractFit):
    """The result of `estimate_array`: the fields of `Fit`, with the angles and their variances.
    `coeffs` describe the signal at position 0, and are not reduced.

    Examples:
        >>> settings = {"array": pps.UniformLinearArray(0.5, 1.0), "sample_rate": 1.0}
        >>> y = pps.ArraySignal([0.1, 0.1, 2e-3], 0.4, sensors=3, **settings)(np.arange(40))
        >>> print(pps.estimate_array(y, 2, **settings).ok)
        True
    """

    direction: Float[Array, "*batch"]
    """Radians from +y towards +x: for a line, from broadside towards increasing position."""
    direction_variance: Float[Array, "*batch"]
    """In rad²."""
    extent: Int[Array, "*batch 2"] = eqx.field(default=None)
    """The samples [start, stop) that hold the chirp, in the middle of the array."""
    elevation: Float[Array, "*batch"] = eqx.field(default=None)
    """Radians above the x-y plane; 0 unless the sensors have three coordinates."""
    elevation_variance: Float[Array, "*batch"] = eqx.field(default=None)
    """In rad²."""
    alone: Bool[Array, "*batch"] = eqx.field(default=None)
    """What is left holds no other component, such as an echo or a second source."""
    mirrored: Bool[Array, "*batch"] = eqx.field(default=None)
    """The array is a line or a plane, so the direction's mirror image in it fits as well."""

    def _rows(self) -> list[dict[str, str]]:
        angles = {"direction (°)": (self.direction, self.direction_variance)}
        if self.elevation_variance:
            angles["elevation (°)"] = (self.elevation, self.elevation_variance)
        row = {
            name: plus_minus(*np.degrees(np.array([x, v**0.5]))) for name, (x, v) in angles.items()
        }
        return [row | super()._rows()[0]]


def conventional(coeffs: Array, last: Array, real: bool) -> Array:
    """Wrap the constant phase, and give a real signal a positive mean frequency."""
    if real:
        coeffs = jnp.where(mean_frequency(coeffs, 0 * last, last)[..., None] < 0, -coeffs, coeffs)
    return coeffs.at[..., 0].set(wrap(coeffs[..., 0]))


def _is_uneven(error: Array, wave: Array, weights: Array, variance: Array) -> Array:
    """Whether the signal's gain or phase differs between sensors, or along the record."""
    shape = (len(weights), -1)
    mass = block_sums(weights, _PARTS)
    sums = block_sums(weights * turned_back(error.reshape(shape), wave.reshape(shape)), _PARTS)
    cells = jnp.count_nonzero(mass)
    return significant(jnp.sum(abs2(sums) / (mass + 1e-30)) / (cells * variance), 2 * cells)


def assess(
    record: Records, candidate: ArrayCandidate, geometry: Geometry, exact: bool
) -> tuple[ArrayFit, Array]:
    """Judge one record's candidate, and say whether the paper's model suffices for it."""
    order = len(candidate.coeffs) - 1
    sensors, length = record.samples.shape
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
    found = explain(flat, by_time(phase.reshape(sensors, length)), design, candidate.amplitude)

    base, fixed = jax.lax.stop_gradient((found.base, coeffs))
    directions = 4.0 * geometry.gaps  # About how many the search could tell apart.
    log_odds = slow_bonus(fixed, 0 * last, last) - jnp.log(directions)
    heard = detected(base.log_ratio, order, last + 1, log_odds)
    by_sensor = base._replace(
        samples=base.samples.reshape(length, sensors).T.ravel(), weights=record.weights.ravel()
    )
    verdict = Findings(
        may_be_noise=failed | ~found.valid | ~heard,
        is_lost_in_rounding=rounding_error(fixed, last) > PHASE_TOLERANCE,
        has_lost_lock=jnp.maximum(incoherence(base), incoherence(by_sensor)) > 1,
        is_not_plane=candidate.ambiguity == Status.NOT_PLANE,
    ).code()
    verdict = either(verdict, candidate.ambiguity)

    error = jax.lax.stop_gradient(found.error).reshape(length, sensors).T.ravel()
    variance = jnp.average(abs2(error), weights=record.weights.ravel())
    is_audible = variance > (_ROUNDING * base.amplitude) ** 2
    alone = ~(is_audible & residuals.has_structure(error, record.weights.ravel()))
    departs = _is_uneven(error, phasor(phase), record.weights, variance) | found.fades
    departs |= residuals.has_colour(error, record.weights.ravel()) | (found.misfit > 1)
    is_followed = (verdict != Status.NO_SIGNAL) & (verdict != Status.LOST_LOCK)
    is_adequate = is_followed & alone & ~(is_audible & departs)

    convert = basis.to_monomial(order, length)
    covariance = convert @ found.covariance[:-1, :-1] @ convert.T
    sine_variance = jnp.where(found.valid, found.covariance[-1, -1], jnp.inf)
    sine = jnp.clip(sine, -1 + jnp.finfo(sine.dtype).eps, 1 - jnp.finfo(sine.dtype).eps)
    # Near endfire the angle goes as the root of the sine's error, so the slope is limited.
    cosine_squared = jnp.maximum(1 - sine**2, jnp.sqrt(sine_variance))
    fit = ArrayFit(
        **found.levels.in_user_units(flat, candidate.log_likelihood)._asdict(),
        coeffs=jnp.where(failed, jnp.nan, coeffs),
        covariance=jnp.where(found.valid, (covariance + covariance.T) / 2, jnp.inf),
        statistic=found.base.log_ratio,
        misfit=found.misfit,
        status=Status(verdict),
        trace=candidate.trace,
        direction=jnp.where(failed, jnp.nan, jnp.arcsin(sine)),
        direction_variance=sine_variance / cosine_squared,
        extent=jnp.array([0, length], jnp.int32),
        elevation=0 * sine,
        elevation_variance=0 * sine,
        alone=alone,
        mirrored=jnp.array(True),
    )
    return with_status(fit, record, verdict), is_adequate | (record.fault != Status.OK)
