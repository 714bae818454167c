"""How a batch is laid over a device: a CPU wants cache-sized pieces, a GPU one wide batch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, Bool, PyTree

from ..models.numerics import own_settings

CPU_TAKES_WIDE_FORM = False  # Lets tests and benchmarks run a GPU's form on a CPU.


def by_platform(narrow: Callable[..., Any], wide: Callable[..., Any], *args: Any) -> Any:
    """`narrow(*args)` when compiled for a CPU, and `wide(*args)` for anything else."""
    return jax.lax.platform_dependent(
        *args, cpu=wide if CPU_TAKES_WIDE_FORM else narrow, default=wide
    )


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
    count = -(-size // max(most, 1))
    count = next((c for c in range(count, 2 * count) if size % c == 0), count)  # Spare padding.
    width = -(-size // count)

    def narrow(batch: PyTree) -> PyTree:
        if count * width > size:
            batch = take(batch, jnp.minimum(jnp.arange(count * width), size - 1))
        pieces = regroup(batch, 1, (count, width))
        loops = [
            jax.lax.map(lambda k: function(take(pieces, k)), numbers)
            for numbers in np.array_split(np.arange(count, dtype=np.uint32), min(streams, count))
        ]
        pieces = jax.tree.map(lambda *parts: jnp.concatenate(parts), *loops)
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
    `widths[0]` records at a time on a CPU and `widths[1]` elsewhere. It must close over no traced
    value. Not differentiable.
    """

    def run(width: int, data: PyTree, result: PyTree, pending: Array) -> PyTree:
        size = len(pending)

        def step(state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            result, next_stage = state
            stage = jnp.min(next_stage)
            # Spare places repeat a record that is due, and are dropped when results are stored.
            due, index = take(
                jax.lax.top_k((next_stage == stage)[None].astype(jnp.float32), width), 0
            )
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
        narrow, wide = (functools.partial(run, max(1, min(w, batch_size(batch)))) for w in widths)
        leaves, structure = jax.tree.flatten(batch)
        shapes = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(batch[1]))

        @own_settings
        def form(narrowed: bool, *leaves: Array) -> list[Array]:
            return jax.tree.leaves(
                (narrow if narrowed else wide)(*jax.tree.unflatten(structure, leaves))
            )

        return jax.tree.unflatten(
            jax.tree.structure(batch[1]), _late.bind(*leaves, form=form, shapes=shapes)
        )

    return flat_call(dispatch, jax.lax.stop_gradient((data, result, pending)), None)


# `by_platform` traces both forms, which for a whole search takes seconds. This primitive traces
# only the one that is being lowered. `flat_call` keeps `vmap` away from it.
_late = Primitive("ppsjax_escalate")
_late.multiple_results = True
_late.def_abstract_eval(lambda *_, form, shapes: shapes)
_late.def_impl(lambda *leaves, form, shapes: form(jax.default_backend() == "cpu", *leaves))
mlir.register_lowering(
    _late, mlir.lower_fun(lambda *x, form, shapes: form(not CPU_TAKES_WIDE_FORM, *x)), "cpu"
)
mlir.register_lowering(_late, mlir.lower_fun(lambda *x, form, shapes: form(False, *x)))
