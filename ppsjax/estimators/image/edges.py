"""The part of a surface that a smooth prior must not be asked to explain: its steps, and its slope
at the image's border, which the cosine transform would take for a crease."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engines.images import grids
from ...engines.images.grids import Image, Links
from ...engines.images.solvers import conjugate_gradients
from ...models.numerics import wrap_angle

_SLOPE_DEVIATION = 3.0  # Pixels. Wider than a blurred step, so that the slope passes under it.
_SLOPE_SCALE = 0.15  # Radians a pixel: a link this far from the slope around it counts half.
_BORDER_PIXELS = 6  # The slope at the border is taken over this depth, and twice this along it.
_ROUNDS = 7
_STEPS = 10
# Times the root of a pixel's mean concentration: enough to flatten its noise.
_TOTAL_VARIATION = 1.3
_SOFTNESS = 0.01  # Radians a pixel, under which the penalty is a parabola.
_KNEE = 0.5  # Radians: a larger step costs little more, so it is not shrunk.
_LEAST_STEP = 0.6  # Radians. A smaller step is left to the smooth prior,
_STEP_DEVIATIONS = 10.0  # as is one within this many deviations of the surface's own roughness.
_ROUGHEST = 0.2  # Radians: the most that one link adds to that, or a step would hide itself.
_BEND_PIXELS = 1.5  # The change of slope over so many pixels counts as roughness too.


def local_slope(phase: Image, trust: Image) -> Links:
    """The gradient around each link, with little regard to steps."""

    def one(step: Array, first: Array, second: Array) -> Array:
        def reweigh(weights: Array, _: None) -> tuple[Array, Array]:
            slope = grids.local_mean(step, weights, _SLOPE_DEVIATION)
            return held / (1 + ((step - slope) / _SLOPE_SCALE) ** 2), slope

        held = first * second
        return jax.lax.scan(reweigh, held, length=2)[1][-1]

    return Links(*map(one, grids.gradient(phase), *grids.pairs(trust)))


def _pieces(phase: Image, angle: Image, concentration: Image, slope: Links) -> Image:
    """The surface that follows `slope` but for a few steps: total variation at first, and then a
    heavy-tailed prior, which sharpens the steps."""
    strength = _TOTAL_VARIATION * jnp.sqrt(jnp.mean(concentration))

    def improve(phase: Image, heavy: Array) -> tuple[Image, None]:
        misfit = jax.tree.map(jnp.subtract, grids.gradient(phase), slope)
        size = jax.tree.map(lambda m: jnp.sqrt(m**2 + _SOFTNESS**2), misfit)
        weights = jax.tree.map(lambda s: strength / s / (1 + heavy * (s / _KNEE) ** 2), size)
        curvature, score = data_term(phase, angle, concentration)
        target = score - grids.gathered(jax.tree.map(jnp.multiply, weights, misfit))
        diagonal = curvature + grids.gathered(weights, sign=1)

        def matrix(x: Image) -> Image:
            return curvature * x + grids.laplacian(weights, x)

        return phase + conjugate_gradients(matrix, target, lambda r: r / diagonal, _STEPS), None

    heavy = (jnp.arange(_ROUNDS) >= _ROUNDS // 2).astype(phase.dtype)
    return jax.lax.scan(jax.checkpoint(improve), phase, heavy)[0]


def data_term(phase: Image, angle: Image, concentration: Image) -> tuple[Image, Image]:
    """The curvature and slope of a parabola that lies under concentration·cos(angle − phase), and
    touches it at this phase."""
    error = wrap_angle(angle - phase)
    score = concentration * jnp.sin(error)
    return concentration * jnp.sinc(error / jnp.pi), score


def relief(
    phase: Image, angle: Image, concentration: Image, trust: Image
) -> tuple[Image, Image, Links]:
    """A better start than `phase`; the surface that has only its steps and its border's slope; and
    those steps."""
    slope = local_slope(phase, trust)
    held = jax.tree.map(jnp.minimum, *grids.pairs(trust))
    start = phase + 0.5 * jnp.sin(angle - phase) * (concentration > 0)  # The filter blurs steps.
    pieces = _pieces(start, angle, concentration, slope)

    def steps_of(step: Array, filtered_step: Array, slope: Array, held: Array) -> Array:
        """Total variation also makes stairs of rough or bent ground, so there it must be higher."""
        ripple = jnp.minimum((filtered_step - slope) ** 2, _ROUGHEST**2)
        roughness = grids.local_mean(ripple, held, 4 * _SLOPE_DEVIATION)
        down, right = jnp.gradient(slope)
        bend = grids.local_mean(down**2 + right**2, held, _SLOPE_DEVIATION)
        uncertainty = jnp.sqrt(roughness + _BEND_PIXELS**2 * bend + 1e-12)
        least = jnp.maximum(_LEAST_STEP, _STEP_DEVIATIONS * uncertainty)
        return jnp.where(jnp.abs(step - slope) > least, step - slope, 0)

    steps = jax.tree.map(steps_of, grids.gradient(pieces), grids.gradient(phase), slope, held)
    source = grids.gathered(steps) + _border_flux(slope)
    spectrum = grids.laplacian_spectrum(phase).at[0, 0].set(jnp.inf)
    surface = grids.from_cosines(grids.to_cosines(source) / spectrum)
    return pieces, surface, steps


def _border_flux(slope: Links) -> Image:
    """The source of a surface that leaves the image at the given slope."""

    def across(links: Array) -> Array:
        ends = jnp.stack([-links[:_BORDER_PIXELS].mean(0), links[-_BORDER_PIXELS:].mean(0)])[
            :, None
        ]
        first, last = grids.local_mean(ends, jnp.ones_like(ends), 2 * _BORDER_PIXELS)
        return jnp.vstack([first, jnp.zeros_like(links[1:]), last])

    return across(slope.down) + across(slope.right.T).T
