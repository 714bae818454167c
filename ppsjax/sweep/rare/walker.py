"""A population as the host steers it. Only each trial's outcome comes back from the device."""

import math
import zlib
from typing import Any

import jax
import numpy as np

from ...runtime.batching import take
from ...runtime.staging import joined
from ..study import Case
from .population import SIZE, Move, Outcome, Population, blank, members, step

_ACCEPTED = 0.28  # The share of moves that their reach is adapted to keep.
_NEW_SIGNALS = np.arange(SIZE) % 4 == 0  # Which trials' moves also redraw the signal.


class Walker:
    """Its randomness depends on the case's seed, on its `name` and on the `steps` so far. Unless it
    `judges`, the method's verdict is not worked out."""

    def __init__(self, case: Case, judges: bool, name: str) -> None:
        self.case, self.judges = case, judges
        self.entropy = [*np.asarray(case.seed).tolist(), zlib.crc32(name.encode())]
        self.population = blank(case)
        self.held: Any = None  # The `Outcome` of the population.
        self.steps = 0
        self.reach = 0.5

    def fresh(self, snr_db: float) -> tuple[Population, Outcome]:
        """Plain trials."""
        return self._step(snr_db, 1.0, True)

    def outcome_at(self, snr_db: float) -> Outcome:
        """Of the same trials at another SNR."""
        return self._step(snr_db, 0.0, False)[1]

    def gather(
        self, snr_db: float, steps: int, only_ok: bool = False, enough: float = math.inf
    ) -> int:
        """Fill the population with the outliers of some plain trials, and return their number."""
        count = 0
        for _ in range(steps):
            drawn, outcome = self.fresh(snr_db)
            found = np.flatnonzero(outcome.is_outlier & (outcome.is_ok | (not only_ok)))
            if len(found) and count < SIZE:
                self.keep(np.r_[np.arange(count), SIZE + found], drawn, outcome)
            count += len(found)
            if count >= enough:
                break
        return count

    def keep(self, places: np.ndarray, others: Population, theirs: Outcome) -> None:
        """Fill the population with equal numbers of copies of the trials at some places. Those of
        the `others` follow its own."""
        places = np.resize(self._generator().permutation(places), SIZE)
        self.population = members(self.population, others, places)
        self._hold(places, theirs)

    def move(self, snr_db: float) -> Outcome:
        """Try to move every trial, and return the outcome of those tries."""
        redrawn = np.roll(_NEW_SIGNALS, self.steps)
        self.population, tried = self._step(snr_db, self.reach, redrawn)
        self._hold(np.arange(SIZE) + SIZE * tried.is_outlier, tried)
        accepted = tried.is_outlier[~redrawn].mean()
        self.reach = min(self.reach * math.exp(1.5 * (accepted - _ACCEPTED)), 1.0)
        return tried

    def _hold(self, places: np.ndarray, others: Outcome) -> None:
        self.held = take(joined([self.held or others, others], 2 * SIZE), places)

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng([*self.entropy, self.steps])

    def _step(self, snr_db: float, reach: float, redrawn: Any) -> tuple[Population, Outcome]:
        seed = self._generator().integers(2**32, size=2, dtype=np.uint32)
        move = Move(seed, np.array(snr_db, float), np.array(reach), np.broadcast_to(redrawn, SIZE))
        population, outcome = step(self.case, self.population, move, self.judges)
        self.steps += 1
        return population, jax.device_get(outcome)
