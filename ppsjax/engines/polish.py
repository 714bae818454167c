"""The likelihood polish: climb from a rough fit to the nearest maximum of the likelihood."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..models.noise import AbstractNoise
from ..models.numerics import TAU, abs2, carrier, carrier_and_slope, inner, residual
from ..models.sums import total, totals
from ..runtime.tracing import is_traced, own_settings
from .linalg import Design, finite_inverse, gram, invert

# Parameters to the phase of every sample, in cycles, and its Jacobian (samples, parameters).
PhaseModel = Callable[[Array], tuple[Array, Design]]

State = TypeVar("State")

_FORGETTING_ROUNDS = 12  # Each round forgets about nine tenths of the start.
_MOST_STEPS = 24  # Newton's method needs three or four; the rest are for halving.
_LONGEST_STRIDE = 1 / 8  # Cycles RMS. Beyond this a cosine is no parabola.
_SAFE_STRIDE = 1e-3  # Below this, rounding can hide the gain of a step.


def at_maximum(objective: Callable[[Array], Array], optimum: Array) -> Array:
    """`optimum`, with the derivative that the implicit function theorem gives it in whatever
    `objective` closes over. Where the objective is not curved downwards the derivative is zero.
    Costs nothing unless it is differentiated."""
    optimum = jax.lax.stop_gradient(optimum)
    program = jax.make_jaxpr(objective)(optimum)
    jaxpr = program.jaxpr
    traced, fixed = eqx.partition(program.consts, is_traced)

    def height(x: Array, traced: list) -> Array:
        return jax.core.eval_jaxpr(jaxpr, eqx.combine(traced, fixed), x)[0]

    @eqx.filter_custom_jvp
    def solution(x: Array, traced: list) -> Array:
        return x

    @solution.def_jvp
    @own_settings
    def _(primals: tuple[Array, list], tangents: tuple[None, list]) -> tuple[Array, Array]:
        x, traced = primals
        inverse, valid = finite_inverse(-jax.hessian(height)(x, traced))
        slope = functools.partial(jax.grad(height), x)
        return x, (inverse * valid) @ eqx.filter_jvp(slope, (traced,), tangents[1:])[1]

    return solution(optimum, traced)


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
        correlation, energy, height = totals(
            trust * along, trust * abs2(wave), weights * noise.log_prob(error)
        )
        normal, score = gram(design, curvature), (trust * a * inner(slope, error)) @ design
        newton, gauss_newton = jax.vmap(invert)(normal) @ score
        move = jnp.nan_to_num(jnp.where(jnp.isfinite(newton[0]), newton, gauss_newton))
        stride = jnp.sqrt(jnp.abs(move @ normal[1] @ move) / (TAU**2 * a * a * energy))
        uphill = (height >= climb.height) | (climb.stride < _SAFE_STRIDE)
        ahead = jnp.append(
            x + move / jnp.maximum(1, stride / _LONGEST_STRIDE), a + correlation / energy
        )
        onward = _Climb(
            ahead, climb.trial, height, stride + jnp.abs(ahead[-1] / a - 1) / TAU, climb.steps
        )
        back = climb._replace(trial=(climb.trial + climb.best) / 2)
        chosen = jax.tree.map(lambda up, down: jnp.where(uphill, up, down), onward, back)
        return chosen._replace(steps=climb.steps + 1)

    def solve(first: Array) -> Array:
        climb = _Climb(first, first, first[0] - jnp.inf, first[0] + jnp.inf, jnp.zeros((), int))
        climb = jax.lax.while_loop(
            lambda c: (c.stride > tolerance) & (c.steps < _MOST_STEPS), step, climb
        )
        done = (climb.stride <= tolerance) & jnp.all(jnp.isfinite(climb.trial))
        return jnp.where(done, climb.trial, climb.best)

    first = jnp.append(start, amplitude)
    search, constants = jax.closure_convert(solve, first)
    optimum = at_maximum(objective, search(*jax.lax.stop_gradient((first, *constants))))
    return optimum[:-1], optimum[-1]


def at_fixed_point(
    step: Callable[[PyTree, State, Array], State], data: PyTree, state: State, parts: int = 1
) -> State:
    """`state`, with the derivative in `data` of the fixed point of `step` that it is near. It
    costs nothing unless it is differentiated.

    `step(data, state, part)` improves one of the state's `parts`, and closes over no traced value.
    The derivative is that of some further rounds, which forget where they began.
    """

    def further(data: PyTree, state: State) -> State:
        one_step = jax.checkpoint(
            lambda now, part: (step(data, now, part), None), prevent_cse=False
        )
        return jax.lax.scan(one_step, state, jnp.tile(jnp.arange(parts), _FORGETTING_ROUNDS))[0]

    @jax.custom_jvp
    def solution(data: PyTree, state: State) -> State:
        return state

    @solution.defjvp
    @own_settings
    def _(primals: tuple[PyTree, State], tangents: tuple[PyTree, State]) -> tuple[State, State]:
        data, state = primals
        return state, jax.jvp(functools.partial(further, state=state), (data,), tangents[:1])[1]

    return solution(data, jax.lax.stop_gradient(state))
