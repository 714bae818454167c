"""Bases of polynomials on the samples 0 … N−1. Monomials give Hilbert matrices, so fits are
solved in the discrete orthonormal (Gram) basis and converted afterwards."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.polynomial import Legendre, Polynomial

_LONGEST_CONSTANT = 4096  # Longer bases are computed on the device, not embedded in the program.


def _gram(order: int, length: int, n: Any) -> list[Any]:
    """The Gram polynomials of unit mean square at `n`, by their three-term recurrence."""
    x = n - (length - 1) / 2
    link = [k * math.sqrt((length**2 - k**2) / (16 * k**2 - 4)) for k in range(1, order + 1)]
    terms = [0 * x + 1]
    for k in range(order):
        terms.append((x * terms[k] - (link[k - 1] * terms[k - 1] if k else 0)) / link[k])
    return terms


def orthonormal_on_host(order: int, length: int) -> np.ndarray:
    """The (length, order + 1) matrix B of Gram polynomials: BᵀB = length · I."""
    return np.stack(_gram(order, length, np.arange(length, dtype=float)), axis=-1)


def orthonormal(order: int, length: int) -> Array | np.ndarray:
    """`orthonormal_on_host`, unless it is too long for a constant."""
    if length <= _LONGEST_CONSTANT:
        return orthonormal_on_host(order, length)
    return jnp.stack(_gram(order, length, jnp.arange(length, dtype=float)), axis=-1)


@functools.cache
def to_monomial(order: int, length: int, origin: int = 0) -> np.ndarray:
    """The matrix that takes Gram coefficients to those of the powers of n − origin."""
    columns = [term.coef for term in _gram(order, length, Polynomial([float(origin), 1.0]))]
    return np.stack([np.pad(c, (0, order + 1 - len(c))) for c in columns], axis=-1)


@functools.cache
def integrated_legendre(order: int, length: int) -> np.ndarray:
    """Column k holds the monomial coefficients of the phase whose frequency is the Legendre
    polynomial P_k over the record: (order + 1, order)."""
    matrix = np.zeros((order + 1, order))
    for k in range(order):
        frequency = Legendre.basis(k, [0, length - 1]).convert(kind=Polynomial)
        matrix[: k + 2, k] = frequency.integ().coef
    return matrix


@functools.cache
def legendre_to_monomial(order: int) -> np.ndarray:
    """Column k holds the monomial coefficients of the Legendre polynomial of degree k on [0, 1],
    scaled to a mean square of one."""
    matrix = np.zeros((order + 1, order + 1))
    for k in range(order + 1):
        matrix[: k + 1, k] = Legendre.basis(k, [0, 1]).convert(kind=Polynomial).coef
    return matrix * np.sqrt(2 * np.arange(order + 1) + 1)


def from_legendre(coeffs: Array, length: ArrayLike) -> Array:
    """Monomial coefficients, from those of the unit Legendre polynomials over `length` samples."""
    order = coeffs.shape[-1] - 1
    scales = jnp.asarray(length, float) ** -np.arange(order + 1.0)
    return shift(coeffs @ legendre_to_monomial(order).T * scales, 0.5)


def unit_covariance(order: int, length: int, origin: int = 0) -> np.ndarray:
    """Covariance of the least-squares coefficients about `origin`, for unit noise variance."""
    convert = to_monomial(order, length, origin)
    return convert @ convert.T / length


def least_squares(values: Array | np.ndarray, order: int) -> Array:
    """Monomial coefficients of the polynomial nearest to `values` along the last axis."""
    length = values.shape[-1]
    return (values @ orthonormal(order, length) / length) @ to_monomial(order, length).T


@functools.cache
def binomial_to_monomial(order: int) -> np.ndarray:
    """Column k holds the monomial coefficients of C(n, k), an integer at every integer n."""
    matrix = np.zeros((order + 1, order + 1))
    for k in range(order + 1):
        matrix[: k + 1, k] = np.polynomial.polynomial.polyfromroots(range(k)) / math.factorial(k)
    return matrix


@functools.cache
def _pascal(order: int) -> np.ndarray:
    return np.array([[math.comb(j, i) for j in range(order + 1)] for i in range(order + 1)], float)


def shift_matrix(order: int, offset: Any) -> Any:
    """The matrix that takes the coefficients of p(n) to those of p(n + offset)."""
    k = np.arange(order + 1)
    pascal = _pascal(order)
    gap = np.maximum(k - k[:, None], 0)
    if isinstance(offset, int | float):
        return pascal * float(offset) ** gap
    offset = jnp.asarray(offset, float)[..., None, None]
    return sum(pascal * (gap == power) * offset**power for power in range(order + 1))


def shift(coeffs: Array, offset: ArrayLike) -> Array:
    """The coefficients (..., order + 1) of p(n + offset)."""
    return jnp.sum(shift_matrix(coeffs.shape[-1] - 1, offset) * coeffs[..., None, :], axis=-1)


def derivative(coeffs: Array) -> Array:
    """The coefficients of p′(n), padded with a zero to the same length."""
    return coeffs @ np.diag(np.arange(1.0, coeffs.shape[-1]), -1)
