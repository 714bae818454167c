"""One population's way up in SNR, rung by rung.

From one rung to the next, the rate of outliers is multiplied by the share of them that still fail
above, and divided by the share of those above that also fail below. Each rate times its share is
the chance of failing at both, so the failures above need not be among those below.
"""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.staging import joined
from ..study import Case
from .population import SIZE, Outcome
from .walker import Walker

LEAST_RATE = 1e-15  # A population climbs no further.
_SURVIVING = 1 / 3  # The share that a rise in SNR is meant to leave.
_FEWEST_SURVIVORS = 16  # With fewer, a smaller rise is tried.
_FIRST_RISE_DB, _LEAST_RISE_DB, _MOST_RISE_DB = 0.5, 0.005, 6.0
_MOVES, _MOST_MOVES = 4, 64  # At each rung. The first are enough if failures above fail below too.
_FIRST_MEMORY = 0.7  # How much of its start a population is taken to keep after those.
_LEAST_SEEN = 0.15  # A smaller correlation may be chance.
_SLIGHT_BIAS, _MOST_BIAS = 0.01, 0.2  # What that memory may do to one rung's factor, and to all.
_LEAST_REACH = 0.02  # Smaller moves would leave the copies of a trial all but alike.
_WANTED_OK, _MOVES_FOR_OK = 32, 32  # At an SNR where the share of ok among outliers is measured.


class Climb(NamedTuple):
    """What a population is asked to do."""

    number: int
    start_db: float
    gathered: int  # Steps of plain trials, whose outliers it begins with.
    wanted_db: tuple[float, ...]  # In order.
    most: int  # Calls of the method.


class Rung(NamedTuple):
    """What it found at one SNR."""

    snr_db: float
    rate: float  # Of outliers.
    variance: float  # The least that the rate can have, over its square: if every move mixed fully.
    squares: list[float]  # The mean of the outliers'.
    ok_share: float  # Of the outliers.
    ok_seen: int  # Different trials that were wrong and ok.
    trials: int  # Calls of the method so far.


class Ladder(NamedTuple):
    """Its rungs at the SNRs that were wanted, and the last that it reached."""

    rungs: list[Rung]
    ended: str  # "top", "least rate", "trials" or "stalled".
    trials: int


class _Ended(Exception):
    """A population can go no further, for the reason given."""


class Climber(Walker):
    """Each is independent of the others."""

    def __init__(self, case: Case, judges: bool, job: Climb) -> None:
        super().__init__(case, judges, f"population {job.number}")
        self.job = job
        self.snr_db, self.rise_db = job.start_db, _FIRST_RISE_DB
        self.rate, self.variance = 1.0, 0.0
        self.rungs: list[Rung] = []
        self._seen: list[Outcome] = []  # After each move at the present rung.
        self._ok_seen = 0
        self._bias = 0.0

    def climb(self, top_db: float) -> Ladder:
        """From the start to one of the SNRs that are wanted, or as far as it can."""
        try:
            self._begin()
            while self.snr_db < top_db:
                self._next_rung()
            ended = "top"
        except _Ended as reason:
            ended = str(reason)
        kept = [rung for rung in self.rungs[:-1] if rung.snr_db in self.job.wanted_db]
        return Ladder(kept + self.rungs[-1:], ended, self.steps * SIZE)

    def _begin(self) -> None:
        self._afford(self.job.gathered)
        found = self.gather(self.snr_db, self.job.gathered)
        self._count_in(found, self.job.gathered * SIZE)
        self._mix(_MOVES)
        self._record()

    def _next_rung(self) -> None:
        if self.rate < LEAST_RATE:
            raise _Ended("least rate")
        below = self.snr_db
        self._rise()
        self._mix(_MOVES)
        self._count_in(self._also_failing(below), SIZE, power=-1)
        self._record()

    def _also_failing(self, below: float) -> int:
        """How many trials also fail at the rung below. All did when they rose. If some no longer
        do, the moves go on until the population has forgotten where it came from, or until hardly
        any more trials leave those that do."""
        fails, moves, memory = self._outliers_at(below), _MOVES, _FIRST_MEMORY
        bias = (1 - fails.mean()) * memory
        while bias > _SLIGHT_BIAS and moves < _MOST_MOVES:
            self._mix(moves)
            before, fails, moves = fails, self._outliers_at(below), 2 * moves

            # The correlation over the later half of the moves, which is more than that over all.
            seen = fails[before].mean() - fails[~before].mean() if before.any() else 0
            memory = seen if seen > _LEAST_SEEN else _LEAST_SEEN * memory
            bias = min((1 - fails.mean()) * memory, np.mean(before & ~fails))
        self._bias += bias if bias > _SLIGHT_BIAS else 0
        if self._bias > _MOST_BIAS:
            raise _Ended("stalled")
        return fails.sum()

    def _outliers_at(self, snr_db: float) -> np.ndarray:
        self._afford(1)
        return self.outcome_at(snr_db).is_outlier

    def _rise(self) -> None:
        """Towards the next SNR that is wanted, in equal steps. Survivors fill the population."""
        goal = min(wanted for wanted in self.job.wanted_db if wanted > self.snr_db)
        survivors = np.zeros(0, int)
        while len(survivors) < _FEWEST_SURVIVORS:
            if self.rise_db < _LEAST_RISE_DB:
                raise _Ended("stalled")
            self._afford(1)
            rises = math.ceil((goal - self.snr_db) / self.rise_db)
            above = goal if rises == 1 else self.snr_db + (goal - self.snr_db) / rises
            outcome = self.outcome_at(above)
            survivors = np.flatnonzero(outcome.is_outlier)

            # Over a short way, the logarithm of the rate falls in a line.
            fall = math.log(SIZE / np.clip(len(survivors), 0.5, SIZE - 0.5))
            suited = (above - self.snr_db) * math.log(1 / _SURVIVING) / fall
            self.rise_db = min(suited, 2 * self.rise_db, _MOST_RISE_DB)
        self.keep(SIZE + survivors, self.population, outcome)
        self._count_in(len(survivors), SIZE)
        self.snr_db = above

    def _mix(self, moves: int) -> None:
        """Move the copies apart."""
        self._afford(moves)
        for _ in range(moves):
            tried = self.move(self.snr_db)
            self._seen.append(self.held)
            self._ok_seen += int(np.sum(tried.is_outlier & tried.is_ok))
        if self.reach < _LEAST_REACH:
            raise _Ended("stalled")

    def _record(self) -> None:
        """End a rung. To see how many of its outliers are ok, they may be moved for longer."""
        lingers = self.judges and self.snr_db in self.job.wanted_db
        while lingers and self._ok_seen < _WANTED_OK and len(self._seen) < _MOVES_FOR_OK:
            self._mix(1)
        seen = joined(self._seen, len(self._seen) * SIZE)
        squares = seen.squares.mean(axis=0, dtype=float).tolist()
        outliers = (squares, seen.is_ok.mean(), self._ok_seen)
        self.rungs.append(Rung(self.snr_db, self.rate, self.variance, *outliers, self.steps * SIZE))
        self._seen, self._ok_seen = [], 0

    def _count_in(self, found: int, among: int, power: int = 1) -> None:
        """A share of some trials, as a factor of the rate."""
        if found < _FEWEST_SURVIVORS:
            raise _Ended("stalled")
        self.rate *= (found / among) ** power
        self.variance += 1 / found - 1 / among

    def _afford(self, steps: int) -> None:
        if (self.steps + steps) * SIZE > self.job.most:
            raise _Ended("trials")
