"""A trellis of levels on a circle, where the chance of a move depends on its size alone.

Trials lie along the last axis. `moves[reach + d]` is the log probability of moving d levels.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..runtime.scanning import scan

Metrics = Float[Array, "levels trials"]
Emission = Callable[[PyTree], Metrics]  # One time's inputs to the score of every level.
Table = Float[Array, "to from"]

_WRITTEN_OUT = 64  # Moves of up to this size are written out, which makes a step one kernel.


def transition_matrix(moves: Float[Array, " moves"], levels: int) -> Table:
    """The log probability of every move; −∞ for those out of reach."""
    reach = (len(moves) - 1) // 2
    index = (jnp.arange(levels)[:, None] - jnp.arange(levels) + reach) % levels
    return jnp.where(index < len(moves), moves[jnp.minimum(index, len(moves) - 1)], -jnp.inf)


def relative(metrics: Metrics) -> Metrics:
    """The metrics with the best at zero, so that rounding does not grow with time."""
    return metrics - jnp.max(metrics, axis=0)


def larger(a: Array, b: Array) -> Array:
    """`maximum` without its care for NaN, which costs two more instructions."""
    return jnp.where(b > a, b, a)


def best_arrivals(metrics: Metrics, table: Table, reach: int) -> Metrics:
    """For each level, the greatest metric of a path that moves to it by up to `reach` levels."""
    levels = len(metrics)
    if reach > _WRITTEN_OUT:
        return jnp.max(table.T[..., None] + metrics[:, None], axis=0)
    ring = jnp.concatenate([metrics[levels - reach :], metrics, metrics[:reach]])

    def moved_by(size: int) -> Metrics:
        return ring[reach + size : reach + size + levels]

    best = moved_by(0) + table[0, 0]
    for size in range(1, reach + 1):  # Moves up and down cost the same, so one sum serves both.
        best = larger(best, larger(moved_by(size), moved_by(-size)) + table[size, 0])
    return best


def best_level(values: Metrics) -> Int[Array, " trials"]:
    """`argmax` over the levels as one plain reduction, which vectorises: the index rides in the
    last few bits of each value."""
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = jax.lax.bitcast_convert_type(values, integer)
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)  # Negatives sort backwards.
    index_bits = (1 << (len(values) - 1).bit_length()) - 1
    index = jax.lax.broadcasted_iota(integer, values.shape, 0)
    return (jnp.max(ordered & ~index_bits | index, axis=0) & index_bits).astype(jnp.int32)


def best_path(emission: Emission, inputs: PyTree, moves: Array) -> Int[Array, "time trials"]:
    """The level at each time on the path of greatest metric.

    Only maxima are kept going forward; the one argmax that matters is found going back.
    """
    scores = jax.eval_shape(emission, jax.tree.map(lambda x: x[0], inputs))
    table = transition_matrix(moves, len(scores))

    def forward(metrics: Metrics, now: PyTree) -> tuple[Metrics, Metrics]:
        before = relative(metrics)
        return best_arrivals(before, table, len(moves) // 2) + emission(now), before

    def backward(level: Array, before: Metrics) -> tuple[Array, Array]:
        arriving = table.at[level.astype(jnp.uint32)].get(mode="promise_in_bounds")
        return best_level(before + arriving.T), level

    last, history = scan(forward, jnp.zeros(scores.shape, scores.dtype), inputs)
    return scan(backward, best_level(relative(last)), history, reverse=True)[1]


def forward_backward(
    likelihoods: Float[Array, "time trials *layers levels"],
    moves: Array,
    holds: Array | None = None,
) -> tuple[Float[Array, "time trials *layers levels"], Float[Array, " trials"]]:
    """The posterior of each level at each time, and the log marginal likelihood, from a uniform
    start. Every probability has a floor, so data that the prior rules out give no NaN.

    A trellis may have layers. At each step a path `holds` its layer with this probability,
    (trials, 1, 1), and otherwise draws one afresh.
    """
    floor = jnp.finfo(likelihoods.dtype).tiny ** 0.2  # A product of four must not underflow.
    levels, states = likelihoods.shape[-1], tuple(range(2, likelihoods.ndim))
    transition = jnp.exp(transition_matrix(moves, levels)) + floor
    likelihoods += floor
    with_total = jnp.pad(transition, ((0, 0), (0, 1)), constant_values=1)  # It spares a kernel.
    if holds is not None:
        holds = jnp.concatenate([holds, holds])
        redraws = (1 - holds) / likelihoods.shape[2]

    def step(moved: Array, likelihood: Array) -> tuple[Array, Array]:
        total = moved[..., -1:]
        if holds is not None:
            of_all_layers = moved.sum(1, keepdims=True)
            moved = holds * moved + redraws * of_all_layers
            total = of_all_layers[..., -1:]
        prior = moved[..., :-1] / total
        return (prior * likelihood) @ with_total, prior

    # Moves up and down are equally likely, so the backward pass is the forward pass of the reversed
    # scan. One loop runs both, side by side.
    both_ways = jnp.concatenate([likelihoods, likelihoods[::-1]], axis=1)
    uniform = np.append(np.ones(levels), levels).astype(likelihoods.dtype)
    start = jnp.broadcast_to(uniform, (*both_ways.shape[1:-1], levels + 1))
    from_before, from_after = jnp.split(scan(step, start, both_ways)[1], 2, axis=1)

    filtered = from_before * likelihoods
    posterior = filtered * from_after[::-1]
    log_evidence = jnp.sum(jnp.log(filtered.sum(states)), axis=0)
    return posterior / posterior.sum(states, keepdims=True), log_evidence
