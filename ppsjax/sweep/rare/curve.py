"""One method's rates along the SNRs of a grid: which jobs it needs, round by round.

Its jobs depend only on the results of earlier rounds, so not on who runs them, or when.
"""

import collections
import math
from collections.abc import Generator, Iterable, Sequence
from typing import Any

from ...runtime.devices import power_of_two
from . import rates
from .jobs import Count, Job, Tally
from .ladder import Climb, Ladder
from .population import SIZE
from .rates import FEWEST_POPULATIONS, Estimate, Wanted

Rounds = Generator[list[Job], list[Any], None]  # It yields jobs, and is sent their results.

_FIRST_STEPS = 8  # Of plain trials at each SNR of the grid. They give the inliers' MSE to ±6%.
_COUNTABLE = 2e-3  # At about this rate, counting and splitting cost the same.
_COMMON = 0.03  # Populations begin where outliers are at least this common.
_DESCENT_DB, _MOST_DESCENTS = 2.0, 64  # Of the search for that SNR.
_MOST_GATHERED = 128  # Steps of plain trials that a population may begin with.
_MARGIN = 1.2  # A new population may take so many times the calls of the slowest so far.
_LEAST_CLIMB = 64 * SIZE  # Calls that take a population up a few rungs.


def fewest_trials(snrs: int) -> int:
    """The lowest ceiling for a curve of so many points."""
    return snrs * _FIRST_STEPS * SIZE


