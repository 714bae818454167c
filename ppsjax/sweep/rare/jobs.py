"""The two jobs of a worker: counting plain trials, and taking one population up in SNR."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...runtime.batching import take
from ..scenarios import Trial
from ..store import Series
from ..study import Case
from .ladder import Climb, Climber, Ladder
from .population import SIZE, trials_of
from .walker import Walker

_MOVES_FOR_AN_OK = 256  # If few outliers are ok, a population holds one only now and then.


class Count(NamedTuple):
    """Plain trials, in steps of one population each."""

    snr_db: float
    first: int
    stop: int


class Tally(NamedTuple):
    """Sums over plain trials. The arrays have an entry for each parameter."""

    trials: int = 0
    outliers: int = 0
    wrong_ok: int = 0
    inlier_squares: Any = 0.0
    inlier_fourths: Any = 0.0
    outlier_squares: Any = 0.0
    outlier_fourths: Any = 0.0

    @property
    def outlier_rate(self) -> float:
        return self.outliers / self.trials

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(np.add(a, b).tolist() for a, b in zip(self, other)))


Job = Count | Climb


class Task(NamedTuple):
    """A job, with all that a worker needs for it."""

    line: Series
    case: Case
    judges: bool  # Whether the event is an outlier that is ok.
    job: Job


def _counter(task: Task, snr_db: float) -> Walker:
    return Walker(task.case, task.judges, f"plain trials at {snr_db:.6f}")


def _counted(task: Task, job: Count) -> Tally:
    walker, tally = _counter(task, job.snr_db), Tally()
    walker.steps = job.first
    while walker.steps < job.stop:
        squares, is_outlier, is_ok = walker.fresh(job.snr_db)[1]
        parts = (squares[which].astype(float) for which in (~is_outlier, is_outlier))
        sums = [np.sum(part**power, axis=0) for part in parts for power in (1, 2)]
        tally = tally.plus(Tally(SIZE, is_outlier.sum(), np.sum(is_outlier & is_ok), *sums))
    return tally


def result_of(task: Task) -> Tally | Ladder:
    """The same on every worker."""
    _, case, judges, job = task
    with case.precision():
        if isinstance(job, Count):
            return _counted(task, job)
        return Climber(case, judges, job).climb(job.wanted_db[-1])


def failures_of(task: Task, snr_db: float, most: int) -> Trial:
    """Different trials in which the event happens at an SNR, from a job that is run again."""
    _, case, judges, job = task
    with case.precision():
        if isinstance(job, Count):
            walker = _counter(task, snr_db)
            places = np.arange(walker.gather(snr_db, job.stop, only_ok=judges, enough=most))
        else:
            walker = Climber(case, judges, job)
            walker.climb(snr_db)
            for _ in range(_MOVES_FOR_AN_OK if judges else 0):
                if walker.held.is_ok.any():
                    break
                walker.move(snr_db)
            _, firsts = np.unique(np.asarray(walker.population.noise), axis=0, return_index=True)
            places = np.sort(firsts[walker.held.is_ok[firsts] | (not judges)])
        trials = trials_of(case.without_method(), walker.population, np.array(snr_db, float))
    return take(jax.device_get(trials), places[:most])
