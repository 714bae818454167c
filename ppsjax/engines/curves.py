"""The one curve: a series over a stretch of a record, whose complexity is data.

The series begins with the Chebyshev polynomials up to the greatest order. It goes on in cosines,
which resolve the middle of the stretch as finely as its ends.

The data come as `info` and `score` in each of some cells: a curve c has the log likelihood
Σ (score·c − info·c²/2). In the functions that are orthonormal under `info`, the modes, each amount
z has unit variance. If a prior gives a mode the variance v, its posterior mean is s·z with the
shrinkage s = v/(1 + v), and its evidence is −[z²·(1 − s) + log(1 + v)]/2. So one factorisation
weighs every polynomial (s is 1, then 0) and every smooth curve (s falls gradually).
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from ..models.numerics import cosine, stored, turns
from .lattice import MAX_ORDER

SMOOTH = MAX_ORDER + 1  # In place of a degree: a curve that is no polynomial.
TERM_PENALTY = 4.5  # A term must stand three deviations clear of zero.
_SMOOTH_PENALTY = 6.0  # About the logarithm of the number of smooth priors.

_LEAST_INFO = 1e-3  # Of the mean. It steadies the curve across a gap or a fade.
_FIRST_COSINE = 5  # Half cycles on the stretch. The polynomials stand for slower ones.
_FALLS = (4, 10, 20)  # Powers that suit a rough curve, a hyperbola and a band-limited curve.
_CELLS_A_TERM = 6
_EDGE = 0.06  # A curve goes on as the parabola through its end and two points this far apart.


class Stretch(NamedTuple):
    """The samples [start, stop), as floats."""

    start: Array
    stop: Array

    @property
    def length(self) -> Array:
        return jnp.maximum(self.stop - self.start, 1)

    def holds(self, size: int) -> Array:
        """Which of a record's samples are in it."""
        n = jnp.arange(size, dtype=float)
        return (n >= self.start[..., None]) & (n < self.stop[..., None])

    def position(self, n: Array) -> Array:
        """The place of sample n, from −1 to 1 across it."""
        return 2 * (n + 0.5 - self.start) / self.length - 1

    def cells(self, terms: int) -> Array:
        """The edges of the cells that it is cut into. In a short stretch some are empty."""
        shares = np.linspace(0, 1, _CELLS_A_TERM * terms + 1)
        return jnp.floor(self.start + self.length * shares).astype(jnp.int32)


def terms_for(size: int) -> int:
    """The length of the series in a record of this size. It limits only the finest detail."""
    return 32 if size <= 2048 else 64 if size <= 16384 else 96


def _half_cycles(terms: int) -> np.ndarray:
    """The degree of each polynomial, and then the number of each cosine."""
    k = np.arange(terms)
    return np.where(k < SMOOTH, k, k - SMOOTH + _FIRST_COSINE)


def table(position: Array, terms: int) -> Float[Array, "terms points"]:
    """Each term of the series at these positions. T_k(x) is cos(k·arccos x)."""
    x = jnp.clip(position, -1, 1)
    arc = turns(jax.lax.complex(x, jnp.sqrt(1 - x * x)))
    angle = jnp.where(np.arange(terms)[:, None] < SMOOTH, arc, (1 - x) / 4)
    return cosine(_half_cycles(terms)[:, None] * angle)


def table_on_host(x: np.ndarray, terms: int) -> Float[np.ndarray, "terms points"]:
    """`table`, at positions that are known beforehand."""
    angle = np.where(np.arange(terms)[:, None] < SMOOTH, np.arccos(x), np.pi / 2 * (1 - x))
    return np.cos(_half_cycles(terms)[:, None] * angle)


def _clenshaw(series: list, x: Array) -> Array:
    """Σ series[k]·T_k(x)."""
    later = latest = 0 * x
    for coefficient in series[:0:-1]:
        later, latest = coefficient + 2 * x * later - latest, later
    return series[0] + x * later - latest


def _inside(series: Array, x: Array) -> Array:
    """The curve within its stretch, by recurrences that need no table."""
    cosines = [0.0] * _FIRST_COSINE + list(series[SMOOTH:])
    return _clenshaw(list(series[:SMOOTH]), x) + _clenshaw(cosines, stored(cosine((1 - x) / 4)))


