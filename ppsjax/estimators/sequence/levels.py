"""The signal and noise levels of a scan, estimated where the user gave none."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy.special import i0e, i1e

from ...models.numerics import abs2, horner, magnitude
from ...models.sums import total
from .evidence import Scans
from .snr import JUDGED_SAMPLES, noise_share

_KNEE = 4.0


def _incoherence(t: Any) -> Any:
    """(1 + 2x)·(1 − I₁(x)/I₀(x)), where t takes x from 0 to ∞ as it goes from −1 to 1."""
    x = _KNEE * (1 + t) / (1 - t)
    return (1 + 2 * x) * (1 - i1e(x) / i0e(x))


# A polynomial vectorises, where the Bessel functions would take nine tenths of a Viterbi search.
_INCOHERENCE = chebyshev.cheb2poly(chebyshev.chebinterpolate(_incoherence, 18)).tolist()


def _mean(values: Array, weights: Array) -> Float[Array, "batch 1"]:
    return (total(weights * values) / total(weights))[:, None]


def _rice_variance(z: Array, amplitude: Array, weights: Array) -> Array:
    """The noise variance from |z| alone. The likeliest is the fixed point of expectation-
    maximisation, which Newton's method reaches in two steps."""
    size, level = magnitude(z), jnp.abs(amplitude)
    along = _mean((size - level) ** 2, weights) + jnp.finfo(size.dtype).eps ** 2

    def across(variance: Array) -> Array:
        """The power of the noise that the magnitudes do not show, were this its variance."""
        x = 2 * size * level / variance
        share = x / (1 + 2 * x) * horner(_INCOHERENCE, (x - _KNEE) / (x + _KNEE))
        return variance * _mean(share, weights)

    def newton(variance: Array, _: None) -> tuple[Array, None]:
        hidden, slope = jax.jvp(across, (variance,), (jnp.ones_like(variance),))
        return variance + (along + hidden - variance) / (1 - slope), None

    return jax.lax.scan(newton, 2 * along, length=2)[0]


def with_levels(
    z: Array, weights: Array, amplitude: Array | None, variance: Array | None, step_variance: Array
) -> tuple[Scans, Array]:
    """The scans, and whether each has more power than noise alone would give it."""
    whole, count = _mean(abs2(z), weights), jnp.sum(weights > 0, axis=-1, keepdims=True)
    if variance is None and amplitude is not None:
        variance = _rice_variance(z, amplitude, weights)
    elif variance is None:
        variance = whole * noise_share(z * jax.lax.rsqrt(whole), weights, step_variance)
        count = jnp.minimum(count, JUDGED_SAMPLES)
    power = (
        jnp.maximum(whole - variance, whole / 100)
        if amplitude is None
        else _mean(amplitude**2, weights)
    )
    heard = (whole / variance - 1) * jnp.sqrt(count) > 3
    return Scans(z, weights, amplitude, power, variance), heard[:, 0]
