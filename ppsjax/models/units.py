"""Conversions at the edge, between cycles per sample^k and physical units."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..runtime.tracing import own_settings, widen
from .aliasing import phase_of
from .basis import derivative
from .checks import require_positive
from .numerics import TAU


def _hertz_per_unit(terms: int, sample_rate: ArrayLike) -> Array:
    require_positive("sample_rate", sample_rate)
    k = np.arange(terms)
    return widen(sample_rate)[..., None] ** k * np.cumprod(np.maximum(k, 1.0))


@own_settings
def to_hertz(coeffs: ArrayLike, sample_rate: ArrayLike) -> Float[Array, "*batch terms"]:
    """The phase and its derivatives at the first sample: cycles, Hz, Hz/s, Hz/s² and so on.
    Standard deviations convert the same way.

    Args:
        coeffs: (..., order + 1), in cycles per sample^k.
        sample_rate: In Hz.

    Returns:
        The derivatives, in the same shape.

    Examples:
        >>> print(pps.to_hertz([0.0, 0.1, 1e-4], 1000))
        [  0. 100. 200.]
    """
    values = widen(coeffs)
    return values * _hertz_per_unit(values.shape[-1], sample_rate)


@own_settings
def from_hertz(derivatives: ArrayLike, sample_rate: ArrayLike) -> Float[Array, "*batch terms"]:
    """Coefficients from [phase in cycles, frequency in Hz, chirp rate in Hz/s, …].

    Args:
        derivatives: (..., order + 1), at the first sample.
        sample_rate: In Hz.

    Returns:
        The coefficients, in the same shape.

    Examples:
        >>> print(pps.from_hertz([0.0, 100.0], 1000))
        [0.  0.1]
    """
    values = widen(derivatives)
    return values / _hertz_per_unit(values.shape[-1], sample_rate)


@own_settings
def from_radians(a: ArrayLike, sample_rate: ArrayLike = 1.0) -> Float[Array, "*batch terms"]:
    """Coefficients from the form exp(j Σ a_k t^k), with t in seconds.

    Args:
        a: (..., order + 1), in radians per second^k.
        sample_rate: In Hz; 1 if t counts samples.

    Returns:
        The coefficients, in the same shape.

    Examples:
        >>> print(pps.from_radians([np.pi, 200 * np.pi], 1000))
        [0.5 0.1]
    """
    require_positive("sample_rate", sample_rate)
    values = widen(a)
    return values / (TAU * widen(sample_rate)[..., None] ** np.arange(values.shape[-1]))


@own_settings
def instantaneous_frequency(
    coeffs: ArrayLike, n: ArrayLike, sample_rate: ArrayLike = 1.0
) -> Float[Array, "*batch samples"]:
    """The derivative of the phase at the indices `n`, in Hz, or cycles per sample by default.

    Args:
        coeffs: (..., order + 1), in cycles per sample^k.
        n: Sample indices, (samples,), which need not be whole.
        sample_rate: In Hz.

    Returns:
        The frequencies, (..., samples), not wrapped.

    Examples:
        >>> print(pps.instantaneous_frequency([0.0, 0.1, 1e-3], [0, 50]))
        [0.1 0.2]
    """
    require_positive("sample_rate", sample_rate)
    return phase_of(derivative(widen(coeffs)), widen(n)) * widen(sample_rate)
