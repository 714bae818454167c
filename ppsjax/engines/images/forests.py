"""Trees of pixels: the connected parts of an image, and its cycles summed along them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .grids import Image, Links, around, pairs

_SCRAMBLE = 0x9E3779B1  # 2³² over the golden ratio.


def _flattened(parents: Array, offsets: Array) -> tuple[Array, Array]:
    """Each node's root, and its offset from that, by pointer jumping."""

    def jump(forest: tuple[Array, Array]) -> tuple[Array, Array]:
        parents, offsets = forest
        return parents[parents], offsets + offsets[parents]

    return jax.lax.while_loop(lambda f: jnp.any(f[0][f[0]] != f[0]), jump, (parents, offsets))


def roots(usable: Bool[Array, "rows columns"]) -> Int[Array, "rows columns"]:
    """The flat index of the first pixel of each pixel's connected set."""
    size = usable.size
    joined = jax.tree.map(jnp.logical_and, *pairs(usable))

    def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Hook each tree on to a neighbouring one with a lower root."""
        parents = state[0]
        lowest = jnp.min(around(parents.reshape(usable.shape), joined, size), axis=0)
        flat, _ = _flattened(parents.at[parents].min(lowest.ravel()), 0 * parents)
        return flat, jnp.any(flat != parents)

    start = (jnp.arange(size, dtype=jnp.int32), jnp.array(True))
    return jax.lax.while_loop(lambda state: state[1], merge, start)[0].reshape(usable.shape)


class _Forest(NamedTuple):
    tree: Array  # Each pixel's root,
    level: Array  # and its height over that.
    border: Array  # For each link, a key of the last two trees that it lay between.
    has_grown: Array


def _hashed(*labels: Array) -> Array:
    key = jnp.uint32(0)
    for label in labels:
        key = (key + label.astype(jnp.uint32)) * jnp.uint32(_SCRAMBLE)
        key ^= key >> 15
    return key


def _pooled(votes: Array, key: Array, matters: Array) -> Array:
    """For each vote, the sum of those with its key, if one of them `matters`. They meet in a hash
    table, which is far quicker than a sort. Those that find their slot taken stand alone."""
    slot = key % len(votes)
    is_pooled = jnp.zeros_like(key).at[slot].max(key * matters)[slot] == key
    return jnp.where(is_pooled, jnp.zeros_like(votes).at[slot].add(votes * is_pooled)[slot], votes)


def summed_by_vote(steps: Links, votes: Links) -> tuple[Image, Links]:
    """An image that takes these whole steps, but on links that are outvoted; and for each link, the
    share of votes that lost on the last border that it lay on. Votes are positive.

    Pixels grow into trees, as in Borůvka's method. In each round, the links along each border vote
    on the offset across it, and every tree joins the neighbour and offset with the most votes.
    """
    shape = (len(steps.right), steps.down.shape[1])
    pixels = jnp.arange(shape[0] * shape[1], dtype=jnp.int32)
    first, second, step, vote = (
        jnp.append(*links) for links in (*pairs(pixels.reshape(shape)), steps, votes)
    )
    numbers, none = jnp.arange(len(step), dtype=jnp.int32), len(step)

    def join(forest: _Forest) -> _Forest:
        tree, level = forest.tree, forest.level
        ends = jnp.stack([tree[first], tree[second]])
        side = jnp.sign(ends[1] - ends[0])
        excess = level[second] - level[first] - step.astype(jnp.int32)
        border = jnp.where(side != 0, _hashed(ends.min(0), ends.max(0)), forest.border)
        offers = _pooled(vote * (side != 0), _hashed(border, side * excess), side != 0)[None]
        best = jnp.zeros(len(tree), vote.dtype).at[ends].max(offers)
        bids = jnp.where((offers > 0) & (offers == best[ends]), numbers[None], none)
        link = jnp.full_like(tree, none).at[ends].min(bids)

        is_first = ends[0, link] == pixels
        other = jnp.where(is_first, ends[1, link], ends[0, link])
        # Of two trees that choose each other, one stays.
        moves = (link < none) & ((link[other] != link) | (pixels > other))
        root, shift = _flattened(
            jnp.where(moves, other, pixels), moves * jnp.where(is_first, 1, -1) * excess[link]
        )
        return _Forest(root[tree], level + shift[tree], border, jnp.any(moves))

    start = _Forest(pixels, 0 * pixels, jnp.uint32(numbers), jnp.array(True))
    forest = jax.lax.while_loop(lambda forest: forest.has_grown, join, start)
    has_lost = forest.level[second] - forest.level[first] != step.astype(jnp.int32)
    lost, cast = (_pooled(part, forest.border, has_lost) for part in (vote * has_lost, vote))
    down, right = jnp.split(lost / cast, [steps.down.size])
    dissent = Links(down.reshape(steps.down.shape), right.reshape(steps.right.shape))
    return forest.level.reshape(shape).astype(step.dtype), dissent
