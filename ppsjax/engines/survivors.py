"""The Viterbi recursion with pointers: each level remembers the level that its survivor came from.

Up to `FEW_LEVELS` a pointer takes four bits or eight, so one time's pointers fit in a few words.
Following them is then choosing, shifting and masking, which vectorise where indexing does not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..models.numerics import stored
from ..runtime.batching import GROWTH, in_blocks, in_pieces
from ..runtime.scanning import LANES, scan, scan_trials
from .trellis import Emission, Metrics, Table, best_level, transition_matrix

FEW_LEVELS = 64
FEWEST_LEVELS = 16  # Whose pointers take four bits.
_CACHED_METRICS = 8192
_BLOCK = 256  # Trials whose metrics lie together,
_PIECE = 4096  # and trials at a time: enough for XLA to share each kernel among cores.
_MANY_LEVELS = 48  # From here a step's arithmetic outweighs its memory, and blocks pay again:
_MOST_BLOCKS = 8  # this many at a time,
_KEPT_METRICS = 2**23  # or fewer if their history would pass this.

Result = TypeVar("Result")

# For each time, a map from the levels one sample later to those then. With few levels it is a list
# of words, each (time, trials); otherwise a list of one array, (time, levels, trials).
Pointers = list[Array]


class Extended(NamedTuple):
    """The survivors after one sample."""

    arrivals: Metrics
    sources: Int[Array, "levels trials"]
    best: Int[Array, " trials"]


Step = Callable[[Metrics, Metrics, Table], Extended]


class Forward(NamedTuple):
    """A pass over some samples."""

    arrivals: Metrics  # The best metric that reaches each level one step past the end.
    pointers: Pointers
    best: Int[Array, "time trials"]  # The level with the best metric at each time.


def over_trials(
    search: Callable[[Array], Result], trials: Array, levels: int, lagged: bool = False
) -> Result:
    """`search(trials)`, (trials, time), laid out so that a CPU's metrics stay in its cache."""
    growth = GROWTH + 2 * levels * (levels > FEWEST_LEVELS)  # Many levels keep their history.
    block, blocks = _BLOCK, _PIECE // _BLOCK // (2 if lagged else 1)  # A lag doubles the pointers.
    if levels > (FEW_LEVELS if lagged else FEWEST_LEVELS):
        block = _CACHED_METRICS // levels
        blocks = min(_KEPT_METRICS // (_CACHED_METRICS * trials.shape[1]), _MOST_BLOCKS)
        if lagged or levels < _MANY_LEVELS or blocks < 2:
            return in_pieces(search, trials, block, growth)
    elif levels > FEWEST_LEVELS:
        return in_pieces(search, trials, LANES, growth)
    return in_pieces(lambda piece: in_blocks(search, piece, block), trials, blocks * block, growth)


def _bits(levels: int) -> int:
    return 4 if levels <= FEWEST_LEVELS else 8


def _packed(sources: list[Array]) -> Pointers:
    bits = _bits(len(sources))
    words = [sources[k : k + 32 // bits] for k in range(0, len(sources), 32 // bits)]
    shifted = ((source << bits * k for k, source in enumerate(word)) for word in words)
    return [functools.reduce(jnp.bitwise_or, word) for word in shifted]


def _unpacked(words: Pointers, levels: int) -> list[Array]:
    bits = _bits(levels)
    return [words[k * bits // 32] >> k * bits % 32 & 2**bits - 1 for k in range(levels)]


def _follow(pointers: Pointers, level: Array, levels: int) -> Array:
    """The level that `level` came from."""
    if levels > FEW_LEVELS:
        return _looked_up(pointers[0], level[..., None, :])[..., 0, :]
    bits, word = _bits(levels), pointers[0]
    for k, later in enumerate(pointers[1:], 1):
        word = jax.lax.select(level >= k * 32 // bits, later, word)
    return word >> (bits * level & 31) & 2**bits - 1


def _looked_up(sources: Array, levels: Array) -> Array:
    index = levels.astype(jnp.uint32)
    return jnp.take_along_axis(sources, index, axis=-2, mode="promise_in_bounds")


def _composed(earlier: Pointers, later: Pointers, levels: int) -> Pointers:
    """The map that follows `later`, and then `earlier`."""
    if levels > FEW_LEVELS:
        return [_looked_up(earlier[0], later[0])]
    return _packed([_follow(earlier, source, levels) for source in _unpacked(later, levels)])


def _few_step(arrivals: Metrics, table: Table, scores: Metrics) -> Metrics:
    """Each option carries its source in its last few bits, so the best one brings its own pointer.
    No score may be positive: the best option is then the least as an unsigned integer."""
    metrics = stored(arrivals - stored(_as_float(_least(arrivals))) + scores)
    mask = _mask(_as_bits(metrics), len(metrics))
    options = (_as_bits(row + table[:, k, None]) & ~mask | k for k, row in enumerate(metrics))
    return _as_float(functools.reduce(jnp.minimum, options))


def _as_bits(values: Array) -> Array:
    return jax.lax.bitcast_convert_type(values, np.dtype(f"u{values.dtype.itemsize}"))


def _as_float(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, np.dtype(f"f{bits.dtype.itemsize}"))


def _least(arrivals: Metrics) -> Array:
    return functools.reduce(jnp.minimum, _as_bits(arrivals))


def _mask(bits: Array, levels: int) -> np.unsignedinteger:
    return bits.dtype.type(2 ** (levels - 1).bit_length() - 1)


def _source(bits: Array, levels: int) -> Array:
    return (bits & _mask(bits, levels)).astype(jnp.int32)


def forward(
    step: Step, emission: Emission, inputs: PyTree, moves: Array, arrivals: Metrics
) -> Forward:
    """Extend every survivor over the inputs. With few levels `_few_step` stands for `step`, and no
    score may be positive."""
    table = transition_matrix(moves, len(arrivals))

    def read(arrivals: Metrics) -> tuple[Pointers, Array]:
        # Staying put is the likeliest move, so the best arrival comes from the best level.
        sources = _source(_as_bits(arrivals), len(table))
        return _packed(list(sources)), _source(_least(arrivals), len(table))

    # A step reads the pointers that it was handed. XLA would work out its own again for each word.
    def few(table: Table, arrivals: Metrics, now: PyTree) -> tuple[Metrics, tuple[Pointers, Array]]:
        return _few_step(arrivals, table, emission(now)), read(arrivals)

    def many(arrivals: Metrics, now: PyTree) -> tuple[Metrics, tuple[Pointers, Array]]:
        new = step(arrivals, emission(now), table)
        return new.arrivals, ([new.sources], new.best)

    if len(table) > FEW_LEVELS:
        arrivals, found = scan(many, arrivals, inputs)
        return Forward(arrivals, *found)
    arrivals, late = scan_trials(few, table, arrivals, inputs)
    found = jax.tree.map(lambda x, last: jnp.concatenate([x[1:], last[None]]), late, read(arrivals))
    return Forward(arrivals, *found)


def trace_back(pointers: Pointers, arrivals: Metrics) -> Int[Array, "time trials"]:
    """The best survivor's level at each time."""

    def step(_: None, level: Array, now: Pointers) -> tuple[Array, Array]:
        source = _follow(now, level, len(arrivals))
        return source, source.astype(jnp.uint8 if len(arrivals) <= FEW_LEVELS else jnp.int16)

    return scan_trials(step, None, best_level(arrivals), pointers, reverse=True)[1]


def no_pointers(levels: int, times: int, trials: int) -> Pointers:
    """Pointers for the times before a stream began."""
    if levels > FEW_LEVELS:
        return [jnp.zeros((times, levels, trials), jnp.int32)]
    return _packed([jnp.zeros((times, trials), jnp.int32)] * levels)


def decide_at_lag(pointers: Pointers, best: Array, levels: int) -> tuple[Array, Array]:
    """For each time of `best`, the level of the best survivor `lag` samples earlier, and how many
    survivors disagree. `pointers` begin `lag` times before `best` does.

    All times are decided at once, and maps of 2, 4, 8 … steps are made by composing halves.
    """
    count = len(best)
    lag = len(pointers[0]) - count
    if lag == 0:
        return best, jnp.full(best.shape, levels - 1, jnp.int32)

    def part(maps: Pointers, start: int, stop: int | None) -> Pointers:
        return [word[start:stop] for word in maps]

    def join(earlier: Pointers, later: Pointers) -> Pointers:
        # A map of several steps is made once, and not again inside each one that reads it.
        def step(_: None, carry: None, now: tuple[Pointers, Pointers]) -> tuple[None, Pointers]:
            return None, _composed(*now, levels)

        return scan_trials(step, None, None, (earlier, later))[1]

    whole = None
    covered = 0
    for power in range(lag.bit_length()):
        stride = 2**power
        if power:
            pointers = join(part(pointers, 0, -stride // 2), part(pointers, stride // 2, None))
        if lag & stride:
            piece = part(pointers, covered, covered + count)
            whole = piece if whole is None else join(whole, piece)
            covered += stride
    assert whole is not None
    decision = _follow(whole, best, levels)
    if levels > FEW_LEVELS:
        return decision, jnp.sum(whole[0] != decision[:, None], axis=1, dtype=jnp.int32)
    dissent = ((end != decision).astype(jnp.int32) for end in _unpacked(whole, levels))
    return decision, functools.reduce(jnp.add, dissent)