_tabulated = jax.custom_jvp(_inside)
_tabulated.defjvps(
    lambda change, _, series, x: change @ table(x, len(series)),  # One product, in either mode.
    lambda change, _, series, x: jax.jvp(lambda x: _inside(series, x), (x,), (change,))[1],
)


def evaluate(series: Float[Array, " terms"], position: Array, goes_on: ArrayLike = 1.0) -> Array:
    """The curve at these positions. Beyond its stretch it `goes_on` as a parabola, or is level."""
    x = jnp.clip(position, -1, 1)
    ends = np.outer([-1, 1], 1 - _EDGE * np.arange(3))
    near = table_on_host(ends.ravel(), len(series)).reshape(-1, 2, 3)
    differences = np.array([[1.5, -2, 0.5], [0.5, -1, 0.5]]) / [[_EDGE], [_EDGE**2]]
    early, late = jnp.tensordot(goes_on * series, near @ differences.T, 1)
    slope, bend = (jnp.where(position < 0, *pair) for pair in zip(early, late))
    beyond = jnp.abs(position - x)
    return _tabulated(series, x) + beyond * (slope + beyond * bend)


def with_least_info(info: Array, counts: Array) -> Array:
    """`info`, but nowhere zero in a cell that has samples."""
    return info + counts * (
        _LEAST_INFO * jnp.sum(info, -1, keepdims=True) / jnp.sum(counts) + 1e-30
    )


def modes(table: Array, length: Array, info: Array, scores: Array) -> tuple[Array, Array]:
    """The normal matrix's lower Cholesky factor, and the modes' amounts in each of `scores`."""
    terms = len(table)
    # The terms that so few samples can tell apart.
    held = np.arange(terms) < jnp.clip(SMOOTH, length / 2, length)
    sums = jnp.vstack([info * table, scores]) @ table.T
    normal = jnp.where(held[:, None] & held, sums[:terms], np.eye(terms))
    factor = jnp.linalg.cholesky(normal, symmetrize_input=False)
    return factor, solve_triangular(factor, (held * sums[terms:]).T, lower=True).T


def to_series(factor: Array, amounts: Array) -> Array:
    """The series that has these amounts of the modes, along the first axis."""
    return solve_triangular(factor, amounts, lower=True, trans="T")


class Priors(NamedTuple):
    """The forms that a curve may take, one in each row."""

    dropped: Float[np.ndarray, "rows terms"]  # 1 − s.
    penalty: Float[np.ndarray, " rows"]
    degree: np.ndarray  # Or `SMOOTH`.

    def costs(self, amounts: Array) -> Array:
        """The negative log evidence of each form."""
        return amounts**2 @ (self.dropped.T / 2) + self.penalty


@functools.cache
def priors(terms: int, free: int) -> Priors:
    """Every polynomial, and smooth curves whose first `free` modes are unconstrained. The variances
    of the rest stay level up to a corner, and then fall as a power of the degree."""
    k = np.arange(terms)
    degrees = np.arange(SMOOTH)
    shapes = itertools.product(np.logspace(0.5, 12.5, 17), np.geomspace(2, terms, 12), _FALLS)
    variances = np.array([level / (1 + (k / corner) ** fall) for level, corner, fall in shapes])
    dropped = np.vstack([k > degrees[:, None], (k >= free) / (1 + variances)])
    occam = np.log1p(variances[:, free:]).sum(1) / 2 + _SMOOTH_PENALTY
    penalty = np.append(TERM_PENALTY * degrees, TERM_PENALTY * (free - 1) + occam)
    return Priors(dropped, penalty, np.append(degrees, np.full(len(variances), SMOOTH)))


def to_powers(stretch: Stretch, order: int) -> Float[Array, "terms terms"]:
    """The matrix that takes a series of this degree to powers of the sample's number."""
    k = np.arange(order + 1)
    in_position = np.array(
        [np.pad(chebyshev.cheb2poly(1.0 * (k == j)), (0, order - int(j))) for j in k]
    ).T
    binomial = np.array([[math.comb(j, i) for j in k] for i in k])
    scale = 2 / stretch.length
    origin = scale * (0.5 - stretch.start) - 1
    return (binomial * scale ** k[:, None] * origin ** np.maximum(k - k[:, None], 0)) @ in_position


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
