"""The entry point for an array of sensors."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models.array import AbstractArray
from ...models.noise import AbstractNoise
from ...runtime.batching import each
from ...runtime.compiling import compiled
from ...runtime.devices import for_any_device
from ...runtime.precision import in_float64
from ...runtime.staging import Cost, at_hand, revised
from ..arguments import as_band
from ..calling import call_staged, for_each_record
from ..status import Status, either, first_fault
from .inputs import array_inputs, array_records
from .maximum_likelihood import ArrayMaximumLikelihood
from .method import START_GROWTH, AbstractArrayMethod, Geometry
from .pulse import PULSE_GROWTH, fit_pulses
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
    band: ArrayLike | tuple[float, float] | None = None,
    float32: bool = False,
) -> ArrayFit:
    """Fit the direction and coefficients of one chirp that crosses an array of sensors.

    The model is `ArraySignal`. The default method also finds, where the data ask for them, the
    pulse's envelope and extent, each sensor's gain and offset, and the direct path among echoes.

    Args:
        y: The records, (..., sensors, samples), complex or real. NaN marks a missing sample.
        order: The degree of the phase, from 1 to 8.
        array: Where the sensors are, and the speed of the wave.
        sample_rate: In Hz, if that speed is per second.
        method: `ArrayMaximumLikelihood()` by default.
        noise: A `GaussianNoise`, estimated if left out.
        carrier: The frequency removed from baseband data, in Hz. Giving it, even as 0, says that
            the signal starts within half the sample rate of it. Otherwise the alias is found from
            the spatial phase on a line, and the pulse is taken to be in the band on other arrays.
        band: (low, high) in cycles per sample. The default method then looks only there.
        float32: As for `estimate`. Pulses are still fitted in 64 bits.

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
    order, batch = int(order), y.shape[:-2]
    is_default = isinstance(method, ArrayMaximumLikelihood)
    is_plain = not is_default or method.plain  # type: ignore[attr-defined]
    band = as_band(band, not jnp.iscomplexobj(y))
    if band is not None and is_plain:
        raise ValueError("only the default method takes a band, and not if it is plain")
    inputs, request = (y, for_each_record(noise, batch)), (order, method, geometry, band, is_plain)
    cost = Cost() if geometry.is_line else Cost(1, PULSE_GROWTH)
    return call_staged(_fit_in_stages, inputs, request, batch, cost)


def _fit_in_stages(inputs: tuple[Array, AbstractNoise], request: tuple) -> ArrayFit:
    """A flat batch: under the paper's model, and as a pulse wherever that does not suffice."""
    order, method, geometry, band, is_plain = request

    def as_pulses(inputs: tuple[Array, AbstractNoise], plain: ArrayFit | None) -> ArrayFit:
        return fit_pulses(*inputs, plain, order, geometry, band, is_plain)

    if not geometry.is_line:
        return as_pulses(inputs, None)
    fit, is_adequate = _fit_plainly(inputs, order, method, geometry)
    if is_plain:
        return fit
    return revised(as_pulses, inputs, fit, ~at_hand(is_adequate) | (band is not None), PULSE_GROWTH)


@compiled
def _fit_plainly(
    inputs: tuple[Array, AbstractNoise], order: int, method: AbstractArrayMethod, geometry: Geometry
) -> tuple[ArrayFit, Array]:
    """Under the paper's model, and for which records that suffices."""
    return for_any_device(functools.partial(_fit, order, method, geometry), inputs)


def _fit(
    order: int, method: AbstractArrayMethod, geometry: Geometry, inputs: tuple[Array, AbstractNoise]
) -> tuple[ArrayFit, Array]:
    y, noise = inputs
    records = array_records(y, noise, order)
    candidate = method.fit(records, order, geometry)
    judge = functools.partial(assess, geometry=geometry, exact=method.models_exact_delays())
    fit, is_adequate = each(judge, records, candidate, most=2**16 // y[0].size, growth=START_GROWTH)
    if method.skips_missing:
        return fit, is_adequate
    gaps = first_fault((jnp.any(records.weights == 0, axis=(1, 2)), Status.MISSING_SAMPLES))
    return eqx.tree_at(lambda f: f.status.code, fit, either(gaps, fit.status.code)), is_adequate
