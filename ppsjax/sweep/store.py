"""A study's folder: its spec, and one small file for each finished chunk. Format version 1."""

import contextlib
import importlib.metadata
import json
import platform
import sys
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

import ppsjax

from ..io.writing import Writer
from .chunks import Sums
from .spec import SPEC_VERSION, require_version
from .study import StudyError

FOLDER_VERSION = 1
_WRITTEN = (
    *("chunks", "versions.json", "results.csv", "thresholds.csv"),
    *("results.png", "results.pdf", "example.png"),
)
_FREE_TO_CHANGE = ("version", "trials", "title", "plot", "published")


class Job(NamedTuple):
    """A range of trials for one method at one point, both by their place in the study."""

    point: int
    method: int
    start: int
    stop: int


def read_spec(folder: Path) -> dict[str, Any]:
    """The spec stored in a folder."""
    try:
        spec = tomllib.loads((folder / "study.toml").read_text("utf-8"))
    except (OSError, ValueError) as error:
        raise StudyError(f"{folder} holds no readable study.toml ({error})") from None
    require_version(str(folder / "study.toml"), spec.get("version"), SPEC_VERSION)
    with contextlib.suppress(FileNotFoundError):
        stored = json.loads((folder / "versions.json").read_text())
        require_version(str(folder), stored["format"], FOLDER_VERSION)
    return spec


def _require_same(folder: Path, spec: dict[str, Any]) -> None:
    if not (folder / "study.toml").exists():
        if any((folder / name).exists() for name in _WRITTEN):
            raise StudyError(f"{folder} holds results of an unknown study: choose another folder")
        return
    stored, wanted = read_spec(folder), tomllib.loads(tomli_w.dumps(spec))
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


def _require_same_code(folder: Path, captured: str) -> None:
    if not any(folder.glob("chunks/[0-9]*.json")):
        return
    try:
        stored = json.loads((folder / "versions.json").read_text())
    except FileNotFoundError:
        return
    if stored.get("captured", captured) != captured:
        raise StudyError(
            f"{folder} holds a different study (a value that your own code captures or reads has "
            "changed): choose another folder, or delete that one"
        )
    if stored.get("ppsjax") != ppsjax.__version__ or ("captured" not in stored and captured):
        unchecked = ", which did not record the lists and dicts that your code uses"
        warnings.warn(
            f"{folder}: keeping the trials run by ppsjax {stored.get('ppsjax')}"
            f"{unchecked if captured and 'captured' not in stored else ''}; "
            "delete the folder to run them again",
            stacklevel=2,
        )


def _is_by_hand(path: Path) -> bool:
    """Whether a spec holds the user's comments or layout. It is then an input, and stays."""
    text = path.read_text("utf-8") if path.exists() else ""
    return text != tomli_w.dumps(tomllib.loads(text))


def _lock(descriptor: int) -> None:
    """The system drops the lock when the process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def claim(folder: Path, spec: dict[str, Any], captured: str = "") -> Iterator[None]:
    """Hold the folder for this study, or refuse and leave it untouched. `captured` is the digest
    of what the user's own code depends on."""
    _require_same(folder, spec)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as lock:
        try:
            _lock(lock.fileno())
        except (BlockingIOError, PermissionError):
            raise StudyError(
                f"{folder} is in use by another run: wait for it, or choose another folder"
            ) from None
        _require_same(folder, spec)
        _require_same_code(folder, captured)
        versions = {
            "format": FOLDER_VERSION,
            "ppsjax": ppsjax.__version__,
            "python": platform.python_version(),
        }
        versions |= {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
        versions |= {"captured": captured} if captured else {}
        if not _is_by_hand(folder / "study.toml"):
            Writer().write(folder / "study.toml", tomli_w.dumps(spec).encode())
        Writer().write(folder / "versions.json", json.dumps(versions, indent=1).encode())
        (folder / "chunks").mkdir(exist_ok=True)
        yield


def save_chunk(folder: Path, job: Job, sums: Sums) -> None:
    """Store a finished chunk."""
    record = {"version": FOLDER_VERSION, "job": job._asdict(), "sums": sums}
    Writer().write(
        folder / "chunks" / f"{'-'.join(map(str, job))}.json", json.dumps(record).encode()
    )


def load_chunks(folder: Path, trials: int) -> dict[Job, Sums]:
    """The stored chunks that lie within the first `trials` and do not overlap. A damaged file is
    passed over, and its trials run again."""
    found = {}
    for path in (folder / "chunks").glob("[0-9]*.json"):
        try:
            record = json.loads(path.read_text())
        except ValueError:
            continue
        require_version(str(path), record.get("version"), FOLDER_VERSION)
        found[Job(**record["job"])] = record["sums"]
    kept: dict[Job, Sums] = {}
    reached: dict[tuple[int, int], int] = defaultdict(int)
    for job in sorted(found, key=lambda job: (*job[:3], -job.stop)):
        if job.start >= reached[job[:2]] and job.stop <= trials:
            kept[job], reached[job[:2]] = found[job], job.stop
    return kept
