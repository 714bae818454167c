"""The likelihood polish: climb from a rough fit to the nearest maximum of the likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..models.noise import AbstractNoise
from ..models.numerics import (
    TAU,
    abs2,
    carrier,
    carrier_and_slope,
    inner,
    own_settings,
    residual,
)
from .linalg import finite_inverse, gram, invert, total

# Parameters to the phase of every sample, in cycles, and its Jacobian (samples, parameters).
PhaseModel = Callable[[Array], tuple[Array, Any]]


def at_maximum(objective: Callable[[Array], Array], optimum: Array) -> Array:
    """`optimum`, with the derivative that the implicit function theorem gives it in whatever
    `objective` closes over. Where the objective is not curved downwards the derivative is zero.
    Costs nothing unless it is differentiated."""
    optimum = jax.lax.stop_gradient(optimum)
    closed, constants = jax.closure_convert(objective, optimum)

    @jax.custom_jvp
    def solution(x: Array, *constants: Array) -> Array:
        return x

    @solution.defjvp
    @own_settings
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        x, *constants = primals
        inverse, valid = finite_inverse(-jax.hessian(closed)(x, *constants))
        pull = jax.jvp(lambda *c: jax.grad(closed)(x, *c), tuple(constants), tangents[1:])[1]
        return x, (inverse * valid) @ pull

    return solution(optimum, *constants)


class _Climb(NamedTuple):
    trial: Array  # Parameters, then amplitude.
    best: Array
    height: Array
    stride: Array  # The last step's RMS change of phase.
    steps: Array


def polish(
    model: PhaseModel,
    start: Float[Array, " parameters"],
    amplitude: Float[Array, ""],
    y: Array,
    weights: Float[Array, " samples"],
    noise: AbstractNoise,
    tolerance: float = 1e-7,
) -> tuple[Float[Array, " parameters"], Float[Array, ""]]:
    """The parameters and amplitude that maximise Σ weights·log p(y − amplitude·carrier(phase)).

    Newton's method on reweighted least squares, with Gauss-Newton steps where the curvature is
    wrong and halving where a step goes downhill. It stops when a step moves the phase by less
    than `tolerance` cycles RMS.
    """
    real = not jnp.iscomplexobj(y)
    tolerance = max(tolerance, 100 * float(jnp.finfo(weights.dtype).eps))

    def objective(x: Array) -> Array:
        return total(weights * noise.log_prob(residual(y, x[-1], carrier(model(x[:-1])[0], real))))

    def step(climb: _Climb) -> _Climb:
        x, a = climb.trial[:-1], climb.trial[-1]
        phase, design = model(x)
        wave, slope = carrier_and_slope(phase, real)
        error = residual(y, a, wave)
        trust = weights * noise.precision(error)
        expected, along = a * a * abs2(slope), inner(wave, error)
        curvature = trust * jnp.stack([expected + a * TAU**2 * along, expected])
        sums = jnp.stack([trust * along, trust * abs2(wave), weights * noise.log_prob(error)])
        correlation, energy, height = total(sums)
        normal, score = gram(design, curvature), (trust * a * inner(slope, error)) @ design
        newton, gauss_newton = jax.vmap(invert)(normal) @ score
        move = jnp.nan_to_num(jnp.where(jnp.isfinite(newton[0]), newton, gauss_newton))
        stride = jnp.sqrt(jnp.abs(move @ normal[1] @ move) / (TAU**2 * a * a * energy))
        uphill = (height >= climb.height) | (climb.stride < 1e-3)
        ahead = jnp.append(x + move / jnp.maximum(1, 8 * stride), a + correlation / energy)
        onward = _Climb(
            ahead, climb.trial, height, stride + jnp.abs(ahead[-1] / a - 1) / TAU, climb.steps
        )
        back = climb._replace(trial=(climb.trial + climb.best) / 2)
        chosen = jax.tree.map(lambda up, down: jnp.where(uphill, up, down), onward, back)
        return chosen._replace(steps=climb.steps + 1)

    def solve(first: Array) -> Array:
        climb = _Climb(first, first, first[0] - jnp.inf, first[0] + jnp.inf, jnp.zeros((), int))
        climb = jax.lax.while_loop(lambda c: (c.stride > tolerance) & (c.steps < 24), step, climb)
        done = (climb.stride <= tolerance) & jnp.all(jnp.isfinite(climb.trial))
        return jnp.where(done, climb.trial, climb.best)

    first = jnp.append(start, amplitude)
    search, constants = jax.closure_convert(solve, first)
    optimum = at_maximum(objective, search(*jax.lax.stop_gradient((first, *constants))))
    return optimum[:-1], optimum[-1]
