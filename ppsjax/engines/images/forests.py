"""Trees of pixels: the connected parts of an image, and its best spanning tree."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .grids import Image, Links, around, pairs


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


def summed_along_best_tree(steps: Links, quality: Links) -> Image:
    """The image that takes these steps along the spanning tree of greatest quality, which must be
    positive. This is Borůvka's method: in each round every tree joins another by its best link."""
    shape = (len(steps.right), steps.down.shape[1])
    pixels = jnp.arange(shape[0] * shape[1], dtype=jnp.int32)
    first, second, step, worth = (
        jnp.append(*links) for links in (*pairs(pixels.reshape(shape)), steps, quality)
    )
    numbers, none = jnp.arange(len(step), dtype=jnp.int32), len(step)

    def join(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tree, level, _ = state
        ends = jnp.stack([tree[first], tree[second]])
        offers = jnp.where(ends[0] != ends[1], worth, 0)[None]
        best = jnp.zeros(len(tree), worth.dtype).at[ends].max(offers)
        bids = jnp.where((offers > 0) & (offers == best[ends]), numbers[None], none)
        link = jnp.full_like(tree, none).at[ends].min(bids)

        is_first = ends[0, link] == pixels
        other = jnp.where(is_first, ends[1, link], ends[0, link])
        excess = level[second[link]] - level[first[link]] - step[link]
        # Of two trees that choose each other, one stays.
        moves = (link < none) & ((link[other] != link) | (pixels > other))
        root, shift = _flattened(
            jnp.where(moves, other, pixels),
            jnp.where(moves, jnp.where(is_first, excess, -excess), 0),
        )
        return root[tree], level + shift[tree], jnp.any(moves)

    start = (pixels, jnp.zeros(len(pixels), step.dtype), jnp.array(True))
    return jax.lax.while_loop(lambda state: state[2], join, start)[1].reshape(shape)
