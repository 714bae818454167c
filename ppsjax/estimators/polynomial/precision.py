"""The covariance of a fit, widened by whatever the residual shows that the model leaves out."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ...engines.linalg import block_sums, finite_inverse, gram, total
from ...models.numerics import abs2, carrier_and_slope, inner
from .trust import Baseband


def unit_information(phase: Array, design: Any, weights: Array, real: bool) -> Array:
    """Fisher information of the parameters behind `design`, for unit amplitude and unit noise
    information. For a real signal, what the unknown amplitude takes from it is removed."""
    if not real:  # The slope of a phasor has the same size everywhere.
        return gram(design, weights * abs2(carrier_and_slope(jnp.zeros(()), real)[1]))
    wave, slope = carrier_and_slope(phase, real)
    shared = (weights * inner(wave, slope)) @ design
    lost = jnp.outer(shared, shared) / (total(weights * abs2(wave)) + 1e-30)
    return gram(design, weights * abs2(slope)) - lost


def _significant(ratio: Array, freedom: Array) -> Array:
    """Whether a mean of `freedom` squared normals is 4σ above one, by Wilson and Hilferty."""
    spread = 2 / (9 * jnp.maximum(freedom, 1))
    return (freedom >= 2) & (ratio > (1 - spread + 4 * jnp.sqrt(spread)) ** 3)


def departures(base: Baseband, variance: Array, unknowns: int) -> tuple[Array, Array]:
    """How the record departs from the model, judged from block averages.

    Returns the misfit, which is the power of the slow phase residual over what white noise of
    this `variance` would leave, and the envelope relative to the mean amplitude. Each is exactly
    one unless the departure is significant.
    """
    length = len(base.weights)
    blocks = min(length, 2 * unknowns + 8)
    along, across = base.samples.real - base.amplitude, base.samples.imag
    rows = jnp.stack([base.weights, base.weights * along, base.weights * across])
    mass, along, across = block_sums(rows, blocks)
    used = jnp.count_nonzero(mass)
    mass = jnp.where(mass > 0, mass, 1)
    misfit = 2 * total(across**2 / mass) / (variance * jnp.maximum(used - unknowns, 1))
    ripple = 2 * total(along**2 / mass) / (base.variance * jnp.maximum(used - 1, 1))
    envelope = jnp.clip(1 + along / (mass * jnp.maximum(base.amplitude, 1e-15)), 0.02, 1)
    envelope = jnp.where(_significant(ripple, used - 1), envelope, 1)
    return (
        jnp.where(_significant(misfit, used - unknowns), misfit, 1),
        envelope[jnp.arange(length) * blocks // length],
    )


def widened_covariance(information: Array, score: Array, misfit: Array) -> tuple[Array, Array]:
    """misfit·information⁻¹ + δδᵀ, and whether it exists.

    δ is the step from this estimate to the likelihood's maximum. An estimate's error is that of
    the maximum plus δ, and the two are asymptotically independent, so this serves any method.
    """
    bound, valid = finite_inverse(information)
    step = bound @ score
    return misfit * bound + jnp.outer(step, step), valid
