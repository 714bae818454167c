"""Jobs that are run once. Each is a small file in a study's rare/EVENT/. Format version 1."""

import json
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...io.writing import Writer
from ...runtime.progress import Bar
from .. import store
from ..study import Study, StudyError
from ..sums import REPEATABLE
from ..workers import Workers
from .jobs import Count, Tally, Task, result_of
from .ladder import Climb, Ladder, Rung

RARE_VERSION = 1


def _as_dicts(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _as_dicts(item) for name, item in value._asdict().items()}
    return list(map(_as_dicts, value)) if isinstance(value, list | tuple) else value


def _witnesses(tasks: Sequence[Task], stored: Collection[int]) -> set[int]:
    """The stored jobs that are repeated if the code may have changed: the first count at each SNR,
    and one population of each curve, which notices the least change."""
    counts = {k for k in stored if isinstance(job := tasks[k].job, Count) and job.first == 0}
    climbs = {tasks[k].line: k for k in stored if isinstance(tasks[k].job, Climb)}
    return counts | set(climbs.values())


def _agree(stored: Tally | Ladder, found: Tally | Ladder, tolerance: float) -> bool:
    first, second = (
        [x for x in jax.tree.leaves(y) if not isinstance(x, str)] for y in (stored, found)
    )
    return len(first) == len(second) and np.allclose(first, second, tolerance, 0)


class Archive:
    """The jobs of one study and event. With no `folder`, nothing is kept."""

    def __init__(self, study: Study, folder: Path | None, workers: Workers) -> None:
        self.study, self.folder, self.workers = study, folder, workers
        self._refusal: StudyError | None = None  # Why no job may be added.
        self._versions = store.stored_versions(folder) if folder else {}
        self._may_have_changed = store.may_have_changed(study, self._versions)
        if folder is not None and not folder.exists():
            folder.mkdir(parents=True)
            store.save_versions(folder)

    def results(self, tasks: Sequence[Task], bar: Bar) -> list[Any]:
        """Of each task, from its file if it has one."""
        results = {k: stored for k, task in enumerate(tasks) if (stored := self._stored(task))}
        if self._may_have_changed and not self._refusal:
            self._repeat(tasks, {k: results[k] for k in _witnesses(tasks, results)})
        bar.advance(sum(result.trials for result in results.values()))
        missing = {k: (task,) for k, task in enumerate(tasks) if k not in results}
        if missing and self._refusal:
            raise self._refusal
        for k, result in self.workers.by_key(result_of, missing):
            self._save(tasks[k], result)
            results[k] = result
            bar.advance(result.trials)
        return [results[k] for k in range(len(tasks))]

    def adopt(self) -> None:
        """Once all is done, record that the stored jobs agree with the present code, if they do."""
        if self.folder is not None and not self._refusal:
            store.save_versions(self.folder)

    def _repeat(self, tasks: Sequence[Task], stored: dict[int, Tally | Ladder]) -> None:
        for k, found in self.workers.by_key(result_of, {k: (tasks[k],) for k in stored}):
            if not _agree(stored[k], found, REPEATABLE[self.study.float32]):
                assert self.folder is not None
                label = list(self.study.methods)[tasks[k].line.method]
                is_users = self.study.has_users_code()
                self._refusal = store.refusal_of_more(self.folder, label, self._versions, is_users)
                return

    def _path(self, task: Task) -> Path:
        assert self.folder is not None
        line, job = task.line, task.job
        if isinstance(job, Climb):
            way = zlib.crc32(repr((job.start_db, job.gathered, job.wanted_db)).encode())
            name = f"population-{job.number}-{way:08x}"
        else:
            name = f"count-{job.first}-{job.stop}_{job.snr_db}"
        return self.folder / f"{line.point}-{line.method}-{name}.json"

    def _save(self, task: Task, result: Tally | Ladder) -> None:
        if self.folder is not None:
            record = {
                "version": RARE_VERSION,
                "job": _as_dicts(task.job),
                "found": _as_dicts(result),
            }
            Writer().write(self._path(task), json.dumps(record).encode())

    def _stored(self, task: Task) -> Tally | Ladder | None:
        """None too for a damaged file, and for a population that another ceiling would change."""
        record = store.load_record(self._path(task), RARE_VERSION) if self.folder else None
        if record is None:
            return None
        found = record["found"]
        if isinstance(task.job, Count):
            return Tally(**found)
        is_whole = found["ended"] != "trials" and found["trials"] <= task.job.most
        if not is_whole and record["job"]["most"] != task.job.most:
            return None
        return Ladder(**found | {"rungs": [Rung(**rung) for rung in found["rungs"]]})
