"""The steps of a Kalman filter with a small state.

Vectors and matrices are tuples of their entries, and all arithmetic is entry by entry. So each
entry may be one number or an array with a filter in every place, and the code is the same.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..models.numerics import logarithm, stored

Vector = tuple[Array, ...]
Triangle = tuple[Vector, ...]  # A symmetric matrix, of which row i holds columns 0 to i.
Measurement = Callable[..., Vector]  # From the first entries of the state to the real channels.


class Belief(NamedTuple):
    """A Gaussian over the state."""

    mean: Vector
    covariance: Triangle


class Moments(NamedTuple):
    """What a belief expects of a measurement, before noise."""

    expected: Vector
    cross: tuple[Vector, ...]  # Each channel's covariance with the state.
    spread: Triangle  # The channels' own covariance.


class Innovation(NamedTuple):
    """A measurement's surprise e, weighed by its covariance S. A mixture merges these."""

    score: Vector  # S⁻¹·e.
    precision: Triangle  # S⁻¹.
    log_density: Array


def entry(matrix: Triangle, i: int, j: int) -> Array:
    """One entry of a symmetric matrix."""
    return matrix[max(i, j)][min(i, j)]


def symmetric(size: int, function: Callable[[int, int], Array]) -> Triangle:
    """The symmetric matrix whose entries are `function(i, j)`."""
    return tuple(tuple(function(i, j) for j in range(i + 1)) for i in range(size))


def column(matrix: Triangle, j: int) -> Vector:
    """One column of a symmetric matrix."""
    return tuple(entry(matrix, i, j) for i in range(len(matrix)))


def dot(first: Iterable[ArrayLike], second: Iterable[Array]) -> Array:
    """Σ first·second. Constant zeros and ones in `first` cost nothing."""
    terms = [
        b if isinstance(a, float) and a == 1 else b * a
        for a, b in zip(first, second)
        if not (isinstance(a, float) and a == 0)
    ]
    return functools.reduce(operator.add, terms)


def from_arrays(mean: Array, covariance: ArrayLike) -> Belief:
    """A belief from arrays of shape (..., state) and (..., state, state)."""
    size = mean.shape[-1]
    matrix = jnp.asarray(covariance)
    entries = tuple(mean[..., i] for i in range(size))
    return Belief(entries, symmetric(size, lambda i, j: matrix[..., i, j]))


def to_arrays(belief: Belief) -> tuple[Array, Array]:
    """The inverse of `from_arrays`."""
    rows = [jnp.stack(column(belief.covariance, j), -1) for j in range(len(belief.mean))]
    return jnp.stack(belief.mean, -1), jnp.stack(rows, -1)


def predict(belief: Belief, transition: np.ndarray, process: Triangle | None = None) -> Belief:
    """F·x, and F·P·Fᵀ + Q."""
    size = len(belief.mean)
    rows = transition.astype(float).tolist()
    half = [[dot(row, column(belief.covariance, j)) for j in range(size)] for row in rows]
    covariance = symmetric(size, lambda i, j: dot(rows[j], half[i]))
    if process is not None:
        covariance = jax.tree.map(operator.add, covariance, process)
    return Belief(tuple(dot(row, belief.mean) for row in rows), covariance)


def correct(
    prior: Belief, cross: tuple[Vector, ...], innovation: Innovation, present: ArrayLike = 1.0
) -> Belief:
    """x + Cᵀ·score and P − Cᵀ·precision·C, for the cross-covariance C. Where `present` is zero the
    belief is left as it was."""
    size = len(prior.mean)
    score = [stored(value * present) for value in innovation.score]
    precision = jax.tree.map(lambda value: stored(value * present), innovation.precision)
    by_state = list(zip(*cross))
    gains = [[dot(column(precision, k), row) for k in range(len(cross))] for row in by_state]
    mean = tuple(x + dot(score, row) for x, row in zip(prior.mean, by_state))
    covariance = symmetric(size, lambda i, j: prior.covariance[i][j] - dot(gains[i], by_state[j]))
    return Belief(mean, covariance)


