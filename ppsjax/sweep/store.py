"""A study's folder: its spec, and one small file for each finished chunk. Those of the grid are in
chunks/, and those at SNRs that were probed in probes/. Format version 2."""

import contextlib
import dataclasses
import importlib.metadata
import json
import platform
import re
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import tomli_w

import ppsjax

from ..estimators.messages import MESSAGES
from ..io.writing import Writer
from .spec import describe, migrated, require_version
from .study import Study, StudyError
from .sums import Sums

FOLDER_VERSION = 2
_WRITTEN = (
    *("chunks", "versions.json", "results.csv", "thresholds.csv"),
    *("results.png", "results.pdf", "example.png", "probes", "located.csv"),
    *("rare", "outlier.csv", "wrong_ok.csv"),
)
_FREE_TO_CHANGE = ("version", "trials", "tolerance", "title", "plot", "published")


class Series(NamedTuple):
    """The trials of one method at one point, both by their place in the study."""

    point: int
    method: int
    probe_db: float | None = None  # In place of the point's own SNR.


class Job(NamedTuple):
    """A range of them."""

    series: Series
    start: int
    stop: int


def lines_of(study: Study) -> dict[Series, Series]:
    """For each series of the grid, the first that differs from it in the SNR alone."""
    count = len(study.grid["snr_db"])
    return {
        Series(point, method): Series(point - point % count, method)
        for point in range(len(study.points()))
        for method in range(len(study.methods))
    }


def read_spec(folder: Path) -> dict[str, Any]:
    """The spec stored in a folder."""
    try:
        spec = tomllib.loads((folder / "study.toml").read_text("utf-8"))
    except (OSError, ValueError) as error:
        raise StudyError(f"{folder} holds no readable study.toml ({error})") from None
    spec = migrated(str(folder / "study.toml"), spec)
    with contextlib.suppress(FileNotFoundError):
        stored = json.loads((folder / "versions.json").read_text())
        require_version(str(folder), stored["format"], FOLDER_VERSION)
    return spec


def require_same(folder: Path, spec: dict[str, Any]) -> None:
    """Raise unless the folder is new, or holds this study."""
    if not (folder / "study.toml").exists():
        if any((folder / name).exists() for name in _WRITTEN):
            raise StudyError(f"{folder} holds results of an unknown study: choose another folder")
        return
    stored, wanted = read_spec(folder), tomllib.loads(tomli_w.dumps(spec))
    stored, wanted = ({"shortcuts": True} | one for one in (stored, wanted))
    differing = [
        key
        for key in stored | wanted
        if key not in _FREE_TO_CHANGE and stored.get(key) != wanted.get(key)
    ]
    if differing or list(stored["grid"]) != list(wanted["grid"]):
        raise StudyError(
            f"{folder} holds a different study (it differs in {', '.join(differing) or 'grid'}): "
            "choose another folder, or delete that one"
        )


def begin(study: Study, folder: Path | None) -> Study:
    """The study for a new run: with the user's code as it now is, and with the folder's `shortcuts`
    unless it states its own. Raises unless the folder is new, or holds this study."""
    if folder is not None:
        if study.shortcuts is None and (folder / "study.toml").exists():
            study = dataclasses.replace(study, shortcuts=read_spec(folder).get("shortcuts"))
        require_same(folder, describe(study))
    study.reread_code()
    return study


def present_versions() -> dict[str, Any]:
    """Of the format, and of all that can change a trial but for the user's own code."""
    own = {"format": FOLDER_VERSION, "ppsjax": ppsjax.__version__}
    others = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return own | {"python": platform.python_version()} | others


def stored_versions(folder: Path) -> dict[str, Any]:
    """Those that the stored trials are known to agree with."""
    path = folder / "versions.json"
    return json.loads(path.read_text()) if path.exists() else {}


def may_have_changed(study: Study, versions: dict[str, Any]) -> bool:
    """Whether the present code may give other trials than it did with these `versions`."""
    return study.has_users_code() or not present_versions().items() <= versions.items()


def adopt(folder: Path, spec: dict[str, Any]) -> None:
    """Record that a claimed folder holds this study, as the present code runs it."""
    save_spec(folder, spec)
    save_versions(folder)


