"""The trials of a study that are done, and the running of those that are still wanted.

Sums are added in the order of their trials, so they do not depend on who ran them, or when.
"""

import collections
import contextlib
import functools
import heapq
import itertools
import math
import operator
import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..models.checks import require_integer
from ..runtime.progress import Bar, progress_bar
from ..runtime.threads import in_order
from ..runtime.tracing import ROOM
from . import store
from .chunks import Work, check, chunk_size, compute, fitting_size, shape_of
from .spec import describe
from .statistics import Totals
from .store import Job, Series
from .study import Case, Point, Study, StudyError
from .sums import REPEATABLE, Span, Sums, agree
from .workers import Workers, workers_for

_FEWEST_TRIALS, _STEP = 256, 16  # Chunks are made for 256, 4,096, 65,536 … trials.
_MOST_SNRS = 8  # That share one draw. It is then a small part of their cost.
_TASKS_EACH = 4  # For a worker, so that they all finish at about the same time.
_FEW_OUTLIERS = 0.25  # In a chunk. With more, it is quicker to judge every chunk at once.
_WORTH_SKIPPING = 4  # Times the sample: the trials from which a second program is compiled.


class _Task(NamedTuple):
    """Jobs on the same draws."""

    jobs: list[Job]
    works: list[Work]
    span: Span
    size: int  # Of the chunks that it is compiled for.


class Ledger:
    """`totals` has each series' sums so far."""

    def __init__(
        self, study: Study, folder: Path | None, workers: Workers, chunk: int | None
    ) -> None:
        self.study, self.folder, self.workers, self.chunk = study, folder, workers, chunk
        self.labels, self.points = list(study.methods), study.points()
        self.totals: dict[Series, Totals] = collections.defaultdict(Totals)
        self.case = functools.cache(self._case)
        self.stored: dict[Series, list[Job]] = {}
        self.bar = Bar()
        self.planned = 0  # The trials that every series will want, if that is known.
        self._refusal: StudyError | None = None  # Why no trial may be added.
        self._room = workers.room()
        self._skipping_from = _WORTH_SKIPPING * study.sampled_trials()
        self._sizes: dict[tuple[Hashable, int], int] = {}
        self._early: dict[tuple[Series, int], tuple[int, Sums]] = {}

    def _case(self, series: Series) -> Case:
        point, alone = self._place(series)
        return self.study.case(point, self.labels[series.method], alone)

    def _place(self, series: Series) -> tuple[Point, bool]:
        """Its point, and whether it has draws of its own. The evidence of probes is multiplied
        together, so they must be independent."""
        if series.probe_db is None:
            return self.points[series.point], False
        return self.points[series.point] | {"snr_db": series.probe_db}, True

    def prepare(self, planned: int) -> None:
        """Compile each new shape, so that a setting which a method refuses is an error before any
        work starts."""
        self.planned = planned
        pairs = itertools.product(range(len(self.points)), range(len(self.labels)))
        unlike = {shape_of(self.case(Series(*pair))): Series(*pair) for pair in [*pairs][::-1]}

        def one(series: Series) -> None:
            try:
                self._size(series, 0)
            except (TypeError, ValueError) as error:
                place = f"method {self.labels[series.method]!r} at {self.points[series.point]}"
                raise StudyError(f"{place}: {error}") from error

        collections.deque(
            in_order(self.workers.pool, one, sorted(unlike.values()), ahead=1), maxlen=0
        )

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
            if self.workers.client is None:
                size = fitting_size(case, size, self.planned >= self._skipping_from)
            else:
                check(case)
            self._sizes[key] = size
        return self._sizes[key]

    def resume(self, folder: Path) -> None:
        """Take up the stored trials. If the code may have changed, some are repeated to see."""
        self.stored, versions = store.stored_jobs(folder), store.stored_versions(folder)
        is_in_doubt = store.may_have_changed(self.study, versions)
        changed = self._first_changed(folder) if is_in_doubt else None
        if changed is None:
            return store.adopt(folder, describe(self.study))
        label, has_users_code = self.labels[changed.method], self.study.has_users_code()
        self._refusal = store.refusal_of_more(folder, label, versions, has_users_code)

    def _first_changed(self, folder: Path) -> Series | None:
        """Repeat one stored chunk of each series."""
        witnesses: dict[Job, Sums] = {}
        for jobs in self.stored.values():
            loaded = ((job, store.load_chunk(folder, job)) for job in jobs)
            witnesses.update(itertools.islice(((job, sums) for job, sums in loaded if sums), 1))
        tolerance = REPEATABLE[self.study.float32]
        tasks = (self._task([job], self._size(job.series, 0)) for job in witnesses)
        for (job,), (sums,) in self.workers.results(_computed, tasks):
            if not agree(witnesses[job], sums, job.stop - job.start, tolerance):
                return job.series
        return None

    def run(self, wanted: dict[Series, int]) -> None:
        """Bring each series up to so many trials."""
        self.bar.expect(sum(count - self.totals[series].trials for series, count in wanted.items()))
        tasks = self._tasks(wanted)
        if self._refusal and next(tasks, None):
            raise self._refusal
        for jobs, all_sums in self.workers.results(_computed, tasks):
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

    def _task(self, jobs: list[Job], size: int, may_skip: bool = False) -> _Task:
        def work(series: Series) -> Work:
            so_far = self.totals[series]
            are_rare = so_far.trials > 0 and so_far.outliers * size < _FEW_OUTLIERS * so_far.trials
            return Work(self.case(series), may_skip and are_rare)

        span = Span(jobs[0].start, jobs[0].stop, self.study.sampled_trials())
        return _Task(jobs, [work(job.series) for job in jobs], span, size)

    def _tasks(self, wanted: dict[Series, int]) -> Iterator[_Task]:
        """Series that lack the same trials share one draw of them, if that leaves tasks enough for
        every worker."""
        by_draws, chunks = collections.defaultdict(list), 0.0
        for series, count in wanted.items():
            missing = count - self.totals[series].trials
            size, draws = self._size(series, missing), self.study.draws_at(*self._place(series))
            by_draws[draws, size].append(self._missing(series, count, size))
            chunks += missing / size / len(self.labels)
        snrs = min(max(int(chunks / (_TASKS_EACH * self.workers.capacity())), 1), _MOST_SNRS)
        most = snrs * len(self.labels)
        may_skip = max(wanted.values(), default=0) >= self._skipping_from

        trials_of = operator.attrgetter("start", "stop")
        for (_, size), missing_jobs in by_draws.items():
            for _, same in itertools.groupby(heapq.merge(*missing_jobs, key=trials_of), trials_of):
                while jobs := list(itertools.islice(same, most)):
                    yield self._task(jobs, size, may_skip)


def _computed(task: _Task) -> tuple[list[Job], list[Sums]]:
    return task.jobs, compute(task.works, task.span, task.size)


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
    folder = None if out is None else Path(out)
    study = store.begin(study, folder)  # A refusal comes before the wait for compiling.
    with contextlib.ExitStack() as stack:
        workers = stack.enter_context(workers_for(study, cluster))
        ledger = Ledger(study, folder, workers, chunk)
        ledger.prepare(trials)
        if ledger.folder is not None:
            stack.enter_context(store.claim(ledger.folder, describe(study)))
            ledger.resume(ledger.folder)
        ledger.bar = stack.enter_context(progress_bar("trials", 0, progress))
        yield ledger
