"""The entry point for a line of sensors."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models.array import AbstractArray
from ...models.noise import AbstractNoise
from ...runtime.batching import each, flat_call, regroup
from ...runtime.compiling import compiled
from ...runtime.precision import in_float64
from ..arguments import flatten
from ..status import Status, either, first_fault
from .inputs import array_inputs, array_records
from .maximum_likelihood import ArrayMaximumLikelihood
from .method import WIDEST, AbstractArrayMethod, Geometry
from .result import ArrayFit, assess


@in_float64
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

    The model is `ArraySignal`.

    Args:
        y: The records, (..., sensors, samples), complex or real. NaN marks a missing sample.
        order: The degree of the phase, from 1 to 8.
        array: Where the sensors are, and the speed of the wave.
        sample_rate: In Hz, if that speed is per second.
        method: `ArrayMaximumLikelihood()` by default.
        noise: A `GaussianNoise`, estimated if left out.
        carrier: The frequency removed from baseband data, in Hz. Giving it, even as 0, says that
            the signal starts within half the sample rate of it. Otherwise the alias is found from
            the spatial phase.

    Returns:
        An `ArrayFit` with the leading axes of `y`.

    Examples:
        >>> settings = {"array": pps.UniformLinearArray(0.5, 1.0), "sample_rate": 1.0}
        >>> y = pps.ArraySignal([0.1, 0.1, 2e-3], 0.4, sensors=3, **settings)(np.arange(40))
        >>> print(round(float(pps.estimate_array(y, 2, **settings).direction), 4))
        0.4
    """
    method = ArrayMaximumLikelihood() if method is None else method
    y, noise, geometry = array_inputs(y, order, method, array, sample_rate, carrier, noise)
    return _estimate(y, int(order), method, noise, geometry)


@compiled
def _estimate(
    y: Array, order: int, method: AbstractArrayMethod, noise: AbstractNoise, geometry: Geometry
) -> ArrayFit:
    batch = y.shape[:-2]
    inputs = (flatten(y, batch, y.shape[-2:]), flatten(noise, batch))
    return regroup(flat_call(functools.partial(_fit, order), inputs, (method, geometry)), 1, batch)


def _fit(
    order: int, inputs: tuple[Array, AbstractNoise], settings: tuple[AbstractArrayMethod, Geometry]
) -> ArrayFit:
    y, noise = inputs
    method, geometry = settings
    records = array_records(y, noise, order)
    candidate = method.fit(records, order, geometry)
    judge = functools.partial(assess, geometry=geometry, exact=method.models_exact_delays())
    fit = each(judge, records, candidate, most=2**16 // y[0].size, widest=WIDEST // y[0].size)
    if method.skips_missing:
        return fit
    gaps = first_fault((jnp.any(records.weights == 0, axis=(1, 2)), Status.MISSING_SAMPLES))
    return eqx.tree_at(lambda f: f.status.code, fit, either(gaps, fit.status.code))
