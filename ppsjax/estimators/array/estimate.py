"""The entry point for a line of sensors."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...engines.batching import flat_call, in_pieces, regroup
from ...engines.compiling import compiled
from ...models.array import AbstractArray
from ...models.noise import AbstractNoise
from ..records import flatten
from ..status import Status, either, first_fault
from .inputs import array_inputs, array_records
from .maximum_likelihood import ArrayMaximumLikelihood
from .method import AbstractArrayMethod, Geometry
from .result import ArrayFit, assess


def estimate_array(
    y: ArrayLike,
    order: int,
    *,
    array: AbstractArray,
    sample_rate: ArrayLike,
    method: AbstractArrayMethod | None = None,
    noise: AbstractNoise | None = None,
    carrier: ArrayLike | None = None,
) -> ArrayFit:
    """Fit the direction and coefficients of one chirp that crosses a line of sensors.

    - `y`: shape (..., sensors, samples), complex or real. NaN marks a missing sample.
    - `sample_rate`: in Hz, if the array's speed is per second.
    - `method`: `ArrayMaximumLikelihood()` by default.
    - `carrier`: the frequency removed from baseband data. Giving it, even as 0, says that the
      signal starts within half the sample rate of it. Otherwise the alias is found from the
      spatial phase.

    The model is `ArraySignal`.
    """
    method = ArrayMaximumLikelihood() if method is None else method
    y, noise, geometry = array_inputs(y, order, method, array, sample_rate, carrier, noise)
    return _estimate(y, int(order), method, noise, geometry)


@compiled
def _estimate(
    y: Any, order: int, method: AbstractArrayMethod, noise: AbstractNoise, geometry: Geometry
) -> ArrayFit:
    batch = y.shape[:-2]
    inputs = (flatten(y, batch, y.shape[-2:]), flatten(noise, batch))
    return regroup(flat_call(functools.partial(_fit, order), inputs, (method, geometry)), 1, batch)


def _fit(
    order: int, inputs: tuple[Any, Any], settings: tuple[AbstractArrayMethod, Geometry]
) -> ArrayFit:
    (y, noise), (method, geometry) = inputs, settings
    records = array_records(y, noise, order)
    candidate = method.fit(records, order, geometry)
    judge = jax.vmap(
        functools.partial(assess, geometry=geometry, exact=method.models_exact_delays())
    )
    fit = in_pieces(lambda piece: judge(*piece), (records, candidate), 2**16 // y[0].size)
    if method.skips_missing:
        return fit
    gaps = first_fault((jnp.any(records.weights == 0, axis=(1, 2)), Status.MISSING_SAMPLES))
    return eqx.tree_at(lambda f: f.status.code, fit, either(gaps, fit.status.code))
