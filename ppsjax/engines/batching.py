"""How a batch is laid over a device: a CPU wants cache-sized pieces, a GPU one wide batch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..models.numerics import own_settings
from .platforms import by_platform, in_one_form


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


@jax.custom_batching.custom_vmap
def everywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`all`, over mapped axes too, so that a `cond` on it stays a branch under `vmap`."""
    return jnp.all(flags)


everywhere.def_vmap(lambda size, mapped, flags: (everywhere(flags), False))


def in_pieces(function: Callable[[Any], Any], batch: PyTree, most: int, streams: int = 1) -> PyTree:
    """`function(batch)`. On a CPU it is run on at most `most` records at a time.

    Such pieces are too small for XLA to share among cores, but it runs independent loops side by
    side. So `streams` loops are faster, at the price of compiling `function` that many times.
    """
    size = batch_size(batch)
    if size <= max(most, 1):
        return function(batch)

    def narrow(batch: PyTree) -> PyTree:
        pieces = _split(batch, max(most, 1))
        count = batch_size(pieces)
        loops = [
            jax.lax.map(lambda k: function(take(pieces, k)), numbers)
            for numbers in np.array_split(np.arange(count, dtype=np.uint32), min(streams, count))
        ]
        return _join(jax.tree.map(lambda *parts: jnp.concatenate(parts), *loops), size)

    return by_platform(narrow, function, batch)


def in_blocks(function: Callable[[Any], Any], batch: PyTree, most: int) -> PyTree:
    """`function(batch)`, mapped over blocks of at most `most` records. Its kernels stay wide
    enough to share among cores, and each block's data lie together in the cache."""
    return _join(jax.vmap(function)(_split(batch, most)), batch_size(batch))


def _split(batch: PyTree, most: int) -> PyTree:
    """Equal pieces along a new first axis. The last record is repeated to fill them."""
    size = batch_size(batch)
    count = -(-size // most)
    count = next((c for c in range(count, 2 * count) if size % c == 0), count)  # Spare padding.
    width = -(-size // count)
    if count * width > size:
        batch = take(batch, jnp.minimum(jnp.arange(count * width), size - 1))
    return regroup(batch, 1, (count, width))


def _join(pieces: PyTree, size: int) -> PyTree:
    return take(regroup(pieces, 2, (-1,)), slice(size))


def flat_call(function: Callable[[Any, Any], Any], batch: PyTree, shared: PyTree) -> PyTree:
    """`function(batch, shared)`, such that `vmap` lengthens the batch in place of adding an axis.

    A mapped call on one record then runs the very code of a batched call, and loops that skip
    settled records go on skipping them.
    """
    shared, static = eqx.partition(shared, eqx.is_array)

    @own_settings
    def plain(batch: PyTree, shared: PyTree) -> PyTree:
        return function(batch, eqx.combine(shared, static))

    merged = jax.custom_batching.custom_vmap(lambda *args: in_one_form(plain, *args))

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
    `widths[0]` records at a time on a CPU and `widths[1]` elsewhere. It must close over no traced
    value. Not differentiable.
    """

    def run(width: int, data: PyTree, result: PyTree, pending: Array) -> PyTree:
        size = len(pending)

        def one_stage(state: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
            stage, result, pending = state
            places = jnp.cumsum(pending, dtype=jnp.int32)
            queue = jnp.full(size + width, size, jnp.int32)
            queue = queue.at[jnp.where(pending, places - 1, -1)].set(
                jnp.where(pending, jnp.arange(size, dtype=jnp.int32), size)
            )

            def one_group(number: Array, state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
                # Spare places repeat a record that is due, and are dropped when results are stored.
                index = jax.lax.dynamic_slice_in_dim(queue, number * width, width)
                source = jnp.where(index < size, index, index[0])
                new, settled = attempt(stage, take(data, source), take(state[0], source))
                return jax.tree.map(
                    lambda old, part: old.at[index].set(part, mode="drop"), state, (new, ~settled)
                )

            groups = (places[-1] + width - 1) // width
            result, pending = jax.lax.fori_loop(0, groups, one_group, (result, pending))
            return stage + 1, result, pending

        start = (jnp.zeros((), jnp.int32), result, pending)
        return jax.lax.while_loop(lambda s: (s[0] < stages) & jnp.any(s[2]), one_stage, start)[1]

    def dispatch(batch: tuple[PyTree, PyTree, Array], _: None) -> PyTree:
        narrow, wide = (functools.partial(run, max(1, min(w, batch_size(batch)))) for w in widths)
        return by_platform(narrow, wide, *batch)

    return flat_call(dispatch, jax.lax.stop_gradient((data, result, pending)), None)
