"""Could it be something else? The other peaks that the search found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models.numerics import abs2, wrap
from ...models.sums import totals
from ..records import Records
from .climb import Summit
from .cover import Cover
from .family import Family
from .local import products, stride
from .search import Peaks, limited

_APART = 1.0  # Radians RMS between two peaks that are not one.
_CLOSE = 1e-6  # Of a peak's power: the search knows it no better.
_RANKED = 0.86  # The bank cannot rank peaks whose powers are in a ratio above this.
_SIDELOBE = 0.5  # A peak that shares this much of the fit's power is raised by the same signal.


class Rival(NamedTuple):
    """The likeliest peak that is not the fit's own."""

    log_odds: Array
    is_an_alias: Array


def log_odds_of(peaks: Peaks, record: Records, family: Family, misfit: ArrayLike = 1.0) -> Array:
    """The log posterior of each peak, but for a constant."""
    y, weights, real = limited(record), record.weights, record.real
    explained = jnp.nan_to_num(peaks.explained)
    energy, mass, square = totals(weights * abs2(y), weights, weights**2)
    left = jnp.maximum(energy - explained.max(), 0) * square / mass**2
    variance = misfit * left + max(_CLOSE, 10 * float(jnp.finfo(left.dtype).eps)) * explained.max()
    priors = jax.vmap(lambda point, gain: family.log_prior(point, gain, real))
    return explained / (variance * (2 if real else 1)) + priors(peaks.points, peaks.gains)


def rival_of(
    top: Summit, peaks: Peaks, record: Records, family: Family, cover: Cover, misfit: Array
) -> Rival:
    """If every survivor is on one of several peaks of about one height, there may be more, and the
    best of them need not be the highest of all."""

    def are_apart(move: Array) -> Array:
        return stride(top.metric, jnp.where(cover.wraps, wrap(move), move)) > _APART

    log_odds = log_odds_of(peaks, record, family, misfit)
    others = jnp.where(are_apart(peaks.points - top.point), log_odds - log_odds.max(), -jnp.inf)
    likeliest = peaks.points[jnp.argmax(others)]

    # A peak and its mirror count as one.
    is_mirrored = jnp.any(cover.half_turn > 0) & ((peaks.gains * top.gain.conj()).real < 0)
    distinct = jnp.where(is_mirrored, -jnp.inf, others)
    second = peaks.points[jnp.argmax(distinct)]
    has_a_third = jnp.any(jnp.isfinite(distinct) & are_apart(peaks.points - second))
    is_crowded = has_a_third & (peaks.explained.min() > _RANKED * peaks.explained.max())

    overlaps, _ = products(jax.vmap(family.wave)(jnp.stack([top.point, likeliest])), record.weights)
    shared = abs2(overlaps[0, 1]) / jnp.prod(jnp.diag(overlaps).real)
    return Rival(jnp.where(is_crowded, 0, others.max()), shared > _SIDELOBE)
