"""A batch of records inside a program, taken in pieces that suit the device."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .devices import for_any_device, records_at_a_time
from .tracing import is_traced, own_settings, with_present_settings

Tree = TypeVar("Tree")
Result = TypeVar("Result")

GROWTH = 16  # The working memory of most methods, over that of their samples.


def batch_size(tree: PyTree) -> int:
    """The length of the leading axis that the leaves share."""
    return jax.tree.leaves(tree)[0].shape[0]


def take(tree: Tree, index: ArrayLike | slice) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def choose(condition: Bool[Array, "*batch"], yes: Tree, no: Tree) -> Tree:
    """Pick record by record between two trees."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(condition[(..., *[None] * (a.ndim - condition.ndim))], a, b)

    return jax.tree.map(pick, yes, no)


def regroup(tree: Tree, axes: int, shape: tuple[int, ...]) -> Tree:
    """Reshape the first `axes` axes of every leaf to `shape`."""

    def reshape(leaf: Array) -> Array:
        merged = (math.prod(leaf.shape[:axes]),)
        return leaf.reshape((merged if shape == (-1,) else shape) + leaf.shape[axes:])

    return jax.tree.map(reshape, tree)


def width_for(batch: PyTree, most: int, growth: float = GROWTH) -> int:
    """The records in a piece: the `most` that suit a CPU, or as many as an accelerator has room
    for, if the work takes `growth` times the memory of the batch's largest array."""
    return records_at_a_time(most, growth * bytes_each(batch))


def bytes_each(batch: PyTree) -> int:
    """One record's part of the batch's largest array."""
    return max(math.prod(x.shape[1:]) * x.dtype.itemsize for x in jax.tree.leaves(batch))


def in_pieces(
    function: Callable[[PyTree], Result], batch: PyTree, most: int, growth: float = GROWTH
) -> Result:
    """`function(batch)`, run on one piece after another. See `width_for`."""

    def run(batch: PyTree) -> Result:
        size, width = batch_size(batch), width_for(batch, most, growth)
        if size <= width:
            return function(batch)
        return join(jax.lax.map(function, split(batch, width)), size)

    return for_any_device(run, batch)


def each(
    function: Callable[..., Result], *batch: PyTree, most: int, growth: float = GROWTH
) -> Result:
    """`function` of one record, mapped over the batch `in_pieces`. In a piece of one record its
    branches and loops stay branches and loops, so that record takes only the steps it needs."""

    def mapped(piece: PyTree) -> Result:
        if batch_size(piece) > 1:
            return jax.vmap(function)(*piece)
        return regroup(function(*regroup(piece, 1, ())), 0, (1,))

    return in_pieces(mapped, batch, most, growth)


def in_blocks(function: Callable[[PyTree], Result], batch: PyTree, most: int) -> Result:
    """`function(batch)`, mapped over blocks of at most `most` records. Its kernels stay wide
    enough to share among cores, and each block's data lie together in the cache."""
    return join(jax.vmap(function)(split(batch, width_for(batch, most))), batch_size(batch))


def split(batch: PyTree, most: int) -> PyTree:
    """Equal pieces along a new first axis. The last record is repeated to fill them."""
    size = batch_size(batch)
    count = -(-size // most)
    width = -(-size // count)

    def filled(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], count * width - size, axis=0)])

    return regroup(jax.tree.map(filled, batch) if size % count else batch, 1, (count, width))


def join(pieces: PyTree, size: int) -> PyTree:
    """The inverse of `split`."""
    return take(regroup(pieces, 2, (-1,)), slice(size))


def flat_call(
    function: Callable[[PyTree, PyTree], Result], batch: PyTree, shared: PyTree
) -> Result:
    """`function(batch, shared)`, such that `vmap` lengthens the batch in place of adding an axis.

    A mapped call on one record then runs the very code of a batched call, and loops that skip
    settled records go on skipping them.
    """
    shared, static = eqx.partition(shared, eqx.is_array)
    jitted = jax.jit(lambda batch, shared: function(batch, eqx.combine(shared, static)))
    plain = with_present_settings(own_settings(jitted))
    if is_traced(jax.make_jaxpr(plain)(batch, shared).consts):
        return plain(batch, shared)  # A user's method closes over a value that only JAX can map.

    merged = jax.custom_batching.custom_vmap(plain)

    @merged.def_vmap
    def _(size: int, mapped: PyTree, batch: PyTree, shared: PyTree) -> tuple[Result, PyTree]:
        if any(jax.tree.leaves(mapped[1])):  # Settings that differ cannot join one batch.
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            result = jax.vmap(plain, axes)(batch, shared)
        else:
            batch = jax.tree.map(functools.partial(_with_axis, size), batch, mapped[0])
            longer = flat_call(plain, regroup(batch, 2, (-1,)), shared)
            result = regroup(longer, 1, (size, batch_size(longer) // size))
        return result, jax.tree.map(lambda _: True, result)

    def aligned(*args: PyTree) -> Result:
        """`vmap` takes the mapped axis to be where `merged` left it, which is first. A loop over
        the batch leaves it second, and adding an axis brings it forward."""
        return jax.tree.map(lambda x: jnp.expand_dims(x, 0).squeeze(0), plain(*args))

    # `custom_vmap` has no reverse mode, so derivatives are taken of the plain function.
    call = jax.custom_jvp(lambda batch, shared: merged(batch, shared))
    call.defjvp(with_present_settings(functools.partial(jax.jvp, aligned)))
    return call(batch, shared)


def _with_axis(size: int, leaf: Array, is_mapped: bool) -> Array:
    return leaf if is_mapped else jax.lax.broadcast(leaf, (size,))
