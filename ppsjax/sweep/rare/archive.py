"""Jobs that are run once. Each is then a small file in a study's rare/. Format version 1."""

import json
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...io.writing import Writer
from ...runtime.progress import Bar
from ..chunks import REPEATABLE
from ..spec import require_version
from ..study import StudyError
from ..workers import Workers
from .jobs import Count, Tally, Task, result_of
from .ladder import Climb, Ladder, Rung

RARE_VERSION = 1


def _as_dicts(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _as_dicts(item) for name, item in value._asdict().items()}
    return list(map(_as_dicts, value)) if isinstance(value, list | tuple) else value


class Archive:
    """With no `folder`, nothing is kept."""

    def __init__(self, folder: Path | None, workers: Workers) -> None:
        self.folder, self.workers = folder, workers
        self.refusal: StudyError | None = None  # Why no job may be added.

    def results(self, tasks: Sequence[Task], bar: Bar) -> list[Any]:
        """Of each task, from its file if it has one."""
        results = list(map(self._stored, tasks))
        bar.advance(sum(result.trials for result in results if result))
        missing = {number: (task,) for number, task in enumerate(tasks) if not results[number]}
        if missing and self.refusal:
            raise self.refusal
        for number, result in self.workers.by_key(result_of, missing):
            self._save(tasks[number], result)
            results[number] = result
            bar.advance(result.trials)
        return results

    def changed(self, counts: Sequence[Task]) -> Iterator[Task]:
        """Those of some stored counts that the present code does not repeat."""
        stored = {k: result for k, task in enumerate(counts) if (result := self._stored(task))}
        for k, found in self.workers.by_key(result_of, {k: (counts[k],) for k in stored}):
            tolerance = REPEATABLE[counts[k].case.float32]
            if not np.allclose(np.hstack(stored[k]), np.hstack(found), tolerance, 0):
                yield counts[k]

    def _path(self, task: Task) -> Path:
        assert self.folder is not None
        line, job = task.line, task.job
        if isinstance(job, Climb):
            way = zlib.crc32(repr((job.start_db, job.gathered, job.wanted_db)).encode())
            name = f"population-{job.number}-{way:08x}"
        else:
            name = f"count-{job.first}-{job.stop}_{job.snr_db}"
        event = "wrong_ok" if task.judges else "outlier"
        return self.folder / f"{event}-{line.point}-{line.method}-{name}.json"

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
        if self.folder is None:
            return None
        try:
            record = json.loads(self._path(task).read_text())
        except (ValueError, FileNotFoundError):
            return None
        require_version(str(self._path(task)), record.get("version"), RARE_VERSION)
        found = record["found"]
        if isinstance(task.job, Count):
            return Tally(**found)
        is_whole = found["ended"] != "trials" and found["trials"] <= task.job.most
        if not is_whole and record["job"]["most"] != task.job.most:
            return None
        return Ladder(**found | {"rungs": [Rung(**rung) for rung in found["rungs"]]})
