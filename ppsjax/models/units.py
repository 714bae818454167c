"""Conversions at the edge, between cycles per sample^k and physical units."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .aliasing import phase_of
from .basis import derivative
from .checks import require_positive
from .numerics import TAU, own_settings, widen


def _hertz_per_unit(terms: int, sample_rate: ArrayLike) -> Array:
    require_positive("sample_rate", sample_rate)
    k = np.arange(terms)
    return widen(sample_rate)[..., None] ** k * np.cumprod(np.maximum(k, 1.0))


@own_settings
def to_hertz(coeffs: ArrayLike, sample_rate: ArrayLike) -> Float[Array, "*batch terms"]:
    """The phase and its derivatives at the first sample: cycles, Hz, Hz/s, Hz/s² and so on.
    Standard deviations convert the same way."""
    values = widen(coeffs)
    return values * _hertz_per_unit(values.shape[-1], sample_rate)


@own_settings
def from_hertz(derivatives: ArrayLike, sample_rate: ArrayLike) -> Float[Array, "*batch terms"]:
    """Coefficients from [phase in cycles, frequency in Hz, chirp rate in Hz/s, …]."""
    values = widen(derivatives)
    return values / _hertz_per_unit(values.shape[-1], sample_rate)


@own_settings
def from_radians(a: ArrayLike, sample_rate: ArrayLike = 1.0) -> Float[Array, "*batch terms"]:
    """Coefficients from the form exp(j Σ a_k t^k), with t in seconds."""
    require_positive("sample_rate", sample_rate)
    values = widen(a)
    return values / (TAU * widen(sample_rate)[..., None] ** np.arange(values.shape[-1]))


@own_settings
def instantaneous_frequency(
    coeffs: ArrayLike, n: ArrayLike, sample_rate: ArrayLike = 1.0
) -> Float[Array, "*batch samples"]:
    """The derivative of the phase at the indices `n`, in Hz, or cycles per sample by default."""
    require_positive("sample_rate", sample_rate)
    return phase_of(derivative(widen(coeffs)), widen(n)) * widen(sample_rate)
