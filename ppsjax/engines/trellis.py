"""A trellis of levels on a circle, where the chance of a move depends on its size alone.

Trials lie along the last axis. `moves[reach + d]` is the log probability of moving d levels.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

Metrics = Float[Array, "levels trials"]
Emission = Callable[[Any], Metrics]  # One time's inputs to the score of every level.


def transition_matrix(moves: Float[Array, " moves"], levels: int) -> Float[Array, "to from"]:
    """The log probability of every move; −∞ for those out of reach."""
    reach = (len(moves) - 1) // 2
    index = (jnp.arange(levels)[:, None] - jnp.arange(levels) + reach) % levels
    return jnp.where(index < len(moves), moves[jnp.minimum(index, len(moves) - 1)], -jnp.inf)


def arrivals(metrics: Metrics, moves: Float[Array, " moves"]) -> list[Metrics]:
    """For each move, the metric with which it reaches every level. They are slices of one array,
    so whatever combines them is a single elementwise kernel."""
    levels, reach = len(metrics), (len(moves) - 1) // 2
    ring = jnp.concatenate([metrics[levels - (len(moves) - 1 - reach) :], metrics, metrics[:reach]])
    ring = jax.lax.optimization_barrier(ring)
    return [ring[len(moves) - 1 - k :][:levels] + moves[k] for k in range(len(moves))]


def advance(metrics: Metrics, moves: Float[Array, " moves"], scores: Metrics) -> Metrics:
    """One step of the Viterbi recursion. The best metric is brought back to zero, so that
    rounding does not grow with time."""
    if len(moves) > 64:  # Too many to write out.
        best = jnp.max(transition_matrix(moves, len(metrics)).T[..., None] + metrics[:, None], 0)
    else:
        best, *others = arrivals(metrics, moves)
        for other in others:
            best = jnp.where(other > best, other, best)
    best += scores
    return best - jnp.max(best, axis=0)


def best_path(emission: Emission, inputs: PyTree, moves: Array) -> Int[Array, "time trials"]:
    """The level at each time on the path of greatest metric.

    Only maxima are kept going forward; the one argmax that matters is found going back.
    """

    def forward(metrics: Metrics, now: PyTree) -> tuple[Metrics, Metrics]:
        metrics = advance(metrics, moves, emission(now))
        return metrics, metrics

    shape = jax.eval_shape(emission, jax.tree.map(lambda x: x[0], inputs))
    last, history = jax.lax.scan(forward, jnp.zeros(shape.shape, shape.dtype), inputs)
    # A last row of zeros lets the path end anywhere.
    table = jnp.pad(transition_matrix(moves, len(last)), ((0, 1), (0, 0)))

    def backward(level: Array, metrics: Metrics) -> tuple[Array, Array]:
        level = first_maximum(metrics + table.at[level].get(mode="promise_in_bounds").T)
        return level, level

    free = jnp.full(last.shape[1], len(last), jnp.int32)
    return jax.lax.scan(backward, free, history, reverse=True)[1]


def first_maximum(values: Metrics) -> Int[Array, " trials"]:
    """`argmax` over the levels, as two plain reductions, which vectorise."""
    index = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return jnp.min(jnp.where(values == jnp.max(values, axis=0), index, len(values) - 1), axis=0)


def advance_survivors(
    metrics: Metrics, paths: Int[Array, "levels trials depth"], moves: Array, scores: Metrics
) -> tuple[Metrics, Int[Array, "levels trials depth"]]:
    """`advance`, also keeping the latest levels of the survivor that ends at each level."""
    levels = len(metrics)
    options = transition_matrix(moves, levels).T[..., None] + metrics[:, None]
    source = first_maximum(options.reshape(levels, -1)).reshape(metrics.shape)
    kept = jnp.take_along_axis(paths, source[..., None], axis=0, mode="promise_in_bounds")
    own = jax.lax.broadcasted_iota(paths.dtype, (*metrics.shape, 1), 0)
    return advance(metrics, moves, scores), jnp.concatenate([kept[..., 1:], own], axis=-1)


def forward_backward(
    likelihoods: Float[Array, "time trials levels"], moves: Array
) -> tuple[Float[Array, "time trials levels"], Float[Array, " trials"]]:
    """The posterior of each level at each time, and the log marginal likelihood, from a uniform
    start. Every probability has a floor, so data that the prior rules out give no NaN."""
    floor = jnp.finfo(likelihoods.dtype).tiny ** 0.2
    levels = likelihoods.shape[-1]
    transition = jnp.exp(transition_matrix(moves, levels)) + floor

    def sweep(matrix: Array, reverse: bool) -> tuple[Array, Array]:
        def step(prior: Array, likelihood: Array) -> tuple[Array, tuple[Array, Array]]:
            joint = prior * (likelihood + floor)
            evidence = jnp.sum(joint, axis=-1, keepdims=True)
            return (joint / evidence) @ matrix, (prior, evidence)

        start = jnp.full_like(likelihoods[0], 1 / levels)
        return jax.lax.scan(step, start, likelihoods, reverse=reverse)[1]

    (past, evidence), (future, _) = sweep(transition.T, False), sweep(transition, True)
    posterior = past * future * (likelihoods + floor)
    return posterior / posterior.sum(-1, keepdims=True), jnp.sum(jnp.log(evidence[..., 0]), axis=0)