class Curve:
    """It spends at most `most` calls of the method."""

    def __init__(self, wanted: dict[float, Wanted], tolerance: float, most: int) -> None:
        self.wanted, self.tolerance, self.most = wanted, tolerance, most
        self.tallies: dict[float, Tally] = collections.defaultdict(Tally)
        self.ladders: dict[Climb, Ladder] = {}
        self.trials = 0
        self._start: tuple[float, int] | None = None  # An SNR, and the steps to gather there.
        self._split: dict[float, Estimate] = {}
        self._rare: list[float] = []  # The SNRs at which splitting is the cheaper.

    def rounds(self) -> Rounds:
        """Count everywhere, find where outliers are common, and then add what is still wanted."""
        yield from self._run([self._next_count(snr_db, 0) for snr_db in self.wanted])
        self._rare = sorted(filter(self._is_rare, self.wanted))
        if self._rare:
            yield from self._find_start()
        countable = list(filter(self._is_countable, self.wanted))
        while jobs := (
            self._more_counts(countable)
            or self._more_populations()
            or self._more_counts(self.wanted)
        ):
            yield from self._run(jobs)

    def estimate(self, snr_db: float) -> Estimate:
        """From the plain trials or from the populations, whichever say more."""
        by_counting = rates.counted(self.tallies[snr_db], self.wanted[snr_db])
        both = [self._split.get(snr_db, by_counting), by_counting]
        return min(both, key=lambda estimate: estimate.rate.high - estimate.rate.low)

    def stopped(self, snr_db: float) -> str:
        """Why no more is run there, once the rounds are over."""
        estimate = self.estimate(snr_db)
        if not estimate.doubt and estimate.rate.is_within(self.tolerance):
            return "tolerance"
        return estimate.doubt or "trials"

    def sent_to(self, snr_db: float) -> list[Climb]:
        """The populations that were meant to reach an SNR."""
        return [climb for climb in self.ladders if snr_db in climb.wanted_db]

    def _run(self, jobs: Sequence[Job]) -> Rounds:
        results = yield list(jobs)
        for job, result in zip(jobs, results):
            self.trials += result.trials
            if isinstance(job, Count):
                self.tallies[job.snr_db] = self.tallies[job.snr_db].plus(result)
            else:
                self.ladders[job] = result
        if self.ladders and self._start:
            self._pool()

    def _pool(self) -> None:
        """If plain trials show that the populations miss a kind of failure, none is believed."""
        for snr_db in self._rare:
            ladders = [self.ladders[climb] for climb in self.sent_to(snr_db)]
            self._split[snr_db] = rates.split(ladders, snr_db, self.wanted[snr_db])
        if rates.contradict([self.tallies[x] for x in self._split], list(self._split.values())):
            self._split, self._start = {}, None

    def _is_countable(self, snr_db: float) -> bool:
        tally = self.tallies[snr_db]
        return self.wanted[snr_db].events(tally) >= _COUNTABLE * tally.trials

    def _is_rare(self, snr_db: float) -> bool:
        return not self._is_countable(snr_db) and self.tallies[snr_db].outlier_rate < _COMMON

    def _find_start(self) -> Rounds:
        """The nearest SNR below where outliers are common, or else that where most were met."""
        met: dict[float, float] = {}
        while len(met) < _MOST_DESCENTS and max(met.values(), default=0) < _COMMON:
            if self.most - self.trials < FEWEST_POPULATIONS * _LEAST_CLIMB:
                return
            snr_db = self._rare[0] - (len(met) + 1) * _DESCENT_DB
            if not self.tallies[snr_db].trials:
                yield from self._run([Count(snr_db, 0, 1)])
            met[snr_db] = self.tallies[snr_db].outlier_rate
        snr_db = max(met, key=met.__getitem__)
        if 0 < met[snr_db] < _COMMON:  # The best of many short counts flatters.
            yield from self._run([self._next_count(snr_db, self.tallies[snr_db].trials // SIZE)])
        if (rate := self.tallies[snr_db].outlier_rate) >= _COUNTABLE:
            self._start = snr_db, min(math.ceil(1 / rate), _MOST_GATHERED)

    def _is_pending(self, snr_db: float) -> bool:
        return self.stopped(snr_db) in ("trials", "populations disagree")

    def _more_populations(self) -> list[Job]:
        """At first the fewest, and then those that the highest unsettled SNR lacks."""
        if self._start is None:
            return []
        left, number = self.most - self.trials, len(self.ladders)
        if not number and left < FEWEST_POPULATIONS * _LEAST_CLIMB:
            return []
        if not number:
            count, wanted_db = FEWEST_POPULATIONS, tuple(self._rare)
        else:
            costs = {snr_db: self._cost_of_reaching(snr_db) for snr_db in self._rare}
            pending = [snr_db for snr_db, cost in costs.items() if cost and cost <= left]
            if not pending:
                return []
            wanted_db = tuple(snr_db for snr_db in self._rare if snr_db <= pending[-1])
            count = min(self._populations_lacking(pending[-1]), left // costs[pending[-1]])
        return [Climb(number + k, *self._start, wanted_db, left // count) for k in range(count)]

    def _populations_lacking(self, snr_db: float) -> int:
        """The interval narrows as the root of their number. Its width is itself uncertain, so
        they grow by at most a half."""
        rate, sent = self.estimate(snr_db).rate, len(self.sent_to(snr_db))
        width = math.log(rate.high / rate.middle) if rate.middle else math.inf
        lacking = sent * ((width / math.log1p(self.tolerance)) ** 2 - 1)
        return 2 * math.ceil(min(max(lacking, 1), sent / 2) / 2)

    def _cost_of_reaching(self, snr_db: float) -> int:
        """The calls to allow one more population, or zero if none should be sent there."""
        if not self._is_pending(snr_db) or self.estimate(snr_db).by == "counting":
            return 0
        if self._split[snr_db].doubt == "trials":
            return 0
        rungs = (rung for ladder in self.ladders.values() for rung in ladder.rungs)
        return int(_MARGIN * max(rung.trials for rung in rungs if rung.snr_db == snr_db))

    def _next_count(self, snr_db: float, done: int) -> Count:
        """Jobs grow with the steps that are done, so that a long count leaves few files."""
        return Count(snr_db, done, done + max(_FIRST_STEPS, power_of_two(done / 16)))

    def _more_counts(self, snrs: Iterable[float]) -> list[Job]:
        """A quarter more trials wherever they are counted, and are still too few."""
        jobs: list[Job] = []
        left = (self.most - self.trials) // SIZE
        for snr_db in filter(self._is_pending, snrs):
            done = self.tallies[snr_db].trials // SIZE
            job = self._next_count(snr_db, done)
            while self.estimate(snr_db).by == "counting" and job.first <= 1.25 * done:
                if job.stop - job.first > left:
                    break
                jobs.append(job)
                left -= job.stop - job.first
                job = self._next_count(snr_db, job.stop)
        return jobs
