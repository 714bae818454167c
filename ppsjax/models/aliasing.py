"""The identifiable region. Polynomials that are integers at every sample cannot be seen, so each
signal has one set of coefficients with −1/(2·k!) ≤ u_k < 1/(2·k!).

Source: McKilliam and Clarkson, "Identifiability and aliasing in polynomial-phase signals".
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..runtime.tracing import FLOAT32_IS_WANTED, X64_REMEDY, own_settings, widen, widest_float
from .basis import binomial_to_monomial
from .numerics import horner, wrap

PHASE_TOLERANCE = 2e-3  # Cycles of rounding error beyond which coefficients do not hold a phase.


@own_settings
def reduce_coeffs(coeffs: Float[ArrayLike, "*batch terms"]) -> Float[Array, "*batch terms"]:
    """The alias of `coeffs` in the identifiable region. Apply it to a difference of
    coefficients to get an error that ignores aliasing.

    Args:
        coeffs: (..., order + 1), in cycles per sample^k.

    Returns:
        Coefficients of the same samples, each within ±1/(2·k!).

    Examples:
        >>> print(pps.reduce_coeffs([1.25, -0.75]))
        [0.25 0.25]
    """
    return _reduce(widen(coeffs))


@jax.jit
def _reduce(coeffs: Array) -> Array:
    order = coeffs.shape[-1] - 1
    integer_valued = binomial_to_monomial(order)
    terms = [coeffs[..., k, None] for k in range(order + 1)]
    for k in range(order, -1, -1):
        whole = jnp.floor(terms[k] * math.factorial(k) + 0.5)
        terms[: k + 1] = [
            term - whole * integer_valued[j, k] for j, term in enumerate(terms[: k + 1])
        ]
    return jax.lax.select_n(
        jnp.broadcast_to(jnp.arange(order + 1), coeffs.shape),
        *jnp.broadcast_arrays(*terms, coeffs)[:-1],
    )


@jax.jit
def phase_of(coeffs: Array, n: ArrayLike) -> Array:
    """Σ u_k n^k in cycles, of shape (..., len(n))."""
    return horner([coeffs[..., k, None] for k in range(coeffs.shape[-1])], n)


def mean_frequency(coeffs: Array, first: ArrayLike, last: ArrayLike) -> Array:
    """Cycles per sample between two samples, not wrapped."""
    ends = phase_of(coeffs, jnp.stack([widen(first), widen(last)], axis=-1))
    return (ends[..., 1] - ends[..., 0]) / jnp.maximum(widen(last) - first, 1)


def positive_frequency(coeffs: Array, first: ArrayLike, last: ArrayLike) -> Array:
    """Of u and −u, which give the same cosine, the one whose mean frequency is positive."""
    coeffs = reduce_coeffs(coeffs)
    negative = wrap(mean_frequency(coeffs, first, last)) < 0
    return jnp.where(negative[..., None], -coeffs, coeffs)


@own_settings
def is_outlier(
    error: Float[ArrayLike, "*batch terms"], num_samples: int, reduce: bool = True
) -> Array:
    """Whether an error in the coefficients strays half a cycle or more from the true phase
    somewhere in the record. NaN counts as an outlier. `reduce=False` counts aliases too.

    Args:
        error: Found less true coefficients, (..., order + 1).
        num_samples: The length of the record.
        reduce: Whether an alias of the truth counts as right.

    Returns:
        A flag for each record.

    Examples:
        >>> print(pps.is_outlier([[0.0, 1e-3], [0.0, 1e-2]], 100))
        [False  True]
    """
    error = reduce_coeffs(error) if reduce else widen(error)
    n = np.linspace(0, num_samples - 1, min(num_samples, 256))
    return ~(jnp.max(jnp.abs(phase_of(error, n)), axis=-1) < 0.5)


def rounding_error(coeffs: Array, num_samples: ArrayLike, dtype: type | None = None) -> Array:
    """The phase, in cycles, that rounding the coefficients can cost at the record's end."""
    reach = phase_of(jnp.abs(coeffs), widen(num_samples)[..., None])[..., 0]
    return reach * jnp.finfo(dtype or coeffs.dtype).eps / 2


def require_precision(order: int, num_samples: int) -> None:
    """For a stream, whose state the user holds: raise if x64 is off and float32 cannot hold every
    signal of this order and length."""
    worst = float(num_samples) ** order / (2 * math.factorial(order)) * 2.0**-24
    if widest_float() == np.float32 and worst > PHASE_TOLERANCE and not FLOAT32_IS_WANTED.value:
        raise ValueError(
            f"float32 cannot hold a phase of order {order} over {num_samples} samples: "
            + X64_REMEDY
        )
