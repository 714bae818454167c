"""How a batch is laid over a device: a CPU wants cache-sized pieces, a GPU one wide batch."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .platforms import Forms, by_platform
from .tracing import own_settings

Tree = TypeVar("Tree")
Result = TypeVar("Result")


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


def in_pieces(
    function: Callable[[PyTree], Result], batch: PyTree, most: int, widest: int | None = None
) -> Result:
    """`function(batch)`, run on at most `most` records at a time on a CPU, and on at most `widest`
    elsewhere, to bound its memory.

    Two loops would not occupy two cores: XLA gives them the same scratch memory, so one waits.
    """
    size = batch_size(batch)

    def run(most: int, batch: PyTree) -> Result:
        if size <= max(most, 1):
            return function(batch)
        pieces = _split(batch, max(most, 1))
        numbers = np.arange(batch_size(pieces), dtype=np.uint32)
        return _join(jax.lax.map(lambda k: function(take(pieces, k)), numbers), size)

    if size <= max(most, 1):
        return function(batch)
    narrow = functools.partial(run, most)
    wide = functools.partial(run, size if widest is None else widest)
    return by_platform(narrow, wide, batch)


def each(
    function: Callable[..., Result], *batch: PyTree, most: int, widest: int | None = None
) -> Result:
    """`function` of one record, mapped over the batch `in_pieces`."""
    return in_pieces(lambda piece: jax.vmap(function)(*piece), batch, most, widest=widest)


def one_by_one(function: Callable[[PyTree], Result], batch: PyTree, widest: int) -> Result:
    """`each`, but on a CPU the function's own branches and loops stay branches and loops."""

    def wide(batch: PyTree) -> Result:
        if batch_size(batch) <= widest:
            return jax.vmap(function)(batch)
        return _join(
            jax.lax.map(jax.vmap(function), _split(batch, max(widest, 1))), batch_size(batch)
        )

    return by_platform(functools.partial(jax.lax.map, function), wide, batch)


def in_blocks(function: Callable[[PyTree], Result], batch: PyTree, most: int) -> Result:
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


@functools.cache
def _let_mapped_branches_reverse() -> None:
    """`vmap` of a `cond` puts `stop_gradient` on the operands of the branches that are not taken.
    In a custom derivative some of those are tangents, and JAX has no transpose for that. Such a
    branch's result is discarded, so the identity serves."""
    for equation in jax.make_jaxpr(jax.lax.stop_gradient)(1.0).eqns:
        if equation.primitive.name == "stop_gradient":
            ad.primitive_transposes.setdefault(equation.primitive, lambda pull, _: [pull])


def flat_call(
    function: Callable[[PyTree, PyTree], Result], batch: PyTree, shared: PyTree
) -> Result:
    """`function(batch, shared)`, such that `vmap` lengthens the batch in place of adding an axis.

    A mapped call on one record then runs the very code of a batched call, and loops that skip
    settled records go on skipping them.
    """
    _let_mapped_branches_reverse()
    shared, static = eqx.partition(shared, eqx.is_array)

    @own_settings
    def plain(batch: PyTree, shared: PyTree) -> Result:
        return function(batch, eqx.combine(shared, static))

    forms = Forms(plain)

    @jax.custom_batching.custom_vmap
    def merged(batch: PyTree, shared: PyTree) -> Result:
        return forms.deferred(batch, shared)

    @merged.def_vmap
    def _(size: int, mapped: PyTree, batch: PyTree, shared: PyTree) -> tuple[Result, PyTree]:
        batch_mapped, shared_mapped = mapped
        if any(jax.tree.leaves(shared_mapped)):  # Settings that differ cannot join one batch.
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            result = jax.vmap(plain, axes)(batch, shared)
        else:
            batch = jax.tree.map(functools.partial(_with_axis, size), batch, batch_mapped)
            inner = jax.tree.leaves(batch)[0].shape[1]
            longer = merged(regroup(batch, 2, (size * inner,)), shared)
            result = regroup(longer, 1, (size, inner))
        return result, jax.tree.map(lambda _: True, result)

    @own_settings
    def aligned(batch: PyTree, shared: PyTree) -> Result:
        """`vmap` takes the mapped axis to be where `merged` left it, which is first. A loop over
        the batch leaves it second, and adding an axis brings it forward."""
        result = forms.inline(batch, shared)
        return jax.tree.map(lambda x: jnp.expand_dims(x, 0).squeeze(0), result)

    # `custom_vmap` has no reverse mode, so derivatives are taken of the plain function.
    call = jax.custom_jvp(lambda batch, shared: merged(batch, shared))
    call.defjvp(lambda primals, tangents: jax.jvp(aligned, primals, tangents))
    return call(batch, shared)


def _with_axis(size: int, leaf: Array, is_mapped: bool) -> Array:
    return leaf if is_mapped else jax.lax.broadcast(leaf, (size,))
