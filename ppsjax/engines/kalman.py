"""Kalman steps for many filters at once. The filters lie along the last axis, the "lanes", so
every operation is elementwise across them. A covariance with one lane is shared by all."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models.numerics import stored
from .linalg import solve

Mean = Float[Array, "state lanes"]
Covariance = Float[Array, "state state lanes"]
# What a linearisation gives: the predicted measurement, its covariance with the state, and its
# own covariance without noise: (out, lanes), (out, state, lanes) and (out, out, lanes).
Moments = tuple[Array, Array, Array]
# The measurement as a function of the first two entries of the state: (2, ...) to (out, ...).
Measurement = Callable[[Array], Array]


def product(matrix: Array | np.ndarray, vectors: Array | list[Array]) -> Array:
    """Σ_k matrix[:, k]·vectors[k], written out so that it fuses into one kernel."""
    return sum(
        (matrix[:, k] * vectors[k] for k in range(1, len(vectors))), matrix[:, 0] * vectors[0]
    )


def predict(mean: Mean, covariance: Covariance, transition: np.ndarray) -> tuple[Mean, Covariance]:
    """F·x and F·P·Fᵀ. Entries (i, j) and (j, i) are the same sum, so P stays symmetric."""
    rows, columns = np.triu_indices(len(transition))
    pairs = transition[:, None, rows] * transition[:, columns]
    pairs = (pairs + pairs.swapaxes(0, 1)) / np.where(rows == columns, 2, 1)
    upper = [covariance[i, j] for i, j in zip(rows, columns)]
    return product(transition[..., None], mean), product(pairs.swapaxes(1, 2)[..., None], upper)


def correct(
    mean: Mean,
    covariance: Covariance,
    cross: Float[Array, "out state lanes"],
    pull: Float[Array, "out lanes"],
    shrink: Float[Array, "out out lanes"],
) -> tuple[Mean, Covariance]:
    """x + Cᵀ·pull and P − Cᵀ·shrink·C, for the cross-covariance C.

    One Gaussian has pull = S⁻¹·innovation and shrink = S⁻¹; a mixture merges its components'.
    """
    pull, shrink = stored(pull), stored(shrink)
    for i in range(len(cross)):
        mean = mean + cross[i] * pull[i]
        covariance = covariance - shrink[i, i] * (cross[i, :, None] * cross[i])
        for j in range(i):
            outer = cross[i, :, None] * cross[j]
            covariance = covariance - shrink[i, j] * (outer + outer.swapaxes(0, 1))
    return stored(mean), stored(covariance)


def normal_sums(rows: Array, precisions: Float[Array, "out lanes"]) -> Array:
    """Σ precision·Re(rowᴴ·row) over many independent measurements, real or complex.

    `rows` is (out, state + 1, lanes): the Jacobian, with the innovation as a last column.
    """
    rows = rows * jnp.sqrt(precisions + 1e-30)[:, None]
    parts = list(map(stored, (rows.real, rows.imag) if jnp.iscomplexobj(rows) else (rows,)))
    if len(rows) <= 16:
        terms = [row[:, None] * row for part in parts for row in part]
    else:
        terms = [jnp.sum(part[:, :, None] * part[:, None], axis=0) for part in parts]
    return stored(functools.reduce(jnp.add, terms))


def inform(
    mean: Mean, information: Covariance, sums: Array
) -> tuple[Mean, Covariance, Float[Array, " lanes"]]:
    """`correct` in information form, from `normal_sums`. Also returns the innovation's squared
    Mahalanobis distance."""
    information, score = information + sums[:-1, :-1], sums[-1, :-1]
    change = solve(information, score)
    return mean + change, information, sums[-1, -1] - product(score[None], change)[0]


def extended(measure: Measurement, mean: Mean, covariance: Covariance) -> Moments:
    """The moments of the measurement, linearised by autodiff."""
    predicted, linear = jax.linearize(measure, mean[:2])
    axes = np.eye(2)[..., None] * jnp.ones_like(mean[:2])
    jacobian = jnp.stack([linear(axis) for axis in axes], axis=1)
    cross = product(jacobian[:, :, None], covariance[:2])
    return predicted, stored(cross), product(cross[:, :2, None], jacobian.swapaxes(0, 1))


def unscented(measure: Measurement, mean: Mean, covariance: Covariance) -> Moments:
    """The moments of the measurement by the unscented transform, with L + κ = 3.

    Only the first two columns of the Cholesky factor move the measurement. The other sigma
    points fall on the centre, whose weight then comes to 1/3 for any L: it is never negative.
    """
    first = covariance[0] / jnp.sqrt(covariance[0, 0])
    rest = covariance[1] - first * first[1]
    second = rest / jnp.sqrt(rest[1])
    along, across = math.sqrt(3) * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None]
    values = stored(measure(mean[:2, None] + along * first[:2, None] + across * second[:2, None]))
    centre, *others = (values[:, k] for k in range(5))
    predicted = centre / 3 + functools.reduce(jnp.add, others) / 6
    cross = (others[0] - others[1])[:, None] * first + (others[2] - others[3])[:, None] * second
    squares = [(x - predicted)[:, None] * (x - predicted) for x in (centre, centre, *others)]
    return (
        predicted,
        stored(cross * (math.sqrt(3) / 6)),
        stored(functools.reduce(jnp.add, squares) / 6),
    )


def innovation(
    error: Float[Array, "out lanes"], spread: Float[Array, "out out lanes"], variance: Array
) -> tuple[Float[Array, "out lanes"], Float[Array, "out out lanes"], Float[Array, " lanes"]]:
    """S⁻¹·error, S⁻¹ and the log density of the error, for S = spread + variance·I with one or
    two rows."""
    total = spread + np.eye(len(error))[..., None] * variance
    if len(error) == 1:
        determinant, inverse = total[0, 0], 1 / total
    else:
        determinant = total[0, 0] * total[1, 1] - total[0, 1] * total[1, 0]
        inverse = ((total[0, 0] + total[1, 1]) * np.eye(2)[..., None] - total) / determinant
    pull = product(inverse, error)
    distance = product(pull[None], error)[0]
    return pull, inverse, -(distance + jnp.log((2 * math.pi) ** len(error) * determinant)) / 2