def save_spec(folder: Path, spec: dict[str, Any]) -> None:
    """Unless the user wrote the one that is there."""
    if not _is_by_hand(folder / "study.toml"):
        Writer().write(folder / "study.toml", tomli_w.dumps(spec).encode())


def save_versions(folder: Path) -> None:
    """Record that the trials in a folder agree with the present code."""
    Writer().write(folder / "versions.json", json.dumps(present_versions(), indent=1).encode())


def refusal_of_more(
    folder: Path, label: str, versions: dict[str, Any], has_users_code: bool
) -> StudyError:
    """For a method that no longer gives the trials that were stored with these `versions`. If the
    user's code is the cause, this raises. If not, it warns, and returns why none may be added."""
    release = versions.get("ppsjax", "of an unknown version")
    what = f"method {label!r} no longer gives the stored results"
    remedy = "choose another folder, or delete that one"
    if release == ppsjax.__version__ and has_users_code:
        cause = "your own code, or a value that it captures or reads, has changed"
        raise StudyError(f"{folder} holds a different study ({what}: {cause}): {remedy}")
    message = f"{folder} was run by ppsjax {release} with JAX {versions.get('jax')}, and {what}"
    warnings.warn(f"{message}. They are kept as they are", stacklevel=3)
    return StudyError(f"{message}. To run more trials, {remedy}")


def _is_by_hand(path: Path) -> bool:
    """Whether a spec holds the user's comments or layout. It is then an input, and stays."""
    text = path.read_text("utf-8") if path.exists() else ""
    return text != tomli_w.dumps(tomllib.loads(text))


@contextlib.contextmanager
def claim(folder: Path, spec: dict[str, Any]) -> Iterator[None]:
    """Hold the folder for this study, or refuse and leave it untouched. The system drops the lock
    when the process ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise StudyError(
            f"{folder} is in use by another run: wait for it, or choose another folder"
        ) from None
    with held:
        require_same(folder, spec)
        yield


def _path(folder: Path, job: Job) -> Path:
    point, method, probe_db = job.series
    name = f"{point}-{method}-{job.start}-{job.stop}"
    return folder / (
        f"chunks/{name}.json" if probe_db is None else f"probes/{name}_{probe_db}.json"
    )


def save_chunk(folder: Path, job: Job, sums: Sums) -> None:
    """Store a finished chunk."""
    place = {key: value for key, value in job.series._asdict().items() if value is not None}
    place |= {"start": job.start, "stop": job.stop}
    listed = {name: value.tolist() for name, value in sums.items()}
    path, record = _path(folder, job), {"version": FOLDER_VERSION, "job": place, "sums": listed}
    path.parent.mkdir(exist_ok=True)
    Writer().write(path, json.dumps(record).encode())


def stored_jobs(folder: Path) -> dict[Series, list[Job]]:
    """The chunks of each series, in order, and the longest first."""
    found = defaultdict(list)
    for path in folder.glob("*/[0-9]*.json"):
        if name := re.fullmatch(r"(\d+)-(\d+)-(\d+)-(\d+)(?:_(-?[\d.]+))?", path.stem):
            point, method, start, stop = map(int, name.groups()[:4])
            series = Series(point, method, None if name[5] is None else float(name[5]))
            found[series].append(Job(series, start, stop))
    return {
        key: sorted(jobs, key=lambda job: (job.start, -job.stop)) for key, jobs in found.items()
    }


def load_record(path: Path, newest: int) -> dict[str, Any] | None:
    """A stored job, of a format up to the `newest`. None if the file is missing or damaged: the job
    is then run again."""
    try:
        record = json.loads(path.read_text())
    except (ValueError, FileNotFoundError):
        return None
    require_version(str(path), record.get("version"), newest)
    return record


def load_chunk(folder: Path, job: Job) -> Sums | None:
    """In the present format. Format 1 counted every status, and knew fewer of them."""
    if (record := load_record(_path(folder, job), FOLDER_VERSION)) is None:
        return None
    sums = {"sampled": [0]} | record["sums"]
    for name in ("statuses", "sampled"):
        sums[name] += [0] * (len(MESSAGES) - len(sums[name]))
    return {name: np.asarray(value) for name, value in sums.items()}
