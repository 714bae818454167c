"""How a batch is laid over a device: a CPU wants cache-sized pieces, a GPU one wide batch."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..models.numerics import own_settings


def by_platform(narrow: Callable[..., Any], wide: Callable[..., Any], *args: Any) -> Any:
    """`narrow(*args)` when compiled for a CPU, and `wide(*args)` for anything else."""
    return jax.lax.platform_dependent(*args, cpu=narrow, default=wide)


def batch_size(tree: PyTree) -> int:
    """The length of the leading axis that the leaves share."""
    return jax.tree.leaves(tree)[0].shape[0]


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def choose(condition: Bool[Array, "*batch"], yes: PyTree, no: PyTree) -> PyTree:
    """Pick record by record between two trees."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(condition[(..., *[None] * (a.ndim - condition.ndim))], a, b)

    return jax.tree.map(pick, yes, no)


def regroup(tree: PyTree, axes: int, shape: tuple[int, ...]) -> PyTree:
    """Reshape the first `axes` axes of every leaf to `shape`."""

    def reshape(leaf: Array) -> Array:
        merged = (math.prod(leaf.shape[:axes]),)
        return leaf.reshape((merged if shape == (-1,) else shape) + leaf.shape[axes:])

    return jax.tree.map(reshape, tree)


def in_pieces(function: Callable[[Any], Any], batch: PyTree, most: int) -> PyTree:
    """`function(batch)`. On a CPU it is run on at most `most` records at a time."""
    size = batch_size(batch)
    if size <= max(most, 1):
        return function(batch)
    count = -(-size // max(most, 1))
    width = -(-size // count)

    def narrow(batch: PyTree) -> PyTree:
        if count * width > size:
            batch = take(batch, jnp.minimum(jnp.arange(count * width), size - 1))
        pieces = jax.lax.map(function, regroup(batch, 1, (count, width)))
        return take(regroup(pieces, 2, (count * width,)), slice(size))

    return by_platform(narrow, function, batch)


def flat_call(function: Callable[[Any, Any], Any], batch: PyTree, shared: PyTree) -> PyTree:
    """`function(batch, shared)`, such that `vmap` lengthens the batch in place of adding an axis.

    A mapped call on one record then runs the very code of a batched call, and loops that skip
    settled records go on skipping them.
    """
    shared, static = eqx.partition(shared, eqx.is_array)

    @own_settings
    def plain(batch: PyTree, shared: PyTree) -> PyTree:
        return function(batch, eqx.combine(shared, static))

    merged = jax.custom_batching.custom_vmap(plain)

    @merged.def_vmap
    def merge(size: int, mapped: Any, batch: PyTree, shared: PyTree) -> tuple[PyTree, PyTree]:
        if any(jax.tree.leaves(mapped[1])):
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            result = jax.vmap(plain, axes)(batch, shared)
        else:
            batch = jax.tree.map(
                lambda leaf, is_mapped: leaf if is_mapped else jax.lax.broadcast(leaf, (size,)),
                batch,
                mapped[0],
            )
            inner = jax.tree.leaves(batch)[0].shape[1]
            result = regroup(merged(regroup(batch, 2, (size * inner,)), shared), 1, (size, inner))
        return result, jax.tree.map(lambda _: True, result)

    # `custom_vmap` has no reverse mode, so derivatives are taken of the plain function.
    call = jax.custom_jvp(lambda batch, shared: merged(batch, shared))
    call.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return call(batch, shared)


def escalate(
    attempt: Callable[[Array, Any, Any], tuple[Any, Array]],
    stages: int,
    data: PyTree,
    result: PyTree,
    pending: Bool[Array, " batch"],
    widths: tuple[int, int],
) -> PyTree:
    """Try ever dearer stages on the records that are still `pending`, and on those alone.

    `attempt(stage, data, result)` returns a new result and which records it settled. It is given
    `widths[0]` records at a time on a CPU and `widths[1]` elsewhere. Not differentiable.
    """

    def run(width: int, data: PyTree, result: PyTree, pending: Array) -> PyTree:
        size = len(pending)

        def step(state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            result, next_stage = state
            stage = jnp.min(next_stage)
            # Spare places repeat a record that is due, and are dropped when results are stored.
            due, index = jax.lax.top_k((next_stage == stage).astype(jnp.float32), width)
            source, index = jnp.where(due > 0, index, index[0]), jnp.where(due > 0, index, size)
            new, settled = attempt(stage, take(data, source), take(result, source))
            return jax.tree.map(
                lambda old, part: old.at[index].set(part, mode="drop"),
                state,
                (new, jnp.where(settled, stages, stage + 1)),
            )

        state = (result, jnp.where(pending, 0, stages).astype(jnp.int32))
        return jax.lax.while_loop(lambda s: jnp.min(s[1]) < stages, step, state)[0]

    def dispatch(batch: tuple[PyTree, PyTree, Array], _: None) -> PyTree:
        narrow, wide = (max(1, min(width, batch_size(batch))) for width in widths)
        if narrow == wide:
            return run(narrow, *batch)
        return by_platform(lambda *b: run(narrow, *b), lambda *b: run(wide, *b), *batch)

    return flat_call(dispatch, jax.lax.stop_gradient((data, result, pending)), None)
