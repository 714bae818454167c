"""From the bank's survivors to the peaks of the whole record's likelihood.

The window grows a little at a time, and each survivor takes one Gauss-Newton step on it. So each
stays near its own peak as that peak narrows.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.numerics import abs2, quantile, scaled
from ...runtime.devices import power_of_two, records_at_a_time
from ..records import Records
from .cover import Cover
from .family import Family, Point
from .local import linearised, stepped
from .plan import Plan

_GROWTH = 1.2  # Of the window, in a step.
_LAST_STEPS = 2  # On the whole record.
_DAMPING = 0.4  # The information in a range, beside that in a signal at the threshold.
_LAST_DAMPING = 0.01
_PIECE_SAMPLES = 2**13  # Of the survivors that are worked on at a time.
_BYTES = 128  # Of working memory, for a sample of one slope.
_LIMIT = 2.0  # Times the median power.


class Peaks(NamedTuple):
    """Of one record."""

    points: Float[Array, "survivors unknowns"]
    gains: Array
    explained: Float[Array, " survivors"]


def limited(record: Records) -> Array:
    """The samples, with their size limited unless the noise is Gaussian. Their phase is kept, so a
    strong pulse is still found."""
    if record.gaussian:
        return record.samples
    power = abs2(record.samples)
    limit = _LIMIT * quantile(power, record.weights > 0, 0.5)[..., None]
    return scaled(jnp.sqrt(limit / jnp.maximum(power, limit)), record.samples)


def wrapped(cover: Cover, point: Point) -> Point:
    """Back within the ranges that are periodic."""
    return jnp.where(cover.wraps, point % 1, point)


def grown(family: Family, plan: Plan, y: Array, weights: Array, points: Array) -> Peaks:
    """Follow one record's survivors from the first window to the whole record. Half way, most of
    them have fallen behind, and are dropped."""
    cover = plan.cover
    growing = jnp.ceil(-jnp.log(cover.share) / math.log(_GROWTH)).astype(jnp.int32)

    def followed(points: Array, samples: slice, first: Array, stop: Array) -> tuple[Array, Peaks]:
        """The points that the next step would try, and the last that were tried."""
        part, reach = family.at(samples), cover.reach[samples]

        def step(number: Array, state: tuple[Point, Peaks]) -> tuple[Point, Peaks]:
            point = state[0]
            share = cover.share ** jnp.maximum(1 - number / jnp.maximum(growing, 1), 0)
            local = linearised(part, point, y[samples], weights[samples] * (reach <= share))
            damping = jnp.where(number < growing, _DAMPING, _LAST_DAMPING)
            ahead = wrapped(cover, stepped(local, point, cover.has_edges, damping))
            return ahead, Peaks(point, local.gain, local.explained)

        def follow(point: Point) -> tuple[Point, Peaks]:
            nothing = Peaks(point, jnp.zeros((), complex), jnp.zeros(()))
            return jax.lax.fori_loop(first, stop, step, (point, nothing))

        size = len(reach) * (family.unknowns + 3) * _BYTES
        at_a_time = power_of_two(records_at_a_time(_PIECE_SAMPLES // len(reach), size))
        at_a_time = math.gcd(len(points), at_a_time)
        return jax.lax.map(follow, points, batch_size=at_a_time)

    step = jnp.int32(0)
    if len(points) > plan.finalists:
        halfway = growing // 2
        points, peaks = followed(points, slice(*plan.half_window), step, halfway + 1)
        _, best = jax.lax.top_k(jnp.nan_to_num(peaks.explained).astype(jnp.float32), plan.finalists)
        points, step = points[best], halfway + 1
    _, peaks = followed(points, slice(None), step, growing + _LAST_STEPS + 1)
    return _with_mirrors(cover, peaks) if family.is_real else peaks


def _with_mirrors(cover: Cover, peaks: Peaks) -> Peaks:
    """A real model with a free phase has each peak twice, with opposite gains, and the survivors
    may all be on one of the two. A peak with no mirror within the ranges is repeated."""

    def is_within(points: Array) -> Array:
        return jnp.all((points >= 0) & (points <= 1), axis=-1)

    above, below = (wrapped(cover, peaks.points + sign * cover.half_turn) for sign in (1, -1))
    moved = jnp.where(is_within(above)[:, None], above, below)
    exists = is_within(moved) & jnp.any(cover.half_turn > 0)
    mirrors = peaks._replace(
        points=jnp.where(exists[:, None], moved, peaks.points),
        gains=jnp.where(exists, -peaks.gains, peaks.gains),
    )
    return jax.tree.map(lambda *both: jnp.concatenate(both), peaks, mirrors)
