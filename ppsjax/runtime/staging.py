"""A direct call, steered from the host on every device.

The batch is taken in shares. Each goes through the method's stages, which are separate programs,
and only the records that need a costly stage enter it. So that stage is compiled when a record
first needs it, and for a size of group that does not depend on the batch. Inside `jit`, `vmap` or
`grad` the same stages are traced into one program.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .batching import GROWTH, batch_size, in_pieces, take, width_for
from .compiling import Sequel, TooLarge, compiled
from .devices import power_of_two, room
from .escalation import Flags, revise
from .scanning import LANES
from .threads import side_by_side, workers
from .tracing import is_direct

Result = TypeVar("Result")

_PIECE_SAMPLES = 2**14  # What a core's own cache holds, with a stage's working arrays.
_GROUP_STEP = 32  # An accelerator's groups have 1, 32, 1,024 … records, since each size compiles.


class Cost(NamedTuple):
    """What a method asks of a device."""

    samples: int = 2**18  # In one of a CPU's shares. A call costs as much as 6,000 samples do.
    growth: float = GROWTH  # Its working memory, over that of its samples.


@dataclasses.dataclass
class Limit:
    """The most records at a time. It falls when they do not fit in the device's memory."""

    width: int


def within_memory(work: Callable[[int], Result], limit: Limit) -> Result:
    """`work(limit.width)`, tried again with fewer records until the device has room for them."""
    while True:
        width = limit.width
        try:
            return jax.block_until_ready(work(width))
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if width == 1 or not (isinstance(error, MemoryError) or _is_out_of_memory(error)):
                raise
            excess = error.needed / max(error.free, 1) if isinstance(error, TooLarge) else 2
            parts = 2 ** math.ceil(math.log2(excess))
            limit.width = min(limit.width, -(-width // parts))


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def at_hand(tree: PyTree) -> PyTree:
    """A CPU's arrays as NumPy's, which share their memory and are indexed with no compiling."""
    return tree if room() or not is_direct() else jax.device_get(tree)


def joined(parts: list[Result], size: int) -> Result:
    """The first `size` records of several batches."""

    def concatenated(*leaves: Any) -> Any:
        last = leaves[-1][: size - sum(map(len, leaves[:-1]))]
        return last.__array_namespace__().concat([*leaves[:-1], last])

    is_whole = len(parts) == 1 and batch_size(parts[0]) == size
    return parts[0] if is_whole else jax.tree.map(concatenated, *at_hand(parts))


def records_in(samples: int, batch: PyTree) -> int:
    """How many records hold at most this many samples: a power of two, so that pieces are whole."""
    length = max(leaf.size for leaf in jax.tree.leaves(batch)) // batch_size(batch)
    return power_of_two(samples // length)


def in_shares(function: Callable[[PyTree], Result], batch: PyTree, cost: Cost) -> Result:
    """`function(batch)`, where a record of zeros is harmless. A large batch is taken in shares of
    one of two sizes, which other batches have too."""
    size = batch_size(batch)
    width = power_of_two(width_for(batch, records_in(cost.samples, batch), cost.growth))
    if size * min(workers(), 2) <= width:
        width = size
    elif size < 2 * max(workers(), 2) * width:
        width = max(width // 4, 1)

    def run(width: int) -> Result:
        if width == size:
            return function(batch)
        records = at_hand(batch)

        def run_share(first: int) -> Result:
            share = take(records, slice(first, first + width))
            return jax.block_until_ready(function(jax.tree.map(lambda x: _filled(width, x), share)))

        return joined(side_by_side(run_share, range(0, size, width)), size)

    return within_memory(run, Limit(width))


def _filled(size: int, x: Any) -> Any:
    spare = [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)
    return x if len(x) == size else x.__array_namespace__().pad(x, spare)


@compiled
def _stage(function: Callable[..., Result], batch: tuple, shared: PyTree) -> Result:
    most = max(records_in(_PIECE_SAMPLES, batch), LANES)
    return in_pieces(lambda piece: function(*piece, shared), batch, most)


def stage(
    function: Callable[..., Result], *batch: PyTree, shared: PyTree, then: Sequel = None
) -> Result:
    """`function(*batch, shared)`. A piece goes through the whole stage while it is in the cache."""
    return _stage(function, batch, shared, then=then)


def for_some(
    function: Callable[[PyTree, Result, Any], Result],
    data: PyTree,
    result: Result,
    wanted: Flags,
    most: int,
    growth: float = GROWTH,
) -> Result:
    """In a direct call, `function(data, result, wanted)` on groups of the wanted records alone. A
    CPU's groups have room for the `most` records, and spare places in them are not wanted."""
    numbers = np.flatnonzero(jax.device_get(wanted))
    if not len(numbers):
        return result
    data, result = at_hand(data), jax.tree.map(np.array, result)
    enough = _GROUP_STEP ** math.ceil(math.log(len(numbers), _GROUP_STEP))
    width = min(width_for(data, most, growth), enough if room() else most)

    def run_group(width: int, group: np.ndarray) -> Result:
        members, is_wanted = np.resize(group, width), np.arange(width) < len(group)
        revised = function(*take((data, result), members), is_wanted)
        return take(jax.device_get(revised), slice(len(group)))

    def run(width: int) -> list[Result]:
        count = max(-(-len(numbers) // width), min(workers(), len(numbers)))
        return side_by_side(functools.partial(run_group, width), np.array_split(numbers, count))

    revised = joined(within_memory(run, Limit(width)), len(numbers))
    for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(revised)):
        whole[numbers] = part
    return result


def revised(
    function: Callable[[PyTree, Result], Result],
    data: PyTree,
    result: Result,
    wanted: Flags,
    growth: float,
) -> Result:
    """`escalation.revise`, steered from the host in a direct call."""
    if not is_direct():
        return revise(function, data, result, wanted, growth)
    return for_some(lambda data, result, _: function(data, result), data, result, wanted, 1, growth)
