"""The best paths through a spectrogram, and where each is on a line."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines import chirplets
from ...engines.trellis import best_path
from ...models.numerics import wrap
from .cells import Cells
from .crossings import Path

# One clear line is as good as another, or the path would leave for whichever is louder for a while.
_CLEAR, _BEYOND_CLEAR = 2.5, 0.01
_LOBE = 4  # Half bins on either side.
_VALLEY_REACH = 11  # The same. A valley is then wider than a path can move in a frame.
_NEAR = 16  # The same: far enough out for a line to be heard before it meets another.
_VALLEY_COST = 300.0
_FAINT = 100.0  # A line with so many times less power than another is a spur beside it.
_GOING_ON = 20.0  # Added to every score, so that a path runs through every frame.
_FORBIDDEN = -1e6

_ONSET = 4.0  # The cost of the line's coming or going. Noise gains about so much at best.
_CHANCE = 0.25  # Taken from each frame's score, so that a path through noise soon ends.
_STRONG = 40.0  # Times the noise. A line that is usually so strong
_GONE = 8.0  # is absent where it has less than this.


def _highest_within(reach: int, values: Array) -> Array:
    around = jnp.pad(values, ((0, 0), (0, 0), (reach, reach)), "wrap")
    return jax.lax.reduce_window(
        around, -jnp.inf, jax.lax.max, (1, 1, 2 * reach + 1), (1, 1, 1), "VALID"
    )


def _scores(cells: Cells) -> tuple[Array, Array]:
    """The cells' scores, and the valleys beside the clear lines."""
    scores = chirplets.scores_of(cells.contrast)
    tops = jnp.max(scores, axis=1, keepdims=True)
    peaks = _highest_within(_LOBE, tops)
    is_on_a_line = (peaks > _CLEAR) & (tops > peaks - _CLEAR)
    is_a_valley = (_highest_within(_VALLEY_REACH, tops) > _CLEAR) & ~is_on_a_line

    scores -= jnp.maximum(peaks - _CLEAR, 0) * (1 - _BEYOND_CLEAR)  # The skirts go down with it.
    scores = jnp.where(cells.allowed[None], scores * cells.counted[:, None, None], _FORBIDDEN)
    return scores, is_a_valley


def _presence(gains: Array) -> Array:
    """The stretches of a path that noise would not give, by a trellis of two levels: absent, as it
    is before and after, and present."""
    states = jnp.pad(gains, 1, constant_values=-1e3)[:, None] * np.arange(2, dtype=np.float32)
    switches = jnp.float32([-_ONSET, 0, -_ONSET])
    return best_path(lambda row: row[:, None], states, switches)[1:-1, 0] > 0


def _where_it_sounds(present: Array, loudness: Array, counted: Array) -> Array:
    """A strong line shows even a short absence, which the trellis would bridge. It also shows where
    it ends: a frame with less than half of it is centred beyond that."""
    is_strong = jnp.sum(present * (loudness > _STRONG)) > jnp.sum(present) / 2
    sounds = present & ~(counted & (loudness < _GONE))
    for way in (1, -1):
        sounds &= jnp.roll(sounds, way) | (3 * loudness > jnp.roll(loudness, -way))
    return jnp.where(is_strong, sounds, present)


def _path(cells: Cells, scores: Array, home: Array) -> Path:
    """Beyond a valley it is on another line. That counts as absent, if frame `home` is not negative
    and so names the wanted line."""
    bonus = np.full((len(scores), 1, 1), _GOING_ON, np.float32)
    bonus[0] *= 500  # Or a path could begin just after an early anchor.
    path = chirplets.best_ridge(scores + bonus, cells.grid, jnp.float32(chirplets.TURN_COST))
    gains = jnp.diff(path.so_far, prepend=0) - bonus.ravel()
    present = _presence(cells.counted * gains.clip(-2) - _CHANCE)

    is_in_a_valley = gains < -_VALLEY_COST / 2
    valleys = jnp.cumsum(is_in_a_valley)
    present &= ~is_in_a_valley & ((home < 0) | (valleys == valleys[home]))
    loudness = cells.loudness[path.cells]
    present = _where_it_sounds(present, loudness, cells.counted)
    return Path(wrap(path.frequency) * cells.grid.bins, present, jnp.log(loudness + 1e-9))


def three_paths(cells: Cells, on_anchor: Array, home: Array) -> Path:
    """The line that is clear for longest, which may be a faint spur; the best beside it; and a path
    through whatever other lines come near those two.

    A path pays for each turn, so in time it would leave a line that bends for a steady one. The
    first must therefore pay much more to cross a valley.
    """
    scores, is_a_valley = _scores(cells)
    loudest = jnp.max(cells.loudness * cells.allowed[None], axis=(1, 2), keepdims=True)
    of_the_loud = jnp.where(cells.loudness * _FAINT > loudest, scores, jnp.minimum(scores, 0))
    half_bins = cells.grid.frequencies()[None].astype(float) * cells.grid.bins

    def next_path(state: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], Path]:
        """The path after this one is looked for within `reach` of those so far."""
        scores, distance = state
        path = _path(cells, scores, home)
        from_it = jnp.abs(half_bins - path.bins[:, None, None])
        distance = jnp.where(path.present[:, None, None], jnp.minimum(distance, from_it), distance)
        is_left_out = ((distance < _LOBE + 0.5) | (distance > reach)) & cells.allowed[None]
        return (jnp.where(is_left_out, -_CHANCE, of_the_loud), distance), path

    first = jnp.where(on_anchor, scores - is_a_valley * _VALLEY_COST, _FORBIDDEN)
    far = jnp.full((len(scores), *half_bins.shape[1:]), jnp.inf)
    return jax.lax.scan(next_path, (first, far), jnp.array([np.inf, _NEAR, _NEAR]))[1]
