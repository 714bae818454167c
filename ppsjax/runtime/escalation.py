"""Dear work, done only for the records that need it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .batching import batch_size, choose, flat_call, in_pieces, regroup, take
from .platforms import by_platform

Result = TypeVar("Result")
Flags = Bool[Array, " batch"]

_SKIPPED_TOGETHER = 64  # Passing over records one at a time costs a sixth of a plain fit.


class Widths(NamedTuple):
    """How many records to take at a time."""

    cpu: int
    elsewhere: int


class _Progress(NamedTuple):
    stage: Array
    result: PyTree
    pending: Flags


def _queue(pending: Flags, width: int) -> Array:
    """The numbers of the pending records, in groups of `width`. Spare places are out of range."""
    size = len(pending)
    groups = -(-size // width)
    places = jnp.where(pending, jnp.cumsum(pending, dtype=jnp.int32) - 1, groups * width)
    spare = jnp.full(groups * width, size, jnp.int32)
    return spare.at[places].set(jnp.arange(size, dtype=jnp.int32), mode="drop").reshape(-1, width)


def _members(group: Array, size: int) -> Array:
    """A group's records. Spare places repeat the first, and are dropped when results are stored."""
    return jnp.where(group < size, group, group[0])


def _by_width(run: Callable[..., Result], widths: Widths, *batch: PyTree) -> Result:
    narrow, wide = (functools.partial(run, max(1, min(w, batch_size(batch)))) for w in widths)
    return by_platform(narrow, wide, *batch)


def escalate(
    attempt: Callable[[Array, PyTree, Result], tuple[Result, Flags]],
    stages: int,
    data: PyTree,
    result: Result,
    pending: Flags,
    widths: Widths,
    first: Array | int = 0,
) -> tuple[Result, Flags]:
    """Try stage after stage on the records that are still `pending`, each from its `first` stage.

    `attempt(stage, data, result)` returns a new result and which records it settled. It must close
    over no traced value. Returns the result and what is still pending. Not differentiable.
    """

    def run(
        width: int, data: PyTree, result: Result, pending: Flags, first: Array
    ) -> tuple[Result, Flags]:
        def one_stage(progress: _Progress) -> _Progress:
            due = progress.pending & (progress.stage >= first)
            queue = _queue(due, width)

            def one_group(number: Array, progress: _Progress) -> _Progress:
                group = queue[number]
                members = _members(group, len(pending))
                new, settled = attempt(progress.stage, *take((data, progress.result), members))

                def store(old: Array, part: Array) -> Array:
                    return old.at[group].set(part, mode="drop")

                result = jax.tree.map(store, progress.result, new)
                return _Progress(progress.stage, result, store(progress.pending, ~settled))

            groups = (jnp.sum(due, dtype=jnp.int32) + width - 1) // width
            progress = jax.lax.fori_loop(0, groups, one_group, progress)
            return progress._replace(stage=progress.stage + 1)

        def unfinished(progress: _Progress) -> Array:
            return (progress.stage < stages) & jnp.any(progress.pending)

        last = jax.lax.while_loop(unfinished, one_stage, _Progress(jnp.int32(0), result, pending))
        return last.result, last.pending

    fixed = jax.lax.stop_gradient((data, result, pending, jnp.broadcast_to(first, pending.shape)))
    return flat_call(lambda batch, _: _by_width(run, widths, *batch), fixed, None)


def revise(
    function: Callable[[PyTree, Result], Result],
    data: PyTree,
    result: Result,
    wanted: Flags,
    widths: Widths,
) -> Result:
    """`function(data, result)` of one record where it is `wanted`, and `result` elsewhere.

    Unlike `escalate` it is differentiable. At a width of one, the function's own branches and
    loops stay branches and loops, so each record takes only the steps that it needs.
    """

    def run(width: int, data: PyTree, result: Result, wanted: Flags) -> Result:
        if width == 1:

            def one(record: tuple[PyTree, Result, Array]) -> Result:
                data, result, wanted = record
                return jax.lax.cond(wanted, function, lambda _, result: result, data, result)

            def some(group: tuple[PyTree, Result, Array]) -> Result:
                each = functools.partial(jax.lax.map, one)
                return jax.lax.cond(jnp.any(group[2]), each, lambda group: group[1], group)

            if len(wanted) <= _SKIPPED_TOGETHER:
                return jax.lax.map(one, (data, result, wanted))
            return in_pieces(some, (data, result, wanted), _SKIPPED_TOGETHER)

        def one_group(group: Array) -> Result:
            members = take((data, result), jnp.minimum(_members(group, size), size - 1))
            return jax.lax.cond(group[0] < size, jax.vmap(function), lambda _, r: r, *members)

        size = len(wanted)
        revised = regroup(jax.lax.map(one_group, _queue(wanted, width)), 2, (-1,))
        return choose(wanted, take(revised, jnp.maximum(jnp.cumsum(wanted) - 1, 0)), result)

    return _by_width(run, widths, data, result, wanted)
