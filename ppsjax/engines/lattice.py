"""The lattice of phase unwrapping.

The rows of an integer matrix D annihilate polynomials, so wrapped phases θ obey
Dθ = integers + D·noise. With D·Dᵀ = L·diag(v)·Lᵀ, the integers can be fixed one at a time, the
i-th with variance v_i. Reducing D first makes every v_i small.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models.basis import binomial_to_monomial
from ..models.numerics import wrap
from .reduction import lll

MAX_ORDER = 8
_STARTS = (0.5, 0.0, 1.0, 0.3)
VARIANTS = len(_STARTS)


class Lattice(NamedTuple):
    """The tables for one order and window."""

    rows: Float[np.ndarray, "rank window"]  # D.
    steps: Float[np.ndarray, "rank rank"]  # Row i is column i of L.
    variances: Float[np.ndarray, " rank"]
    recover: Float[np.ndarray, "rank terms"]  # D·noise to the noise's central differences.


def centre(order: int, window: int) -> int:
    """The sample about which `polynomial_of` expands its result."""
    return (window - order) // 2


def _differences(order: int, window: int) -> np.ndarray:
    """The matrix that gives the 0th to order-th forward differences at the centre."""
    start = np.eye(window)[centre(order, window) :]
    return np.stack([np.diff(start, k, axis=0)[0] for k in range(order + 1)], axis=-1)


@functools.cache
def lattice(order: int, window: int, variant: int = 0) -> Lattice:
    """The tables, built once on the host in a fraction of a second. Each `variant` starts the
    reduction from another place in the window, so its search fails on other records."""
    if _STARTS[variant] == 1:  # The mirror image of starting at the other end.
        rows = lattice(order, window, _STARTS.index(0)).rows[:, ::-1]
    else:
        differences = np.diff(np.eye(window, dtype=np.int64), order + 1, axis=0)
        start = (len(differences) - 1) * _STARTS[variant]
        nearest_first = np.argsort(np.abs(np.arange(len(differences)) - start), kind="stable")
        rows = lll(differences[nearest_first]).astype(float)
    gram = rows @ rows.T
    recover = np.linalg.solve(gram, rows @ _differences(order, window))
    return Lattice(rows, *unit_factor(np.linalg.cholesky(gram)), recover)


def unit_factor(cholesky: Any) -> tuple[Any, Any]:
    """`steps` and `variances` from the lower Cholesky factor of the rows' covariance."""
    diagonal = cholesky.diagonal(axis1=-2, axis2=-1)
    return cholesky.swapaxes(-1, -2) / diagonal[..., None], diagonal**2


def lattices(order: int, window: int) -> Lattice:
    """All the variants, stacked, to be indexed on the device."""
    variants = [lattice(order, window, variant) for variant in range(VARIANTS)]
    return jax.tree.map(lambda *tables: jnp.asarray(np.stack(tables)), *variants)


def polynomial_of(
    tables: Lattice, phases: Float[Array, "batch window"], integers: Float[Array, "batch k rank"]
) -> Float[Array, "batch k terms"]:
    """The least-squares polynomial of each choice of integers, about the sample `centre`.

    The fitted phases are a polynomial modulo 1, so their differences give its coefficients and
    the huge unwrapped phases are never formed.
    """
    order, window = tables.recover.shape[-1] - 1, phases.shape[-1]
    misfit = (phases @ tables.rows.T)[:, None] - integers.astype(phases.dtype)
    differences = (phases @ _differences(order, window))[:, None] - misfit @ tables.recover
    return wrap(differences) @ binomial_to_monomial(order).T


def log_hypotheses(order: int, length: Array) -> Array:
    """The log volume of the identifiable region, in radians of RMS phase difference: about the
    log of the number of distinct waveforms of this order and length."""
    volume = product = jnp.zeros_like(length)
    for k in range(1, order + 1):
        # The mean square of the monic Gram polynomial of degree k, over (k!)².
        product += jnp.log(jnp.maximum(length**2 - k**2, 1))
        spread = product + 2 * math.lgamma(k + 1) - math.lgamma(2 * k + 1) - math.lgamma(2 * k + 2)
        volume += math.log(2 * math.pi) + spread / 2
    return volume
