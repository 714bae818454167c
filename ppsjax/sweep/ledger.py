"""The trials of a study that are done, and the running of those that are still wanted.

Sums are added in the order of their trials, so they do not depend on who ran them, or when.
"""

import collections
import contextlib
import functools
import heapq
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from ..models.checks import require_integer
from ..runtime.progress import Bar, progress_bar
from ..runtime.threads import cores, in_order, thread_pool
from . import store
from .chunks import Sums, chunk_size, compute, prepare
from .cluster import Task, on_cluster
from .scenarios import CustomSignals
from .spec import describe
from .statistics import Totals
from .store import Job, Series
from .study import Case, Study, StudyError

_MOST_THREADS = 64  # Each holds a chunk.


class Ledger:
    """`totals` has each series' sums so far."""

    def __init__(self, study: Study, folder: Path | None, cluster: Any) -> None:
        self.study, self.folder, self.cluster = study, folder, cluster
        self.labels, self.points = list(study.methods), study.points()
        self.totals: dict[Series, Totals] = collections.defaultdict(Totals)
        self.case = functools.cache(self._case)
        self.sizes: dict[tuple[int, int], int] = {}
        self.stored: dict[Series, list[Job]] = {}
        self.bar = Bar()
        self._early: dict[tuple[Series, int], tuple[int, Sums]] = {}

    def _case(self, series: Series) -> Case:
        probe = {} if series.probe_db is None else {"snr_db": series.probe_db}
        return self.study.case(self.points[series.point] | probe, self.labels[series.method])

    def prepare(self, pool: Executor, chunk: int | None, trials: int) -> None:
        """Choose each case's size of chunk, for about so many trials. Each new shape is compiled
        here, so that a setting which a method refuses is an error before any work starts."""
        by_shape: dict[Any, list[Series]] = collections.defaultdict(list)
        for point, method in itertools.product(range(len(self.points)), range(len(self.labels))):
            leaves, structure = jax.tree.flatten(self.case(Series(point, method)))
            shape = (structure, *(x.shape if eqx.is_array(x) else x for x in leaves))
            by_shape[shape].append(Series(point, method))

        def one(alike: list[Series]) -> None:
            case, (point, method, _) = self.case(alike[0]), alike[0]
            try:
                with jax.enable_x64(True):
                    size = min(chunk or chunk_size(case, trials), self.study.trials)
                prepare(case, size, compiles=self.cluster is None)
            except (TypeError, ValueError) as error:
                place = f"method {self.labels[method]!r} at {self.points[point]}"
                raise StudyError(f"{place}: {error}") from error
            self.sizes |= {series[:2]: size for series in alike}

        self.pool = pool
        collections.deque(in_order(pool, one, by_shape.values(), ahead=1), maxlen=0)

    def run(self, wanted: dict[Series, int]) -> None:
        """Bring each series up to so many trials."""
        self.bar.expect(sum(count - self.totals[series].trials for series, count in wanted.items()))
        tasks = self._tasks(wanted)
        if self.cluster is None:
            results = in_order(self.pool, _run_here, tasks, ahead=2 * _threads(self.study))
        else:
            results = on_cluster(tasks, self.cluster)
        for jobs, all_sums in results:
            for job, sums in zip(jobs, all_sums):
                if self.folder is not None:
                    store.save_chunk(self.folder, job, sums)
                self._add(job, sums)

    def _add(self, job: Job, sums: Sums) -> None:
        self.bar.advance(job.stop - job.start)
        self._early[job.series, job.start] = job.stop, sums
        while early := self._early.pop((job.series, self.totals[job.series].trials), None):
            self.totals[job.series] = self.totals[job.series].plus(*early)

    def _missing(self, series: Series, count: int) -> Iterator[Job]:
        """The chunks that fill the gaps between those that are stored, which are added."""
        reached, size = self.totals[series].trials, self.sizes[series[:2]]
        for stored in [*self.stored.get(series, ()), Job(series, count, count)]:
            if stored.start < reached or stored.stop > count:
                continue
            is_chunk = self.folder is not None and stored.start < count
            sums = store.load_chunk(self.folder, stored) if is_chunk else {}  # type: ignore[arg-type]
            if sums is not None:
                starts = range(reached, stored.start, size)
                yield from (Job(series, at, min(at + size, stored.start)) for at in starts)
                reached = stored.stop
                if is_chunk:
                    self._add(stored, sums)

    def _tasks(self, wanted: dict[Series, int]) -> Iterator[Task]:
        """Methods that lack the same trials of a point share one draw of them."""
        by_point = collections.defaultdict(list)
        for series, count in wanted.items():
            by_point[series.point, series.probe_db].append(self._missing(series, count))
        trials_of: Callable[[Job], tuple] = lambda job: job[1:]  # noqa: E731
        for missing in by_point.values():
            for _, same in itertools.groupby(heapq.merge(*missing, key=trials_of), trials_of):
                jobs = list(same)
                yield jobs, [self.case(job.series) for job in jobs], self.sizes[jobs[0].series[:2]]


def _threads(study: Study) -> int:
    """On a CPU, LAPACK on a batch waits for XLA's own threads, so programs that call it side by
    side can wait for ever. Only this package's methods are known not to."""
    if jax.default_backend() != "cpu":
        return 2  # One chunk runs while another is fetched.
    is_ours = not study.captured() and not isinstance(study.signal, CustomSignals)
    return min(cores(), _MOST_THREADS) if is_ours and jax.local_device_count() == 1 else 1


def _run_here(task: Task) -> tuple[list[Job], list[Sums]]:
    jobs, cases, size = task
    return jobs, compute(cases, jobs[0].start, jobs[0].stop, size)


@contextlib.contextmanager
def opened(
    study: Study,
    out: str | os.PathLike[str] | None,
    chunk: int | None,
    cluster: Any,
    progress: bool,
    trials: int,
) -> Iterator[Ledger]:
    """A ledger that holds the study's folder. Most series will want about so many `trials`."""
    if chunk is not None:
        require_integer("chunk", chunk, 1)
    ledger = Ledger(study, None if out is None else Path(out), cluster)
    with contextlib.ExitStack() as stack:
        ledger.prepare(stack.enter_context(thread_pool(_threads(study))), chunk, trials)
        if ledger.folder is not None:
            stack.enter_context(store.claim(ledger.folder, describe(study), study.captured()))
            ledger.stored = store.stored_jobs(ledger.folder)
        ledger.bar = stack.enter_context(progress_bar("trials", 0, progress))
        yield ledger
