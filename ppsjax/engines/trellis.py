"""A trellis of levels on a circle, where the chance of a move depends on its size alone.

Trials lie along the last axis. `moves[reach + d]` is the log probability of moving d levels.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..models.numerics import stored

Metrics = Float[Array, "levels trials"]
Emission = Callable[[Any], Metrics]  # One time's inputs to the score of every level.

FEW_LEVELS = 16  # Up to this many, a level fits in four bits.


def transition_matrix(moves: Float[Array, " moves"], levels: int) -> Float[Array, "to from"]:
    """The log probability of every move; −∞ for those out of reach."""
    reach = (len(moves) - 1) // 2
    index = (jnp.arange(levels)[:, None] - jnp.arange(levels) + reach) % levels
    return jnp.where(index < len(moves), moves[jnp.minimum(index, len(moves) - 1)], -jnp.inf)


def _relative(metrics: Metrics) -> Metrics:
    """The metrics with the best at zero, so that rounding does not grow with time."""
    return metrics - jnp.max(metrics, axis=0)


def advance(
    metrics: Metrics, table: Float[Array, "to from"], reach: int, scores: Metrics
) -> Metrics:
    """One step of the Viterbi recursion, for moves of up to `reach` levels. The options are written
    out where they are few, which makes the step one elementwise kernel. Moves up and down cost the
    same, so the better of each pair is found before its cost is added."""
    metrics, levels = _relative(metrics), len(metrics)
    if reach > 64:
        return jnp.max(table.T[..., None] + metrics[:, None], axis=0) + scores
    ring = jnp.concatenate([metrics[levels - reach :], metrics, metrics[:reach]])
    best = ring[reach : reach + levels] + table[0, 0]
    for size in range(1, reach + 1):
        up, down = (ring[reach + move : reach + move + levels] for move in (size, -size))
        best = _larger(best, _larger(up, down) + table[size, 0])
    return best + scores


def _larger(a: Array, b: Array) -> Array:
    """`maximum` without its care for NaN, which costs two more instructions."""
    return jnp.where(b > a, b, a)


def best_path(emission: Emission, inputs: PyTree, moves: Array) -> Int[Array, "time trials"]:
    """The level at each time on the path of greatest metric.

    Only maxima are kept going forward; the one argmax that matters is found going back.
    """

    def forward(metrics: Metrics, now: PyTree) -> tuple[Metrics, Metrics]:
        return advance(metrics, table, len(moves) // 2, emission(now)), _relative(metrics)

    shape = jax.eval_shape(emission, jax.tree.map(lambda x: x[0], inputs))
    table = transition_matrix(moves, shape.shape[0])
    last, history = jax.lax.scan(forward, jnp.zeros(shape.shape, shape.dtype), inputs)

    def backward(level: Array, before: Metrics) -> tuple[Array, Array]:
        arriving = table.at[level.astype(jnp.uint32)].get(mode="promise_in_bounds")
        return best_level(before + arriving.T), level

    return jax.lax.scan(backward, best_level(_relative(last)), history, reverse=True)[1]


def best_path_of_few(emission: Emission, inputs: PyTree, moves: Array) -> Int[Array, "time trials"]:
    """`best_path` for up to `FEW_LEVELS`, where its search going back costs more than its step
    forward. Here each option carries its source in its last four bits, so the best one brings its
    own pointer. No score may be positive: the best option is then the least as an unsigned integer.
    """
    shape = jax.eval_shape(emission, jax.tree.map(lambda x: x[0], inputs))
    table, unsigned = transition_matrix(moves, len(shape)), np.dtype(f"u{shape.dtype.itemsize}")
    cast, pointer = jax.lax.bitcast_convert_type, unsigned.type(15)

    def packed(rows: Array) -> Array:
        """Up to eight pointers in one word."""
        pointers = (rows & pointer).astype(jnp.int32)
        return functools.reduce(jnp.bitwise_or, (p << 4 * k for k, p in enumerate(pointers)))

    def forward(arrivals: Array, now: PyTree) -> tuple[Array, list[Array]]:
        top = stored(cast(functools.reduce(jnp.minimum, arrivals), shape.dtype))
        metrics = stored(cast(arrivals, shape.dtype) - top + emission(now))
        options = (
            cast(row + table[:, k, None], unsigned) & ~pointer | k for k, row in enumerate(metrics)
        )
        arrivals = functools.reduce(jnp.minimum, options)
        return arrivals, [packed(arrivals[k : k + 8]) for k in range(0, len(table), 8)]

    def backward(level: Array, words: list[Array]) -> tuple[Array, Array]:
        source = jnp.where(level < 8, words[0], words[-1]) >> 4 * (level & 7) & 15
        return source, source.astype(jnp.uint8)

    # The best arrival one step past the end points to the best end.
    last, history = jax.lax.scan(forward, jnp.zeros(shape.shape, unsigned), inputs)
    return jax.lax.scan(backward, best_level(cast(last, shape.dtype)), history, reverse=True)[1]


def best_level(values: Metrics) -> Int[Array, " trials"]:
    """`argmax` over the levels as one plain reduction, which vectorises: the index rides in the
    last few bits of each value."""
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = jax.lax.bitcast_convert_type(values, integer)
    low = (1 << (len(values) - 1).bit_length()) - 1
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)
    keys = ordered & ~low | jnp.arange(len(values), dtype=integer)[:, None]
    return (jnp.max(keys, axis=0) & low).astype(jnp.int32)


def advance_survivors(
    metrics: Metrics, paths: Int[Array, "levels trials depth"], table: Array, scores: Metrics
) -> tuple[Metrics, Int[Array, "levels trials depth"]]:
    """`advance`, also keeping the latest levels of the survivor that ends at each level."""
    levels = len(metrics)
    options = table.T[..., None] + _relative(metrics)[:, None]
    source = best_level(options.reshape(levels, -1)).reshape(metrics.shape)
    kept = jnp.take_along_axis(paths, source[..., None], axis=0, mode="promise_in_bounds")
    own = jax.lax.broadcasted_iota(paths.dtype, (*metrics.shape, 1), 0)
    metrics = advance(metrics, table, levels // 2, scores)
    return metrics, jnp.concatenate([kept[..., 1:], own], axis=-1)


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
