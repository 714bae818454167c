"""From arguments with any batch axes to a function of one flat batch, and back."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..runtime.batching import flat_call, regroup
from ..runtime.compiling import compiled, is_direct
from ..runtime.staging import from_the_host, padded_length, worth_padding
from .arguments import flatten
from .records import Inputs

Result = TypeVar("Result")


def _flat(inputs: Inputs, flatten: Callable[..., PyTree]) -> Inputs:
    *batch, length = inputs.samples.shape
    samples, weights = flatten((inputs.samples, inputs.weights), tuple(batch), (length,))
    noise, amplitude = flatten((inputs.noise, inputs.amplitude), tuple(batch), ())
    return Inputs(samples, noise, amplitude, weights)


@compiled
def _call_flat(
    function: Callable[[Inputs, PyTree], Result], inputs: Inputs, shared: PyTree
) -> Result:
    return regroup(
        flat_call(function, _flat(inputs, flatten), shared), 1, inputs.samples.shape[:-1]
    )


def call_staged(
    function: Callable[[Inputs, PyTree], Result], inputs: Inputs, shared: PyTree
) -> Result:
    """`function(inputs, shared)`, where the function is made of `staging.stage`s. A direct call
    runs them one by one."""
    if not from_the_host(inputs, shared):
        return _call_flat(function, inputs, shared)
    result = function(_flat(inputs, flatten_on_host), shared)
    return jax.device_put(regroup(result, 1, inputs.samples.shape[:-1]))


def flatten_on_host(tree: PyTree, batch: tuple[int, ...], record: tuple[int, ...]) -> PyTree:
    """`arguments.flatten`, in NumPy."""
    size = math.prod(batch)
    return jax.tree.map(lambda x: np.broadcast_to(x, batch + record).reshape(size, *record), tree)


def padded(inputs: Inputs) -> tuple[Inputs, np.ndarray | None]:
    """For a small direct call, the records padded with missing samples to a length that others
    share, and their true length."""
    shape = inputs.samples.shape
    if not (is_direct(inputs) and worth_padding(shape)):
        return inputs, None
    if padded_length(shape[-1]) > shape[-1]:
        widths = [(0, 0)] * (len(shape) - 1) + [(0, padded_length(shape[-1]) - shape[-1])]
        samples = np.asarray(inputs.samples)
        samples = samples.astype(np.result_type(samples.dtype, np.float32))
        weights = inputs.weights
        inputs = inputs._replace(
            samples=np.pad(samples, widths, constant_values=np.nan),
            weights=None if weights is None else np.pad(np.broadcast_to(weights, shape), widths),
        )
    return inputs, np.asarray(shape[-1])
