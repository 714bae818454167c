"""Where a line runs, roughly: the Viterbi path through the best of a few spectrograms."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...runtime.batching import take
from .cells import cells_of, flattened
from .crossings import Path, is_met_by, untangled
from .paths import three_paths

WINDOWS = (16, 64, 256, 1024)
_WAVERING = 0.3  # In log power: how far a line's level strays above its usual one.
_LONGER_IS_BETTER = 0.1  # Four times the window is taken if it catches 4^−0.1 of the power.


class Anchor(NamedTuple):
    """A point that the line passes through."""

    sample: Array
    frequency: Array  # NaN if there is no such point.
    reach: Array  # How far the line may be from it. Zero unless the user chose the line.


class Ridge(NamedTuple):
    """At each sample."""

    frequency: Array
    present: Array
    window: Array
    merit: Array
    in_doubt: Array  # It may have changed over to another line.


def _is_bridged(weights: Array, longest: int) -> Array:
    """Which samples are present, or in a gap too short for the phase to slip a cycle in."""
    is_near = weights > 0
    for spread, start in ((jax.lax.max, False), (jax.lax.min, True)):
        is_near = jax.lax.reduce_window(is_near, start, spread, (longest + 1,), (1,), "SAME")
    return is_near


def _merits(pair: Path, usual: Array, window: int, samples: Array) -> Array:
    """Each path's log power, summed over the `samples` that its frames stand for. A louder line
    that it has strayed on to counts for no more than its `usual` level."""
    worth = jnp.minimum(pair.level, usual[:, None] + _WAVERING) - math.log(3)
    worth += (1 - _LONGER_IS_BETTER) * math.log(WINDOWS[-1] / window)
    return (pair.present * jnp.maximum(worth, 0)).astype(float) @ samples


def _ridge(z: Array, weights: Array, band: Array, anchor: Anchor, window: int) -> Ridge:
    cells, hop = cells_of(z, weights, band, window), window // 2
    frames = np.arange(len(cells.counted))
    place = np.arange(len(z)) / hop
    nearest = np.rint(place).astype(int)

    is_anchored, home = ~jnp.isnan(anchor.frequency), jnp.rint(anchor.sample / hop).astype(int)
    distance = jnp.abs(cells.grid.frequencies()[None].astype(float) - anchor.frequency)
    is_off = (frames == home)[:, None, None] & (distance > jnp.maximum(anchor.reach, 2 / window))
    paths = three_paths(cells, ~is_off, jnp.where(is_anchored & (anchor.reach > 0), home, -1))
    pair, exchanged, is_dragged, in_doubt = untangled(take(paths, slice(2)))

    median = jnp.nanmedian(jnp.where(pair.present, pair.level, jnp.nan), axis=1)
    usual = jnp.where(is_anchored, pair.level[:, home], jnp.nan_to_num(median))
    merits = _merits(pair, usual, window, jax.ops.segment_sum(weights, nearest, len(frames)))
    chosen = jnp.where(is_anchored, exchanged[home].astype(int), jnp.argmax(merits))
    path, is_dragged, merit = take((pair, is_dragged, merits), chosen)
    return Ridge(
        frequency=jnp.interp(place, frames.astype(float), path.bins / cells.grid.bins),
        present=(path.present & ~is_dragged)[nearest] & _is_bridged(weights, window // 4),
        window=jnp.asarray(float(window)),
        merit=merit,
        in_doubt=in_doubt | is_met_by(path, take(paths, 2)),
    )


def _strays_from(short: Ridge, long: Ridge) -> Array:
    """Whether a short window's ridge has for a time left a line that a longer window follows well.
    It cannot see a line beside a much louder one."""
    agrees = jnp.abs(short.frequency - long.frequency) * short.window < 1
    agreed, parted = (jnp.sum(short.present & long.present & x) for x in (agrees, ~agrees))
    return (agreed > parted / 10) & (parted > agreed / 10) & (long.merit > 0.75 * short.merit)


def best_ridge(z: Array, weights: Array, band: Array, anchor: Anchor) -> Ridge:
    """Of one record."""
    windows = [window for window in WINDOWS if window <= max(len(z) // 4, 16)]
    z = flattened(z, weights, band, windows[:2][-1])
    ridges = [_ridge(z, weights, band, anchor, window) for window in windows]
    merits = [ridge.merit for ridge in ridges]
    for k, (short, long) in enumerate(itertools.pairwise(ridges)):
        merits[k] = jnp.where(_strays_from(short, long), 0, merits[k])
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *ridges)
    return take(stacked, jnp.argmax(jnp.stack(merits)))
