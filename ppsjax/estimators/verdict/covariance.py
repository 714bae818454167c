"""How well is it known? The covariance of a fit, widened by whatever the residual shows that the
model leaves out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...engines.linalg import Design, block_sums, finite_inverse, gram
from ...models.numerics import abs2, carrier_and_slope, inner
from ...models.sums import total
from .baseband import Baseband

_SIGMAS = 4.0  # A record that follows the model passes this once in 30,000.
_LEAST_ENVELOPE = 0.02  # A stretch that has faded away still counts a little.


def unit_information(phase: Array, design: Design, weights: Array, real: bool) -> Array:
    """Fisher information of the parameters behind `design`, for unit amplitude and unit noise
    information. For a real signal, what the unknown amplitude takes from it is removed."""
    if not real:  # The slope of a phasor has the same size everywhere.
        return gram(design, weights * abs2(carrier_and_slope(jnp.zeros(()), real)[1]))
    wave, slope = carrier_and_slope(phase, real)
    shared = (weights * inner(wave, slope)) @ design
    lost = jnp.outer(shared, shared) / (total(weights * abs2(wave)) + 1e-30)
    return gram(design, weights * abs2(slope)) - lost


def significant(ratio: Array, freedom: ArrayLike, sigmas: float = _SIGMAS) -> Array:
    """Whether a mean of `freedom` squared normals is well above one, by Wilson and Hilferty."""
    spread = 2 / (9 * jnp.maximum(freedom, 1))
    return (jnp.asarray(freedom) >= 2) & (ratio > (1 - spread + sigmas * jnp.sqrt(spread)) ** 3)


class Departures(NamedTuple):
    """How a record departs from the model. Each is exactly one unless it is significant."""

    misfit: Array  # The power of the slow phase residual, over what white noise would leave.
    ripple: Array  # The same for the amplitude.
    envelope: Array  # For each sample, relative to the mean amplitude.


def departures(
    base: Baseband, variance: Array, unknowns: int, length: ArrayLike | None = None
) -> Departures:
    """Judged from block averages, against white noise of this `variance`."""
    size = len(base.weights)
    blocks = min(size, 2 * unknowns + 8)
    along = base.weights * (base.samples.real - base.amplitude)
    across = base.weights * base.samples.imag
    mass, along, across = block_sums(jnp.stack([base.weights, along, across]), blocks, length)
    used = jnp.count_nonzero(mass)
    mass = jnp.where(mass > 0, mass, 1)

    misfit = 2 * total(across**2 / mass) / (variance * jnp.maximum(used - unknowns, 1))
    misfit = jnp.where(significant(misfit, used - unknowns), misfit, 1)

    ripple = 2 * total(along**2 / mass) / (base.variance * jnp.maximum(used - 1, 1))
    envelope = 1 + along / (mass * jnp.maximum(base.amplitude, 1e-15))
    fades = significant(ripple, used - 1)
    envelope = jnp.where(fades, jnp.clip(envelope, _LEAST_ENVELOPE, 1), 1)
    block = jnp.arange(size) * blocks // (size if length is None else length)
    return Departures(misfit, jnp.where(fades, ripple, 1), envelope[jnp.minimum(block, blocks - 1)])


def extra_scatter(design: Design, expected: Array, seen: Array) -> Array:
    """What the score's covariance has beyond the model's: zero, unless the noise is plainly louder
    where some parameter is decided. Each sample's score should have the `expected` variance, and
    has the square that is `seen`."""
    excess = gram(design, seen - expected)
    usual = expected @ design**2 + 1e-30
    freedom = usual**2 / (expected**2 @ design**4 + 1e-30)
    return jnp.any(significant(1 + jnp.diag(excess) / usual, freedom)) * excess


def widened_covariance(
    information: Array, score: Array, misfit: Array, extra: Array
) -> tuple[Array, Array]:
    """misfit·B + B·extra·B + δδᵀ for the bound B = information⁻¹, and whether it exists.

    The second term makes it a sandwich covariance, which holds for noise of any level at each
    sample. δ is the step from this estimate to the likelihood's maximum. An estimate's error is
    that of the maximum plus δ, and the two are asymptotically independent, so this serves any
    method.
    """
    bound, valid = finite_inverse(information)
    step = bound @ score
    return misfit * bound + bound @ extra @ bound + jnp.outer(step, step), valid


def with_rounding(covariance: Array, coeffs: Array) -> Array:
    """Widened for coefficients that are rounded to float32, and too large to underflow in it."""
    single = jnp.finfo(jnp.float32)
    variances = (single.eps * jax.lax.stop_gradient(coeffs)) ** 2 / 12 + 2 * single.tiny
    return covariance + (variances * (coeffs != 0))[..., None] * jnp.eye(coeffs.shape[-1])
