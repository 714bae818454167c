"""From arguments with any batch axes to a function of one flat batch, and back."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..runtime.batching import flat_call, regroup
from ..runtime.compiling import compiled
from ..runtime.devices import default_device, pinned_device
from ..runtime.staging import Cost, at_hand, in_shares
from ..runtime.tracing import is_direct, is_spread
from .records import Inputs

Result = TypeVar("Result")

_USUAL = Cost()
_SHORTEST_PADDED = 256  # Batches of shorter records seldom change their length.
_LARGEST_PADDED = 2**18  # Samples in a batch. Beyond this, padding would cost more than compiling.
_MOST_WASTED = 2**15  # Samples of padding that cost far less than a compile does.


def call_staged(
    function: Callable[[PyTree, PyTree], Result],
    inputs: PyTree,
    shared: PyTree,
    batch: tuple[int, ...],
    cost: Cost = _USUAL,
) -> Result:
    """`function(inputs, shared)` on a flat batch, where the function is made of stages. Each leaf
    of the `inputs` starts with the `batch` axes. A direct call runs the stages one by one."""
    if not is_direct() or is_spread(inputs):  # Arrays stay on the devices that the user chose.
        return _as_one_program(function, inputs, shared, len(batch))
    pinned = pinned_device(inputs)
    with jax.default_device(pinned or default_device()):
        flat = inputs if len(batch) == 1 else regroup(at_hand(inputs), len(batch), (-1,))
        result = in_shares(lambda share: function(share, shared), flat, cost)
        result = result if len(batch) == 1 else regroup(at_hand(result), 1, batch)
        is_on_the_host = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(result))
        return jax.device_put(result, pinned) if is_on_the_host else result


@compiled
def _as_one_program(
    function: Callable[[PyTree, PyTree], Result], inputs: PyTree, shared: PyTree, axes: int
) -> Result:
    batch = jax.tree.leaves(inputs)[0].shape[:axes]
    return regroup(flat_call(function, regroup(inputs, axes, (-1,)), shared), 1, batch)


def for_each_record(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """Every leaf broadcast to `shape`. In a direct call NumPy does that with no copy."""
    library = np if is_direct() else jax.numpy
    return jax.tree.map(
        lambda x: x if np.shape(x) == shape else library.broadcast_to(x, shape), tree
    )


def call_on_records(
    function: Callable[[Inputs, PyTree], Result],
    inputs: Inputs,
    shared: PyTree,
    cost: Cost = _USUAL,
) -> Result:
    """`call_staged` for records of one channel."""
    return call_staged(function, spread_over(inputs), shared, inputs.samples.shape[:-1], cost)


def spread_over(inputs: Inputs) -> Inputs:
    """With a noise, an amplitude and weights for each record."""
    shape = inputs.samples.shape
    noise, amplitude = for_each_record((inputs.noise, inputs.amplitude), shape[:-1])
    return Inputs(inputs.samples, noise, amplitude, for_each_record(inputs.weights, shape))


def near_length(length: int) -> int:
    """The next of two lengths in each octave: 384, 512, 768, 1,024 and so on."""
    power = 1 << (length - 1).bit_length()
    return 3 * power // 4 if length <= 3 * power // 4 else power


def far_length(length: int) -> int:
    """The next of one length in two octaves: 128, 512, 2,048 and so on. These are the lengths at
    which the spectrograms change their windows, so padding to them changes no window."""
    return 2 * 4 ** math.ceil(math.log2(length / 2) / 2)


def padded(inputs: Inputs, goes_far: bool = True) -> tuple[Inputs, np.ndarray | None]:
    """For a small direct call, the records padded with missing samples to a length that others
    share, and their true length. The fewer the records, the fewer such lengths."""
    *batch, length = shape = inputs.samples.shape
    records = math.prod(batch)
    is_long = length > (_SHORTEST_PADDED if records > 1 else _SHORTEST_PADDED // 2)
    if not (is_direct() and is_long and records * length <= _LARGEST_PADDED):
        return inputs, None
    is_cheap = records * (far_length(length) - length) <= _MOST_WASTED
    size = far_length(length) if goes_far and is_cheap else near_length(length)
    widths = [(0, 0)] * len(batch) + [(0, size - length)]
    samples, weights = np.asarray(inputs.samples), inputs.weights
    samples = samples.astype(np.result_type(samples.dtype, np.float32))
    inputs = inputs._replace(
        samples=np.pad(samples, widths, constant_values=np.nan),
        weights=None if weights is None else np.pad(np.broadcast_to(weights, shape), widths),
    )
    return inputs, np.asarray(length)
