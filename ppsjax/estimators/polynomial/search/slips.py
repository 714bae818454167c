"""End slips: fits that agree in the middle of the record, and part by a cycle near one end.

A polynomial is least constrained at its ends, so these are the likeliest false peaks of all.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ....engines.beam import climb_all
from ....engines.linalg import own_block_sums
from ....models import basis
from ....models.sums import total
from ...verdict.baseband import Baseband
from ..refine import demodulate

SLIP_RISK = 0.01  # The odds that an `ok` fit may leave to a slip. At most 1% may be wrong.
_SAFE_LOG_ODDS = 30.0  # If a slip is expected to cost this much, no noise makes it likely.
_NODES_AN_END = 3  # The slips are smooth, so the N/(order + 1)² samples of an end need few blocks,
_MOST_NODES = 128  # and the record at most this many.
_PIVOTS = (0.0, 0.025, 0.06, 0.12)  # How far from an end each trial slip is anchored,
_SIZES = (0.6, 1.1, 1.8)  # and by how many cycles.
_STEPS = 6


class Neighbourhood(NamedTuple):
    """A fit among its end-slipped neighbours."""

    coeffs: Float[Array, " terms"]  # The likeliest of them.
    competitor_log_odds: Array  # Of the likeliest that is an outlier from it.


def could_slip(whole_snr: Array, order: int) -> Array:
    """Whether the signal is so weak that the neighbours must be looked at. An end is held by about
    N/(order + 1)² samples."""
    return whole_snr / (order + 1) ** 2 < _SAFE_LOG_ODDS


@functools.cache
def _trial_slips(order: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """A design on the blocks, and in it the least polynomials that reach each size at each
    pivot."""
    design = np.polynomial.legendre.legvander((2 * np.arange(nodes) + 1) / nodes - 1, order)
    design *= np.sqrt(2 * np.arange(order + 1) + 1)
    near = [round(pivot * nodes) for pivot in _PIVOTS]
    rows = design[near + [-1 - k for k in near]]
    unit = rows / np.sum(rows**2, axis=1, keepdims=True)
    slips = np.concatenate([0 * unit[:1], *(s * size * unit for size in _SIZES for s in (1, -1))])
    return design.astype(np.float32), slips.astype(np.float32)


def weigh_slips(
    coeffs: Array, z: Complex[Array, " samples"], base: Baseband, length: ArrayLike
) -> Neighbourhood:
    """Climb from each trial slip of one record's fit. Samples from `length` on are padding."""
    order = len(coeffs) - 1
    nodes = min(_NODES_AN_END * (order + 1) ** 2, _MOST_NODES)
    nodes = nodes if len(z) > 2 * nodes else len(z)
    design, slips = _trial_slips(order, nodes)
    turned = base.weights * demodulate(z, coeffs)
    if nodes < len(z):
        turned = own_block_sums(turned, nodes, length)
    found, powers = climb_all(turned.astype(jnp.complex64), design, slips, _STEPS)

    best = jnp.argmax(powers)
    apart = jnp.max(jnp.abs((found - found[best])[:, 1:] @ design[:, 1:].T), axis=-1) > 0.45
    competitor = jnp.max(jnp.where(apart, powers, 0))
    log_odds = (competitor - powers[best]) / (base.variance * total(base.weights))
    return Neighbourhood(coeffs + basis.from_legendre(found[best].astype(float), length), log_odds)
