"""Which of two lines is which, after they meet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

_MERGED, _DISTURBED, _APART = 4, 6, 8  # Half bins between them.
_LOUDER = 1.4  # In log power: 6 dB. A line that is louder by this is known by it.
_HARMLESS = 2.3  # 10 dB. A line that is weaker by this does not drag the other.
# Lines that cross close their gap at a steady speed. Those that only touch slow down by a half.
_UNSTEADY = 0.5


class Path(NamedTuple):
    """In each frame."""

    bins: Array
    present: Array
    level: Array  # The logarithm of its power over the noise's.


def untangled(pair: Path) -> tuple[Path, Array, Array, Array]:
    """Two paths, with their tails exchanged wherever each had gone on with the other's line. Also
    the frames in which they are exchanged, those in which each is dragged by the other, and whether
    any meeting leaves it in doubt."""
    frames = jnp.arange(pair.bins.shape[1])
    gap, lead = pair.bins[0] - pair.bins[1], pair.level[0] - pair.level[1]
    are_apart = jnp.all(pair.present, axis=0) & (jnp.abs(gap) > _APART)
    before = jax.lax.cummax(jnp.where(are_apart, frames, -1))
    after = jax.lax.cummin(jnp.where(are_apart, frames, len(frames)), reverse=True)

    merged = jnp.cumsum(jnp.abs(gap) <= _MERGED)
    is_meeting = (before >= 0) & (after < len(frames)) & (merged[after] > merged[before])
    is_first_merged = (jnp.abs(gap) <= _MERGED) & (merged == merged[before] + 1)
    least_lead = jnp.minimum(jnp.abs(lead[before]), jnp.abs(lead[after]))
    is_known = least_lead > _LOUDER
    is_swapped = jnp.where(is_known, lead[before] * lead[after] < 0, gap[before] * gap[after] > 0)
    exchanged = jnp.cumsum(is_meeting & is_first_merged & is_swapped) % 2 == 1

    pair = jax.tree.map(lambda x: jnp.where(exchanged, x[::-1], x), pair)
    lead = pair.level[0] - pair.level[1]
    leads = jnp.stack([lead, -lead])
    is_dragged = jnp.minimum(leads[:, before], leads[:, after]) < _HARMLESS
    is_dragged &= is_meeting & (jnp.abs(gap) <= _DISTURBED)

    apart, span = jnp.abs(gap), (after - before + 1) // 2
    earlier, later = jnp.maximum(before - span, 0), jnp.minimum(after + span, len(frames) - 1)
    outside = (apart[earlier] - apart[before] + apart[later] - apart[after]) / (2 * span + 1e-9)
    inside = (apart[before] + apart[after]) / (after - before + 1e-9)
    in_doubt = jnp.any(is_meeting & ~is_known & (jnp.abs(outside / inside - 1) > _UNSTEADY))
    return pair, exchanged, is_dragged, in_doubt


def is_met_by(path: Path, other: Path) -> Array:
    """Whether a line that is not followed, and is not known by its level, comes close enough for
    the path to have gone on with it."""
    is_close = path.present & other.present & (jnp.abs(path.bins - other.bins) <= _DISTURBED)
    return jnp.any(is_close & (jnp.abs(path.level - other.level) < _LOUDER))
