"""A K-best search over blocks of samples, for a phase that is linear in its parameters.

Each survivor is a Gaussian over the parameters. A block is turned back by the survivor's phase and
summed; the sum's angle, with its two nearest wraps, updates the survivor. All survivors share one
covariance, so the gains are tabulated on the host. Everything is in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..models.numerics import TAU, abs2, logarithm, phasor, stored, turned_back, turns
from .kbest import cheapest

_DAMPING = 0.85  # Noise can make a peak sharper than expected, so each step is a little short.


class Schedule(NamedTuple):
    """The blocks in the order they are taken."""

    samples: Float[np.ndarray, "steps block"]  # Their indices.
    design: Float[np.ndarray, "steps block parameters"]
    gain: Float[np.ndarray, "steps parameters"]
    uncertainty: Float[np.ndarray, " steps"]  # The variance of the predicted phase, in rad².


class Survivors(NamedTuple):
    """Paths through the blocks so far."""

    parameters: Float[Array, "survivors parameters"]
    cost: Float[Array, " survivors"]  # Less the log likelihood.


def schedule(
    design: np.ndarray, blocks: np.ndarray, covariance: np.ndarray, variance: float
) -> Schedule:
    """The Kalman gains for measuring the mean phase of each of `blocks` in turn, with this
    `variance` in cycles². Rows of `design` past the record's end are zero."""
    gains = []
    variances = []
    for block in blocks:
        row = design[block].sum(0) / max(np.count_nonzero(design[block, 0]), 1)
        cross = covariance @ row
        gains.append(cross / (row @ cross + variance))
        variances.append(TAU**2 * row @ cross)
        covariance = covariance - np.outer(gains[-1], cross)
    return Schedule(blocks, *(np.array(x, np.float32) for x in (design[blocks], gains, variances)))


def follow(z: Complex[Array, " samples"], start: Survivors, plan: Schedule) -> Survivors:
    """Extend the survivors over every block. `z` is scaled so that the size of a block's sum is
    the concentration of its phase. The result is in order of cost."""
    count = len(start.cost)

    def step(survivors: Survivors, block: tuple[Array, Schedule]) -> tuple[Survivors, None]:
        samples, now = block
        wave = phasor(now.design @ survivors.parameters.T)
        turned = turned_back(samples[:, None], wave)
        total = jax.lax.complex(stored(turned.real.sum(0)), stored(turned.imag.sum(0)))
        concentration = jnp.sqrt(abs2(total))

        # The block's likelihood, integrated over the survivor's uncertainty about its phase.
        nearest = stored(turns(total))
        errors = jnp.stack([nearest, nearest - jnp.where(nearest < 0, -1, 1)])
        spread = now.uncertainty + 1 / jnp.maximum(concentration, 1)
        shared = stored(logarithm(1 + concentration * now.uncertainty) / 2 - concentration)
        costs = survivors.cost + shared + (TAU * errors) ** 2 / (2 * spread)

        kept = cheapest(costs.ravel(), count)
        cost, error = costs.ravel()[kept], errors.ravel()[kept]
        parameters = survivors.parameters[kept % count] + error[:, None] * now.gain
        return Survivors(parameters, cost), None

    return jax.lax.scan(step, start, (z[plan.samples], plan))[0]


def climb_all(
    z: Complex[Array, " samples"],
    design: Float[np.ndarray, "samples parameters"],
    starts: Float[Array | np.ndarray, "starts parameters"],
    steps: int,
) -> tuple[Array, Array]:
    """Move many starts up |Σ z·exp(−2πj·design·parameters)|², and return them with its values.

    The design is orthonormal with a constant first column, so Fisher scoring needs no solve.
    """

    def step(parameters: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        turned = turned_back(z, phasor(parameters @ design.T))
        along, across = turned.real @ design, turned.imag @ design
        power = along[:, :1] ** 2 + across[:, :1] ** 2
        slope = (across * along[:, :1] - along * across[:, :1]) / (power + 1e-30)
        return parameters + _DAMPING / TAU * slope, (parameters, power[:, 0])

    visited, powers = jax.lax.scan(step, jnp.asarray(starts), length=steps)[1]
    return visited[-1], powers[-1]
