"""The parts of an image within which no cycle slips."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...engines.images import forests, grids
from ...engines.images.grids import Links

SMALLEST = 24  # Pixels. Noise leaves no island so large.
_MOST = 255
_MARGIN = 2.0  # A blur of this deviation reaches four pixels: it closes twice that gap in a cliff.
_SHORTEST_CLIFF = 10  # Pixels, on both sides. Noise makes many shorter cuts, and they hide nothing.
_STEEP = 2.0  # Radians a pixel. Neighbours beyond plus and minus this lie on either side of a fold.
_SHORTEST_FOLD = 30  # Pixels, on both sides. Rough ground has shorter ones, which enclose little.
_REGROWTH = 12  # Pixels, by which a region grows back towards the barriers.


def _large_parts(mask: Array, least: int) -> Array:
    """A number for each connected set of so many pixels, and −1 elsewhere."""
    root = forests.roots(mask)
    return jnp.where(mask & (jnp.bincount(root.ravel(), length=root.size)[root] >= least), root, -1)


def _folds(slope: Array) -> Array:
    """The links beside which the slope jumps between plus and minus half a cycle."""
    steep = jnp.sign(slope) * (jnp.abs(slope) > _STEEP)
    flips = jax.tree.map(lambda a, b: jnp.float32(a * b < 0), *grids.pairs(steep))
    return grids.gathered(flips, sign=1) > 0


def unaliased(heard: Bool[Array, "rows columns"], slopes: Links) -> Array:
    """`heard`, less what lies beyond a line on which the slope passes half a cycle a pixel. There
    the samples fit a slope of either sign, so the side with more gentle ground is kept."""
    is_fold = grids.gathered(Links(*(jnp.float32(_folds(x)) for x in slopes)), sign=1) > 0
    is_fold = _large_parts(is_fold & heard, _SHORTEST_FOLD) >= 0

    def near_side() -> Array:
        whole, side = forests.roots(heard), forests.roots(heard & ~is_fold)
        gentleness = grids.gathered(jax.tree.map(lambda x: 1 + jnp.cos(x), slopes), sign=1)
        nothing = jnp.zeros(heard.size, jnp.float32)
        worth = ~is_fold * nothing.at[side].add(gentleness * heard * ~is_fold)[side]
        return heard & ~is_fold & (worth >= nothing.at[whole].max(worth * heard)[whole])

    return jax.lax.cond(jnp.any(is_fold), near_side, lambda: heard)


def regions(heard: Bool[Array, "rows columns"], barriers: Links) -> Int[Array, "rows columns"]:
    """Numbered from 1 by size; 0 elsewhere. Two pixels are of one region if a path joins them that
    keeps clear of the barriers, since a cliff shows none where it is whole cycles high."""
    beside = grids.gathered(jax.tree.map(jnp.float32, barriers), sign=1) > 0
    is_cliff = _large_parts(beside, _SHORTEST_CLIFF) >= 0
    cores = _large_parts(heard & (grids.blur(jnp.float32(is_cliff), _MARGIN) < 1e-4), SMALLEST)
    is_open = jax.tree.map(jnp.logical_not, barriers)

    def grow(_: int, root: Array) -> Array:
        return jnp.where(heard & (root < 0), grids.around(root, is_open, -1).max(axis=0), root)

    root = jax.lax.fori_loop(0, _REGROWTH, grow, cores)
    areas = jnp.zeros(root.size + 1, jnp.float32).at[root].add(jnp.float32(root >= 0))
    areas, largest = jax.lax.top_k(areas, min(_MOST, root.size))
    ranks = (areas > 0) * jnp.arange(1, len(areas) + 1, dtype=jnp.int32)
    return jnp.zeros(root.size + 1, jnp.int32).at[largest].set(ranks)[root]
