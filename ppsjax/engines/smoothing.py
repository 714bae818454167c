"""Smooth curves through noisy values on a stretch of a record: polynomials and penalised splines.

The data come as `info` and `pull` at each sample: a curve c has the log likelihood
Σ (pull·c − info·c²/2). So pull/info is the value there and 1/info its variance, but a sample that
says nothing needs no special care.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int

from ..models import basis
from ..runtime.staging import padded_length

REACH = 1.5  # Curves are continued to this many half-lengths from the middle of their stretch.
_STIFFNESSES = 12
_RIDGE = 1e-12  # Relative. It keeps a fit finite when there are too few samples.
# The four cubic B-splines on one segment, by power of the position within it.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Stretch(NamedTuple):
    """The samples [start, stop), as floats."""

    start: Array
    stop: Array

    @property
    def length(self) -> Array:
        return jnp.maximum(self.stop - self.start, 1)

    def holds(self, size: int) -> Array:
        """Which of a record's samples are in it."""
        n = jnp.arange(size)
        return (n >= self.start) & (n < self.stop)

    def position(self, n: Array) -> Array:
        """From −1 to 1 across it."""
        return 2 * (n + 0.5 - self.start) / self.length - 1


def moving_mean(values: Array, width: ArrayLike) -> Array:
    """Two passes of a box of about `width` samples, which may be traced. Beyond the ends
    are zeros."""
    n = jnp.arange(len(values))
    reach = (jnp.asarray(width) / 2).astype(int)

    def box(_: int, values: Array) -> Array:
        sums = jnp.append(0, jnp.cumsum(values))
        ahead = sums[jnp.minimum(n + reach + 1, len(values))]
        return (ahead - sums[jnp.maximum(n - reach, 0)]) / (2 * reach + 1)

    return jax.lax.fori_loop(0, 2, box, values)


# Polynomials


def legendre(stretch: Stretch, n: Array, count: int) -> Float[Array, "count samples"]:
    """The Legendre polynomials over the stretch, each of unit mean square."""
    x = jnp.clip(stretch.position(n), -REACH, REACH)

    def step(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * k + 1) * x * now - k * before) / (k + 1)), now * jnp.sqrt(2 * k + 1)

    return jax.lax.scan(step, (0 * x, 0 * x + 1), jnp.arange(count, dtype=x.dtype))[1]


class Modes(NamedTuple):
    """The data in polynomials that are orthonormal under `info`. Each amount then has a variance
    of one, and the best polynomial of any degree keeps the first few."""

    design: Float[Array, "count samples"]
    factor: Float[Array, "count count"]  # The lower Cholesky factor of the normal matrix.
    amounts: Float[Array, " count"]

    def to_legendre(self, amounts: Array) -> Array:
        """Legendre coefficients, along the first axis."""
        return solve_triangular(self.factor, amounts, lower=True, trans="T")

    def curve(self, degree: ArrayLike) -> Array:
        """The least-squares polynomial of this degree, at every sample."""
        kept = jnp.arange(len(self.amounts)) <= degree
        return self.to_legendre(self.amounts * kept) @ self.design


def modes(info: Array, pull: Array, stretch: Stretch, count: int) -> Modes:
    """The first `count` modes."""
    design = legendre(stretch, jnp.arange(len(info), dtype=info.dtype), count)
    normal = (design * info) @ design.T
    ridge = max(_RIDGE, 100 * float(jnp.finfo(info.dtype).eps)) * normal[0, 0] + 1e-30
    factor = jnp.linalg.cholesky(normal + ridge * jnp.eye(count), symmetrize_input=False)
    return Modes(design, factor, solve_triangular(factor, design @ pull, lower=True))


def to_monomial(stretch: Stretch, order: int) -> Float[Array, "terms terms"]:
    """The matrix that takes Legendre coefficients over the stretch to powers of n."""
    return basis.shift(basis.from_legendre(jnp.eye(order + 1), stretch.length), -stretch.start).T


# Splines


def segments_for(length: int) -> int:
    """How many cubic pieces a stretch of such a record is cut into. The penalty sets the
    smoothness, so this only limits the finest detail."""
    return 8 * int(np.clip(round(1.25 * math.sqrt(padded_length(length)) / 8), 2, 32))


class Knots(NamedTuple):
    """Each sample's four B-splines. Outside the stretch a spline goes on in a straight line."""

    first: Int[Array, " samples"]
    values: Float[Array, "samples 4"]
    slopes: Float[Array, "samples 4"]  # For each sample.

    def spline(self, coefficients: Array) -> Array:
        return jnp.sum(self.values * coefficients[self.first[:, None] + np.arange(4)], axis=-1)


