"""Costly work inside a program, done only for the records that need it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from .batching import batch_size, choose, flat_call, in_pieces, join, split, take, width_for
from .devices import for_any_device

Result = TypeVar("Result")
Flags = Bool[Array, " batch"]

_SKIPPED_TOGETHER = 64  # Passing over records one at a time costs a sixth of a plain fit.
_ANSWER = "ppsjax_answer"
_recomputed_from_answers = functools.partial(
    jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(_ANSWER)
)


class _Progress(NamedTuple):
    stage: Array
    result: PyTree
    pending: Flags


def _places(wanted: Flags) -> Array:
    """Each record's place in a queue that has the wanted ones first."""
    ahead = jnp.cumsum(wanted, dtype=jnp.int32)
    behind = jnp.arange(len(wanted), dtype=jnp.int32) - ahead
    return jnp.where(wanted, ahead - 1, ahead[-1] + behind)


def _queue(places: Array) -> Array:
    """The record at each place."""
    return jnp.zeros_like(places).at[places].set(jnp.arange(len(places), dtype=jnp.int32))


def escalate(
    attempt: Callable[[Array, PyTree, Result], tuple[Result, Flags]],
    stages: int,
    data: PyTree,
    result: Result,
    pending: Flags,
    most: int,
    growth: float,
    first: Array | int = 0,
) -> tuple[Result, Flags]:
    """Try stage after stage on the records that are still `pending`, each from its `first` stage.

    `attempt(stage, data, result)` takes a group of records, sized as in `batching.width_for`. It
    returns a new result and which records it settled, and closes over no traced value. Returns the
    result and what is still pending, which have no derivative.
    """

    def run(given: tuple[PyTree, Result, Flags, Array]) -> tuple[Result, Flags]:
        data, result, pending, first = given
        size = len(pending)
        width = min(width_for(data, most, growth), size)

        def one_stage(progress: _Progress) -> _Progress:
            due = progress.pending & (progress.stage >= first)
            queue, count = _queue(_places(due)), jnp.sum(due, dtype=jnp.int32)

            def one_group(number: Array, progress: _Progress) -> _Progress:
                places = number * width + jnp.arange(width)
                members = queue[jnp.minimum(places, count - 1)]  # The last fills its group.
                new, settled = attempt(progress.stage, *take((data, progress.result), members))

                def store(old: Array, part: Array) -> Array:
                    return old.at[jnp.where(places < count, members, size)].set(part, mode="drop")

                result = jax.tree.map(store, progress.result, new)
                return _Progress(progress.stage, result, store(progress.pending, ~settled))

            def all_at_once(_: Array, progress: _Progress) -> _Progress:
                new, settled = attempt(progress.stage, data, progress.result)
                result = choose(due, new, progress.result)
                return _Progress(progress.stage, result, progress.pending & ~(due & settled))

            groups = (count + width - 1) // width
            progress = jax.lax.fori_loop(
                0, groups, one_group if width < size else all_at_once, progress
            )
            return progress._replace(stage=progress.stage + 1)

        def unfinished(progress: _Progress) -> Array:
            return (progress.stage < stages) & jnp.any(progress.pending)

        last = jax.lax.while_loop(unfinished, one_stage, _Progress(jnp.int32(0), result, pending))
        return last.result, last.pending

    given = (data, result, pending, jnp.broadcast_to(first, pending.shape))
    return flat_call(lambda x, _: for_any_device(run, x), jax.lax.stop_gradient(given), None)


def as_answer(found: Result) -> Result:
    """What a search found, with no derivative. Reverse mode through `revise` keeps only such
    answers, each as one array, and works out the rest again."""
    packed, unpacked = ravel_pytree(jax.lax.stop_gradient(found))
    return unpacked(checkpoint_name(packed, _ANSWER))


def revise(
    function: Callable[[PyTree, Result], Result],
    data: PyTree,
    result: Result,
    wanted: Flags,
    growth: float,
) -> Result:
    """`function(data, result)` where it is `wanted`, and `result` elsewhere. It is given one record
    at a time on a CPU, and otherwise a group. Unlike `escalate`, this is differentiable."""

    def skipping(work: Callable[[tuple], Result]) -> Callable[[tuple], Result]:
        return lambda group: jax.lax.cond(_any(group[2]), work, lambda group: group[1], group)

    @_recomputed_from_answers
    @skipping
    def one_group(group: tuple[PyTree, Result, Flags]) -> Result:
        return function(*group[:2])

    def one_piece(piece: tuple[PyTree, Result, Flags]) -> Result:
        size, width = batch_size(piece), width_for(piece, 1, growth)
        _, result, wanted = piece
        if 1 < width < size:  # Put the wanted records together, so that they fill few groups.
            places = _places(wanted)
            groups = split(_reordered(piece, _queue(places)), width)
            revised = _reordered(join(jax.lax.map(one_group, groups), size), places)
        else:
            revised = in_pieces(one_group, piece, 1, growth)
        return choose(wanted, revised, result)

    is_long = len(wanted) > _SKIPPED_TOGETHER
    work = skipping(one_piece) if is_long else one_piece
    return in_pieces(work, (data, result, wanted), _SKIPPED_TOGETHER)


@jax.custom_batching.custom_vmap
def _any(flags: Array) -> Array:
    """Whether any is set, along the axes of `vmap` too. So a branch on it stays a branch."""
    return jnp.any(flags)


_any.def_vmap(lambda size, mapped, flags: (_any(flags), False))


def _reordered(tree: PyTree, order: Array) -> PyTree:
    """`take`. Its derivative is a scatter, which a GPU does serially for complex128."""

    def reorder(x: Array) -> Array:
        return jax.lax.complex(x.real[order], x.imag[order]) if jnp.iscomplexobj(x) else x[order]

    return jax.tree.map(reorder, tree)
