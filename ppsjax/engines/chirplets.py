"""Ridges through a spectrogram that also has an axis of chirp rate.

A window of W samples is dechirped at several rates, so it adds a sweeping signal coherently. A path
through (rate, frequency) must move in frequency as its rate says, so it goes straight through a
crossing. With a hop of W/2, bins of 1/2W and rates in steps of 2/W², a rate of r steps moves the
frequency by exactly 2r bins a frame. Everything is in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..models.numerics import logarithm
from .spectrogram import Frames
from .trellis import larger

Cells = Float[Array, "frames rates bins"]

# A cell scores 2·log(1 + P/2) less this, for a power of P times the noise's. The best path through
# noise then loses about 0.3 a frame, and a signal gains from P = 2.7.
_BIAS = 1.7
TURN_COST = 0.35  # Times the square of a change of rate, in steps,
_MOST_TURN = 3  # up to this many.
SLIP_COST = 0.4  # For a frequency one bin from where the rate leads.


class Grid(NamedTuple):
    """The shape of a transform."""

    window: int  # Even.
    reach: int  # Rates run from −reach to reach steps.
    real: bool  # Only positive frequencies are kept.

    @property
    def hop(self) -> int:
        return self.window // 2

    @property
    def bins(self) -> int:
        return self.window if self.real else 2 * self.window

    @property
    def rates(self) -> np.ndarray:
        return np.arange(-self.reach, self.reach + 1)

    def frequencies(self) -> Float[np.ndarray, "rates bins"]:
        """Each cell's frequency at the centre of its frame, from −1/2 to 1/2. A cell's bin is its
        frequency half a hop later, where the next frame takes over."""
        cycles = (np.arange(self.bins) - self.rates[:, None]) / (2 * self.window)
        return (cycles - np.rint(cycles)).astype(np.float32)


def transform(y: Array, present: Array, grid: Grid) -> tuple[Cells, Bool[Array, " frames"]]:
    """The power in each cell, and which frames hold enough samples."""
    frames = Frames.of(y, present, grid.window)
    t = np.arange(grid.window) - grid.hop
    rate = 2 * grid.rates[:, None] / grid.window**2
    power = frames.power(2 * grid.window, rate * t * (t - grid.hop) / 2)
    return power[..., : grid.bins], frames.counted


def scores_of(ratio: Array) -> Array:
    """The score of cells with this power over the noise's. The logarithm keeps the costs of turning
    in force for strong signals."""
    return 2 * logarithm(1 + ratio / 2) - _BIAS


def _turns(grid: Grid) -> np.ndarray:
    turn = np.abs(grid.rates[:, None] - grid.rates)
    return np.where(turn <= _MOST_TURN, turn**2, 1e9).astype(np.float32)


def accumulate(scores: Cells, grid: Grid, turn_cost: Array) -> Cells:
    """For each cell, the score of the best path that ends there. A path may begin anywhere."""
    count = len(grid.rates)
    origin = (np.arange(grid.bins) - 2 * grid.rates[:, None]) % grid.bins
    origin = (origin + grid.bins * np.arange(count)[:, None]).astype(np.uint32)

    def step(before: Array, now: Array) -> tuple[Array, Array]:
        padded = jnp.pad(before, ((_MOST_TURN, _MOST_TURN), (0, 0)))
        best = larger(before, jnp.zeros_like(before))
        for turn in range(1, _MOST_TURN + 1):
            up, down = (padded[_MOST_TURN + k : _MOST_TURN + k + count] for k in (turn, -turn))
            best = larger(best, larger(up, down) - turn_cost * turn**2)
        best = best.ravel().at[origin].get(mode="promise_in_bounds")
        slipped = larger(jnp.roll(best, 1, axis=1), jnp.roll(best, -1, axis=1)) - SLIP_COST
        after = larger(best, slipped) + now
        return after, after

    return jax.lax.scan(step, jnp.zeros_like(scores[0]), scores)[1]


class Path(NamedTuple):
    """The best ridge."""

    frequency: Float[Array, " frames"]  # In cycles per sample, at each frame's centre; not wrapped.
    on: Bool[Array, " frames"]
    score: Array
    cells: tuple[Array, Array, Array]  # Their indices.
    so_far: Float[Array, " frames"]  # Its score up to each frame.


class _Cell(NamedTuple):
    rate: Int[Array, ""]  # Its index.
    bin: Int[Array, ""]  # Not wrapped.
    on: Bool[Array, ""]


def best_ridge(scores: Cells, grid: Grid, turn_cost: Array) -> Path:
    """The path of greatest score, with its beginning and its end."""
    totals = accumulate(scores, grid, turn_cost)
    heights = jnp.max(totals, axis=(1, 2))
    last = jnp.argmax(heights)
    end = _Cell(*jnp.divmod(jnp.argmax(totals[last]).astype(jnp.int32), grid.bins), jnp.array(True))
    slips = np.array([0, 1, -1], np.int32)
    turn_costs = turn_cost * _turns(grid)

    def back(cell: _Cell, frame: Array) -> tuple[_Cell, _Cell]:
        cell = jax.tree.map(lambda a, b: jnp.where(frame == last, a, b), end, cell)
        origins = cell.bin - 2 * (cell.rate - grid.reach) + slips
        options = totals[jnp.maximum(frame - 1, 0)][:, origins % grid.bins]
        options -= turn_costs[cell.rate][:, None] + np.float32(SLIP_COST) * (slips != 0)
        rate, slip = jnp.divmod(jnp.argmax(options).astype(jnp.int32), len(slips))
        return _Cell(rate, origins[slip], cell.on & (jnp.max(options) > 0)), cell

    start = end._replace(on=jnp.array(False))
    cells = jax.lax.scan(back, start, jnp.arange(len(totals)), reverse=True)[1]
    frequency = (cells.bin - (cells.rate - grid.reach)) / (2 * grid.window)
    at = jnp.arange(len(totals)), cells.rate, cells.bin % grid.bins
    return Path(frequency.astype(float), cells.on, heights[last].astype(float), at, totals[at])