def knots(stretch: Stretch, size: int) -> Knots:
    """For a record of `size` samples."""
    segments = segments_for(size)
    place = (stretch.position(jnp.arange(size, dtype=float)) + 1) * (segments / 2)
    first = jnp.clip(jnp.floor(place), 0, segments - 1)
    t = jnp.clip(place - first, 0, 1)[:, None]
    slopes = _CUBIC[1] + t * (2 * _CUBIC[2] + t * 3 * _CUBIC[3])
    values = _CUBIC[0] + t * (_CUBIC[1] + t * (_CUBIC[2] + t * _CUBIC[3]))
    values += slopes * ((place - first)[:, None] - t)
    return Knots(first.astype(jnp.int32), values, slopes * segments / stretch.length)


@functools.cache
def _penalty(count: int, differences: int) -> tuple[np.ndarray, np.ndarray]:
    """The penalty matrix, and its weights: from a smoothing of a sixth of a segment to the
    whole."""
    rows = np.diff(np.eye(count), differences, axis=0)
    return rows.T @ rows, np.geomspace(0.15, count / 3, _STIFFNESSES) ** (2 * differences)


class Spline(NamedTuple):
    """The normal equations of a spline whose coefficients' `differences` are penalised (Eilers and
    Marx's P-spline). A stiffness is an index into a table of penalties."""

    knots: Knots
    normal: Float[Array, "count count"]
    pull: Float[Array, " count"]
    differences: int

    def _factor(self, stiffness: Array) -> tuple[Array, Array]:
        count = len(self.pull)
        penalty, weights = _penalty(count, self.differences)
        unit = jnp.trace(self.normal) / count + 1e-30
        weight = unit * jnp.asarray(weights)[stiffness]
        matrix = self.normal + weight * penalty + _RIDGE * unit * jnp.eye(count)
        return jnp.linalg.cholesky(matrix, symmetrize_input=False), weight

    def curve(self, stiffness: Array) -> Array:
        """The posterior mean at every sample."""
        return self.knots.spline(cho_solve((self._factor(stiffness)[0], True), self.pull))

    def covariance(self, stiffness: Array) -> Array:
        """The posterior covariance of the coefficients."""
        return cho_solve((self._factor(stiffness)[0], True), jnp.eye(len(self.pull)))

    def likeliest(self) -> tuple[Array, Array, Array]:
        """The stiffness of greatest marginal likelihood; that likelihood's logarithm against a zero
        curve; and the log odds that its flexibility has been charged."""

        def weigh(stiffness: Array) -> tuple[Array, Array]:
            factor, weight = self._factor(stiffness)
            gain = jnp.sum(solve_triangular(factor, self.pull, lower=True) ** 2) / 2
            free = len(self.pull) - self.differences
            return gain, jnp.sum(jnp.log(jnp.diag(factor))) - free / 2 * jnp.log(weight)

        gains, charges = jax.lax.map(weigh, jnp.arange(_STIFFNESSES))
        charges -= charges[-1]
        evidence = jnp.nan_to_num(gains - charges, nan=-jnp.inf)
        best = jnp.argmax(evidence).astype(jnp.int32)
        return best, evidence[best], charges[best]


def spline(info: Array, pull: Array, stretch: Stretch, differences: int) -> Spline:
    """Gather the normal equations, segment by segment."""
    at = knots(stretch, len(info))
    segments = segments_for(len(info))
    terms = at.values[:, :, None] * jnp.hstack([info[:, None] * at.values, pull[:, None]])[:, None]
    sums = jax.ops.segment_sum(terms, at.first, segments, indices_are_sorted=True)
    index = np.arange(segments)[:, None] + np.arange(4)
    count = segments + 3
    normal = jnp.zeros((count, count)).at[index[:, :, None], index[:, None]].add(sums[..., :4])
    return Spline(at, normal, jnp.zeros(count).at[index].add(sums[..., 4]), differences)


def is_rough(info: Array, pull: Array, stretch: Stretch, least_gain: ArrayLike) -> Array:
    """A quick look at whether a spline could gain that much, from sums over its segments."""
    segments = segments_for(len(info))
    place = (stretch.position(jnp.arange(len(info), dtype=float)) + 1) * (segments / 2)
    block = jnp.clip(place, 0, segments - 1).astype(jnp.int32)
    fine = jax.ops.segment_sum(
        jnp.stack([info, pull], -1), block, segments, indices_are_sorted=True
    )

    def gain(sums: Array) -> Array:
        return jnp.sum(sums[:, 1] ** 2 / (sums[:, 0] + 1e-30)) / 2 - 0.65 * len(sums)

    return (
        jnp.maximum(gain(fine), gain(fine.reshape(8, -1, 2).sum(1))) > jnp.asarray(least_gain) / 2
    )
