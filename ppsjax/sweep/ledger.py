"""The trials of a study that are done, and the running of those that are still wanted.

Sums are added in the order of their trials, so they do not depend on who ran them, or when.
"""

import collections
import contextlib
import functools
import heapq
import itertools
import math
import os
import warnings
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax

from ..models.checks import require_integer
from ..runtime.devices import room
from ..runtime.progress import Bar, progress_bar
from ..runtime.threads import cores, in_order, thread_pool
from ..runtime.tracing import ROOM
from . import store
from .chunks import Sums, agree, check, chunk_size, compute, fitting_size, shape_of
from .cluster import Task, connected, on_cluster, room_of_workers
from .scenarios import CustomSignals
from .spec import describe
from .statistics import Totals
from .store import Job, Series
from .study import Case, Study, StudyError

_MOST_THREADS = 64  # Each holds a chunk.
# Of the errors, by whether they are in float32. More than rounding, and less than any figure shows.
_REPEATABLE = {False: 1e-4, True: 1e-2}
_FEWEST_TRIALS, _STEP = 256, 16  # Chunks are made for 256, 4,096, 65,536 … trials.


class Ledger:
    """`totals` has each series' sums so far."""

    def __init__(self, study: Study, folder: Path | None, client: Any, chunk: int | None) -> None:
        self.study, self.folder, self.client, self.chunk = study, folder, client, chunk
        self.labels, self.points = list(study.methods), study.points()
        self.totals: dict[Series, Totals] = collections.defaultdict(Totals)
        self.case = functools.cache(self._case)
        self.stored: dict[Series, list[Job]] = {}
        self.bar = Bar()
        self.planned = 0  # The trials that every series will want, if that is known.
        self._refusal: StudyError | None = None  # Why no trial may be added.
        self._room = None if client is None else room_of_workers(client)
        self._sizes: dict[tuple[Hashable, int], int] = {}
        self._early: dict[tuple[Series, int], tuple[int, Sums]] = {}

    def _case(self, series: Series) -> Case:
        probe = {} if series.probe_db is None else {"snr_db": series.probe_db}
        return self.study.case(self.points[series.point] | probe, self.labels[series.method])

    def prepare(self, pool: Executor, planned: int) -> None:
        """Compile each new shape, so that a setting which a method refuses is an error before any
        work starts."""
        self.pool, self.planned = pool, planned
        pairs = itertools.product(range(len(self.points)), range(len(self.labels)))
        unlike = {shape_of(self.case(Series(*pair))): Series(*pair) for pair in [*pairs][::-1]}

        def one(series: Series) -> None:
            try:
                self._size(series, 0)
            except (TypeError, ValueError) as error:
                place = f"method {self.labels[series.method]!r} at {self.points[series.point]}"
                raise StudyError(f"{place}: {error}") from error

        collections.deque(in_order(pool, one, sorted(unlike.values()), ahead=1), maxlen=0)

    def _size(self, series: Series, missing: int) -> int:
        """The size of its chunks. With no plan it grows with the trials that are `missing`, in long
        steps, since each size is compiled."""
        steps = int(math.log(max(missing / _FEWEST_TRIALS, 1), _STEP))
        wanted = self.planned or _FEWEST_TRIALS * _STEP**steps
        case = self.case(series)
        key = shape_of(case), self.chunk or wanted
        if key not in self._sizes:
            with ROOM(self._room):
                size = min(self.chunk or chunk_size(case, wanted), self.study.trials)
            if self.client is None:
                size = fitting_size(case, size)
            else:
                check(case)
            self._sizes[key] = size
        return self._sizes[key]

    def resume(self, folder: Path) -> None:
        """Take up the stored trials. If the code may have changed, some are repeated to see."""
        self.stored, versions = store.stored_jobs(folder), store.stored_versions(folder)
        is_same = store.present_versions().items() <= versions.items()
        changed = (
            self._first_changed(folder) if self.study.has_users_code() or not is_same else None
        )
        if changed is None:
            return store.adopt(folder, describe(self.study))
        release = versions.get("ppsjax", "of an unknown version")
        what = f"method {self.labels[changed.method]!r} no longer gives the stored results"
        remedy = "choose another folder, or delete that one"
        if release == store.present_versions()["ppsjax"] and self.study.has_users_code():
            cause = "your own code, or a value that it captures or reads, has changed"
            raise StudyError(f"{folder} holds a different study ({what}: {cause}): {remedy}")
        message = f"{folder} was run by ppsjax {release} with JAX {versions.get('jax')}, and {what}"
        self._refusal = StudyError(f"{message}. To run more trials, {remedy}")
        warnings.warn(f"{message}. They are kept as they are", stacklevel=2)

    def _first_changed(self, folder: Path) -> Series | None:
        """Repeat one stored chunk of each series."""
        witnesses: dict[Job, Sums] = {}
        for jobs in self.stored.values():
            loaded = ((job, store.load_chunk(folder, job)) for job in jobs)
            witnesses.update(itertools.islice(((job, sums) for job, sums in loaded if sums), 1))
        tasks = (([job], [self.case(job.series)], self._size(job.series, 0)) for job in witnesses)
        for (job,), (sums,) in self._results(tasks):
            if not agree(witnesses[job], sums, _REPEATABLE[self.study.float32]):
                return job.series
        return None

    def _results(self, tasks: Iterator[Task]) -> Iterator[tuple[list[Job], list[Sums]]]:
        if self.client is None:
            return in_order(self.pool, _run_here, tasks, ahead=2 * _threads(self.study))
        return on_cluster(tasks, self.client)

    def run(self, wanted: dict[Series, int]) -> None:
        """Bring each series up to so many trials."""
        self.bar.expect(sum(count - self.totals[series].trials for series, count in wanted.items()))
        tasks = self._tasks(wanted)
        if self._refusal and next(tasks, None):
            raise self._refusal
        for jobs, all_sums in self._results(tasks):
            for job, sums in zip(jobs, all_sums):
                if self.folder is not None:
                    store.save_chunk(self.folder, job, sums)
                self._add(job, sums)

    def _add(self, job: Job, sums: Sums) -> None:
        self.bar.advance(job.stop - job.start)
        self._early[job.series, job.start] = job.stop, sums
        while early := self._early.pop((job.series, self.totals[job.series].trials), None):
            self.totals[job.series] = self.totals[job.series].plus(*early)

    def _missing(self, series: Series, count: int, size: int) -> Iterator[Job]:
        """The chunks that fill the gaps between those that are stored, which are added."""
        reached = self.totals[series].trials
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
            size = self._size(series, count - self.totals[series].trials)
            by_point[series.point, series.probe_db, size].append(self._missing(series, count, size))
        trials_of: Callable[[Job], tuple] = lambda job: job[1:]  # noqa: E731
        for (*_, size), missing in by_point.items():
            for _, same in itertools.groupby(heapq.merge(*missing, key=trials_of), trials_of):
                jobs = list(same)
                yield jobs, [self.case(job.series) for job in jobs], size


def _threads(study: Study) -> int:
    """On a CPU, LAPACK on a batch waits for XLA's own threads, so programs that call it side by
    side can wait for ever. Only this package's methods are known not to."""
    if room():
        return 2  # One chunk runs while another is fetched.
    is_ours = not study.has_users_code() and not isinstance(study.signal, CustomSignals)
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
    """A ledger that holds the study's folder. Each series will want so many `trials`, if known."""
    if chunk is not None:
        require_integer("chunk", chunk, 1)
    if out is not None:
        store.require_same(Path(out), describe(study))  # Before the wait for compiling.
    study.reread_code()
    with contextlib.ExitStack() as stack:
        client = None if cluster is None else stack.enter_context(connected(cluster))
        ledger = Ledger(study, None if out is None else Path(out), client, chunk)
        ledger.prepare(stack.enter_context(thread_pool(_threads(study))), trials)
        if ledger.folder is not None:
            stack.enter_context(store.claim(ledger.folder, describe(study)))
            ledger.resume(ledger.folder)
        ledger.bar = stack.enter_context(progress_bar("trials", 0, progress))
        yield ledger