def weigh(error: Vector, spread: Triangle, variance: ArrayLike) -> Innovation:
    """The innovation of one or two channels, each with noise of this `variance`."""
    first = spread[0][0] + variance
    if len(error) == 1:
        determinant = first
        inverse: Triangle = ((1 / first,),)
    else:
        shared, second = spread[1][0], spread[1][1] + variance
        determinant = first * second - shared * shared
        scale = 1 / determinant
        inverse = ((second * scale,), (-shared * scale, first * scale))
    score = tuple(dot(column(inverse, k), error) for k in range(len(error)))
    volume = logarithm((2 * math.pi) ** len(error) * determinant)
    return Innovation(score, inverse, -(dot(score, error) + volume) / 2)


def correct_linear(prior: Belief, row: Vector, error: Array, weight: Array) -> Belief:
    """Update with the measurement row·x, whose noise has a variance of 1/`weight`."""
    cross = tuple(stored(dot(row, column(prior.covariance, i))) for i in range(len(row)))
    precision = weight / (1 + weight * dot(row, cross))
    return correct(prior, (cross,), Innovation((precision * error,), ((precision,),), precision))


def linearise(measure: Measurement, at: Array) -> tuple[Vector, Vector]:
    """A measurement of one number and its slope there, by autodiff."""
    return jax.jvp(measure, (at,), (jnp.ones_like(at),))


def correct_first(
    prior: Belief, error: Vector, slope: Vector, variance: ArrayLike, present: ArrayLike = 1.0
) -> tuple[Belief, Array]:
    """Update with channels that depend on the state's first entry alone, each with noise of this
    `variance`. They then act as one channel, and nothing is inverted. Also returns the log
    density of the error."""
    uncertainty = prior.covariance[0][0]
    steepness = dot(slope, slope)
    projected = stored(dot(slope, error))
    total = variance + uncertainty * steepness
    precision = 1 / total
    distance = (dot(error, error) - uncertainty * precision * projected**2) / variance
    volume = logarithm(2 * math.pi * total * (2 * math.pi * variance) ** (len(error) - 1))
    innovation = Innovation(
        (precision * projected,), ((precision * steepness,),), -(distance + volume) / 2
    )
    posterior = correct(prior, (column(prior.covariance, 0),), innovation, present)
    return posterior, innovation.log_density


def extended(measure: Measurement, belief: Belief) -> Moments:
    """The moments of a measurement of the state's first two entries, linearised by autodiff."""
    expected, linear = jax.linearize(measure, *belief.mean[:2])
    one = jnp.ones_like(belief.mean[0])
    jacobian = list(zip(linear(one, 0 * one), linear(0 * one, one)))
    columns = [column(belief.covariance, i) for i in range(len(belief.mean))]
    cross = tuple(tuple(stored(dot(row, entries)) for entries in columns) for row in jacobian)
    return Moments(expected, cross, symmetric(len(cross), lambda i, j: dot(jacobian[i], cross[j])))


def unscented(measure: Measurement, belief: Belief) -> Moments:
    """The same moments by the unscented transform, with L + κ = 3.

    Only the first two columns of the Cholesky factor move the measurement. The other sigma
    points fall on the centre, whose weight then comes to 1/3 for any L: it is never negative.
    """
    reach = math.sqrt(3)
    scale = 1 / jnp.sqrt(belief.covariance[0][0])
    first = [value * scale for value in column(belief.covariance, 0)]
    rest = [p - f * first[1] for p, f in zip(column(belief.covariance, 1), first)]
    scale = 1 / jnp.sqrt(rest[1])
    second = [value * scale for value in rest]

    a, b = belief.mean[:2]
    points = [(a, b)]
    points += [(a + side * first[0], b + side * first[1]) for side in (reach, -reach)]
    points += [(a, b + side * second[1]) for side in (reach, -reach)]
    weights = [1 / 3, *[1 / 6] * 4]
    channels = [list(map(stored, values)) for values in zip(*(measure(*x) for x in points))]

    expected = tuple(stored(dot(weights, values)) for values in channels)
    away = [[value - mean for value in values] for values, mean in zip(channels, expected)]
    slopes = [((v[1] - v[2]) * reach / 6, (v[3] - v[4]) * reach / 6) for v in channels]
    cross = tuple(tuple(stored(dot(s, root)) for root in zip(first, second)) for s in slopes)
    spread = symmetric(len(away), lambda i, j: dot(weights, map(operator.mul, away[i], away[j])))
    return Moments(expected, cross, jax.tree.map(stored, spread))
