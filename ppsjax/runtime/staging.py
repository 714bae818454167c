"""Direct calls that compile little: records are padded to a few lengths, and a dear stage is
compiled only when a record first needs it, for one size of group whatever the batch."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .batching import batch_size, flat_call, in_pieces, take
from .compiling import Sequel, compiled, is_direct
from .threads import cores, on_all_cores

Result = TypeVar("Result")

_SHORTEST_PADDED = 256  # Batches of shorter records seldom change their length.
_LARGEST_PADDED = 2**18  # Samples in a batch. Beyond this, padding would cost more than compiling.
_GROUP_SAMPLES = 2**16
_MOST_IN_A_GROUP = 256
_SHARE_SAMPLES = 2**16  # A call costs a tenth as much as this many,
_LARGE_SHARE_SAMPLES = 2**18  # so shares are larger if each core still gets two.
_PIECE_SAMPLES = 2**14  # What a core's own cache holds, with the stage's working arrays.
_LEAST_IN_A_PIECE = 64  # Fewer records would leave a filter's vector lanes idle.


def padded_length(length: int) -> int:
    """The next of two lengths in each octave: 384, 512, 768, 1,024 and so on."""
    power = 1 << (length - 1).bit_length()
    return 3 * power // 4 if length <= 3 * power // 4 else power


def worth_padding(shape: tuple[int, ...]) -> bool:
    """Whether records of this shape should be padded to share compiled code."""
    is_long = shape[-1] > (_SHORTEST_PADDED if len(shape) > 1 else _SHORTEST_PADDED // 2)
    return is_long and bool(np.prod(shape) <= _LARGEST_PADDED)


def from_the_host(*values: PyTree) -> bool:
    """Whether a call can be steered stage by stage. On a GPU the waits would cost too much, and
    arrays that the user has spread over devices should stay there."""
    arrays = (leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array))
    on_a_cpu = is_direct(values) and jax.default_backend() == "cpu"
    return on_a_cpu and all(len(array.devices()) == 1 for array in arrays)


def _on_the_batch(function: Callable[..., Result], batch: tuple, shared: PyTree) -> Result:
    return flat_call(lambda batch, shared: function(*batch, shared), batch, shared)


def _records_in(samples: int, batch: PyTree) -> int:
    """How many records hold at most this many samples: a power of two, so that pieces are whole."""
    length = max(leaf.size for leaf in jax.tree.leaves(batch)) // max(batch_size(batch), 1)
    return 1 << max(samples // max(length, 1), 1).bit_length() - 1


def _piece_by_piece(function: Callable[..., Result], batch: tuple, shared: PyTree) -> Result:
    """A piece goes through the whole stage while it is in the cache."""
    most = max(_records_in(_PIECE_SAMPLES, batch), _LEAST_IN_A_PIECE)
    return in_pieces(lambda piece: function(*piece, shared), batch, most)


@compiled
def _run_in_pieces(function: Callable[..., Result], batch: tuple, shared: PyTree) -> Result:
    return flat_call(functools.partial(_piece_by_piece, function), batch, shared)


_run = compiled(_on_the_batch)


def stage(
    function: Callable[..., Result], *batch: PyTree, shared: PyTree, then: Sequel = None
) -> Result:
    """`function(*batch, shared)`: compiled on its own in a direct call, and otherwise inline.

    A direct call deals a large batch out to all cores, in shares of one of two sizes.
    """
    if not from_the_host(batch, shared):
        return _piece_by_piece(function, batch, shared)
    size = batch_size(batch)
    width = _records_in(_LARGE_SHARE_SAMPLES, batch)
    if size < 2 * cores() * width:
        width = _records_in(_SHARE_SAMPLES, batch)
    if size < 2 * width:
        return jax.device_get(_run_in_pieces(function, batch, shared, then=then))

    def run_share(first: int) -> Result:
        share = take(batch, slice(first, first + width))
        if batch_size(share) < width:
            share = take(share, np.arange(width) % batch_size(share))
        return jax.device_get(_run_in_pieces(function, share, shared, then=then))

    batch = jax.device_get(batch)
    shares = on_all_cores(run_share, range(0, size, width))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *shares)


def stage_for_some(
    function: Callable[..., Result],
    data: PyTree,
    result: Result,
    wanted: jax.Array,
    *,
    shared: PyTree,
    length: int,
) -> Result:
    """`function(data, result, wanted, shared)`, which must leave `result` as it is where it is not
    `wanted`. A direct call passes it only the wanted records, in groups, on all cores."""
    if not from_the_host(data, result, wanted, shared):
        return function(data, result, wanted, shared)
    numbers = np.flatnonzero(wanted)
    if not len(numbers):
        return result
    data = jax.device_get(data)
    result = jax.tree.map(np.array, result)
    width = int(np.clip(_GROUP_SAMPLES // length, 1, _MOST_IN_A_GROUP))
    count = max(-(-len(numbers) // width), min(cores(), len(numbers)))

    def run_group(group: np.ndarray) -> None:
        members = np.resize(group, width)
        batch = (*take((data, result), members), np.arange(width) < len(group))
        revised = jax.device_get(_run(function, batch, shared))
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(revised)):
            whole[group] = part[: len(group)]

    on_all_cores(run_group, np.array_split(numbers, count))
    return result


def revise_on_the_host(
    function: Callable[[PyTree, Result], Result], data: PyTree, result: Result, wanted: jax.Array
) -> Result:
    """`escalation.revise` for a direct call, where the function is made of compiled ones."""
    numbers = np.flatnonzero(wanted)
    if not len(numbers):
        return result
    revised = each_on_the_host(lambda one: function(*one), take((data, result), numbers))
    result = jax.tree.map(np.array, result)
    for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(revised)):
        whole[numbers] = part
    return result


def each_on_the_host(function: Callable[[PyTree], Result], batch: PyTree) -> Result:
    """A compiled function of one record, called on each, on all cores."""
    batch = jax.device_get(batch)
    results = on_all_cores(
        lambda k: jax.device_get(function(take(batch, k))), range(batch_size(batch))
    )
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
