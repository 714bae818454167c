"""The whole cycles of a wrapped phase, in float32.

The unwrapped phase's steps should equal the wrapped ones, but around a residue some cannot: those
links are cut. A cut's cost saturates with its height, as in Bioucas-Dias and Valadão's "Phase
unwrapping via graph cuts", so one tall cut along a cliff is cheaper than many across good ground.

Such a cost has many minima. Joining the smoothest ground first finds the cliffs, but never
looks back. Least absolute misfits weigh all links, but smear a cliff. So the first is the start,
and each patch that the second would move is moved only if that lowers the cost.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engines.images import forests
from ...engines.images.grids import (
    Image,
    Links,
    blur,
    gathered,
    gradient,
    laplacian,
    local_mean,
    pairs,
)
from ...engines.images.solvers import conjugate_gradients, multigrid
from ...models.numerics import TAU, wrap_angle

_ROUNDS = 10
_STEPS = 5
_SOFTNESS = (6.0, 0.2)  # Radians: the misfit under which the cost is a parabola, first and last.
_SATURATION = 3.0  # Radians: the misfit that costs half of the most.
_SLOPE_DEVIATION = 2.0  # Pixels, over which the expected step is averaged.
# Roughness is averaged over so many pixels, with these weights. Where a cliff is whole cycles high
# it cannot be seen, and only the wide averages know of it.
_SCALES = ((1.2, 1.0), (4.0, 0.4), (8.0, 0.4))
_DISSENT = 0.2  # Of a border's votes. With more against it, the cycles across it are not known.
_LEAST_WEIGHT = 1e-4  # For a masked link, so that the parts of an image stay at like levels.


def whole_cycles(angle: Image, trust: Image) -> tuple[Image, Links, Links]:
    """The cycles to add to `angle` to unwrap it, the links that are cut or in doubt, and the slope
    around each link. `trust` is from 0 to 1."""
    angle, trust = (jax.lax.stop_gradient(x).astype(jnp.float32) for x in (angle, trust))
    held = jax.tree.map(jnp.minimum, *pairs(trust))
    steps, surprises, costs = (Links(*x) for x in zip(*map(_link, gradient(angle), held)))

    def misfits(cycles: Image) -> Links:
        return jax.tree.map(jnp.subtract, steps, gradient(angle + TAU * cycles))

    def cost(cycles: Image) -> Links:
        return jax.tree.map(lambda c, m: c * m**2 / (m**2 + _SATURATION**2), costs, misfits(cycles))

    bumps = gathered(jax.tree.map(jnp.square, surprises), sign=1)
    present = (trust > 0).astype(trust.dtype)
    roughness = jnp.full_like(bumps, 1e-4)
    for width, share in _SCALES:
        roughness += share * local_mean(bumps, present, width)
    quality = jax.tree.map(lambda c, a, b: c / jnp.maximum(a, b), costs, *pairs(roughness))
    jumps = jax.tree.map(lambda m: jnp.rint(m / TAU), misfits(0 * angle))
    joined, dissent = forests.summed_by_vote(jumps, quality)

    relaxed = _least_misfit(angle + TAU * joined, steps, costs)
    proposed = _nearest_cycles(relaxed - angle, trust)
    patch = jnp.where(proposed != joined, forests.roots(proposed != joined), -1)
    gains = jnp.zeros(angle.size + 1, angle.dtype)
    for before, after, first, second in zip(cost(joined), cost(proposed), *pairs(patch)):
        gains = gains.at[jnp.maximum(first, second)].add(before - after)
    cycles = jnp.where(gains[patch] > 0, proposed, joined)

    def is_barrier(misfit: Array, dissent: Array, trust: Array) -> Array:
        return ((jnp.abs(misfit) > jnp.pi) | (dissent > _DISSENT)) & (trust > 0)

    barriers = jax.tree.map(is_barrier, misfits(cycles), dissent, held)
    return cycles, barriers, jax.tree.map(jnp.subtract, steps, surprises)


def _link(step: Array, trust: Array) -> tuple[Array, Array, Array]:
    """A link's likeliest step, which is the one nearest to those around it; how far from them that
    is; and the cost of taking another. A step half a cycle from them could as well be either."""
    along, across, mass = blur(
        trust * jnp.stack([jnp.cos(step), jnp.sin(step), 1 + 0 * step]), _SLOPE_DEVIATION
    )
    # Where the steps around disagree, a flat surface is the safer guess.
    expected = jnp.arctan2(across, along + 0.1 * mass + 1e-12)
    surprise = wrap_angle(step - expected) * (trust > 0)
    cost = trust**2 * (1.05 - jnp.abs(surprise) / jnp.pi) + _LEAST_WEIGHT
    return expected + surprise, surprise, cost


def _least_misfit(phase: Image, steps: Links, costs: Links) -> Image:
    """Reweighted least squares, towards the least sum of absolute misfits."""

    def improve(phase: Image, softness: Array) -> tuple[Image, None]:
        misfit = jax.tree.map(jnp.subtract, steps, gradient(phase))
        weights = jax.tree.map(
            lambda c, m: c * softness / jnp.sqrt(softness**2 + m**2), costs, misfit
        )
        target = gathered(jax.tree.map(jnp.multiply, weights, misfit))
        change = conjugate_gradients(
            lambda x: laplacian(weights, x), target, multigrid(weights), _STEPS
        )
        return phase + change - jnp.mean(change), None

    return jax.lax.scan(improve, phase, jnp.geomspace(*_SOFTNESS, _ROUNDS, dtype=jnp.float32))[0]


def _nearest_cycles(gain: Image, trust: Image) -> Image:
    """`gain` is whole cycles in radians, plus a constant that may differ from part to part."""
    constant = jnp.arctan2(jnp.sum(trust * jnp.sin(gain)), jnp.sum(trust * jnp.cos(gain)))
    along, across = blur(trust * jnp.stack([f(gain - constant) for f in (jnp.cos, jnp.sin)]), 4.0)
    return jnp.rint((gain - constant - jnp.arctan2(across, along + 1e-6)) / TAU)
