"""The Kalman update in information form, for a state that many channels measure at once.

As in `kalman.py`, vectors and matrices are tuples of their entries, each with a filter in every
place of its last axis, the "lanes". A whole step then fuses into a kernel or two.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..models.numerics import channels, stored
from .kalman import Triangle, Vector, column, dot, symmetric
from .linalg import invert

Channels = Float[Array, "channels lanes"]

_WRITTEN_OUT = 16  # Up to this many channels or unknowns, sums are written out in full.


class Evidence(NamedTuple):
    """What one time's measurements say, for a Jacobian H, innovation e and noise covariance R."""

    information: Triangle  # Hᵀ·R⁻¹·H
    score: Vector  # Hᵀ·R⁻¹·e
    distance: Array  # eᵀ·R⁻¹·e

    def beside(self, other: "Evidence") -> "Evidence":
        """With that of other measurements, which depend on further unknowns alone."""
        unrelated = (jnp.zeros_like(self.distance),) * len(self.score)
        information = (*self.information, *(unrelated + row for row in other.information))
        return Evidence(information, self.score + other.score, self.distance + other.distance)


def evidence(jacobian: Sequence[Channels], innovation: Channels, precision: Channels) -> Evidence:
    """From independent channels, real or complex. `jacobian` has an entry for each unknown."""
    columns = [jnp.concatenate(channels(x)) for x in (*jacobian, innovation)]
    precision = jnp.tile(precision, (len(channels(innovation)), 1))
    if max(len(columns), len(precision)) <= _WRITTEN_OUT:
        weighted = [list(stored(x * precision)) for x in columns]
        plain = [list(stored(x)) for x in columns]
        sums = symmetric(len(columns), lambda i, j: stored(dot(weighted[i], plain[j])))
    else:
        whole = jnp.stack(columns)
        products = jnp.sum((whole * precision)[:, None] * whole, axis=2)
        sums = symmetric(len(columns), lambda i, j: products[i, j])
    return Evidence(sums[:-1], sums[-1][:-1], sums[-1][-1])


def _solve(matrix: Triangle, vector: Vector) -> Vector:
    """matrix⁻¹·vector, by elimination."""
    if len(vector) > _WRITTEN_OUT:
        whole = jnp.stack([jnp.stack(column(matrix, j)) for j in range(len(vector))])
        return tuple(jnp.sum(invert(whole) * jnp.stack(vector), axis=1))
    rows = [[*column(matrix, i)[i:], value] for i, value in enumerate(vector)]
    pivots = []
    while rows:
        (diagonal, *top), *rest = rows
        pivots.append([entry / diagonal for entry in top])
        rows = [[x - top[k] * p for x, p in zip(row, pivots[-1][k:])] for k, row in enumerate(rest)]
    unknowns: Vector = ()
    for pivot in reversed(pivots):
        unknown = functools.reduce(operator.sub, map(operator.mul, pivot, unknowns), pivot[-1])
        unknowns = (stored(unknown), *unknowns)
    return unknowns


class Informed(NamedTuple):
    """A Gaussian in information form."""

    mean: Vector
    information: Triangle  # P⁻¹
    distance: Array  # The sum of the innovations' squared Mahalanobis distances.


def inform(prior: Informed, new: Evidence) -> Informed:
    """P⁻¹ ← P⁻¹ + Hᵀ·R⁻¹·H, and x ← x + K·e with the gain K = P·Hᵀ·R⁻¹."""
    information = jax.tree.map(operator.add, prior.information, new.information)
    change = _solve(information, new.score)
    mean = tuple(map(operator.add, prior.mean, change))
    return Informed(mean, information, prior.distance + (new.distance - dot(new.score, change)))
