"""Which reader opens which file."""

import importlib
from pathlib import Path

from . import foreign
from .containers.matrix import Chosen, as_source
from .recording import Hints, ReadError, Source
from .streams import audio, raw, sigmf
from .text.columns import open_text
from .writing import BACKUP, DRAFT

_TEXT = ("csv", "tsv", "txt", "text", "asc")
_SIGMF = ("sigmf", "sigmf-meta", "sigmf-data")
# The module and function for each container. They are imported when used, as some are slow to.
_CONTAINERS = {
    **dict.fromkeys(("h5", "hdf5", "hdf", "he5"), ("hdf5", "open_hdf5")),
    **dict.fromkeys(("tif", "tiff"), ("tiff", "open_tiff")),
    "npy": ("npy", "open_npy"),
    "npz": ("npy", "open_npz"),
    "mat": ("matlab", "open_mat"),
}


def kind_of(path: Path, given: str | None = None) -> str | None:
    """The format's name, or None if neither the user nor the file's name gives a known one."""
    if given is None and sigmf.ARCHIVE_NAME.search(path.name):
        return "sigmf"
    kind = given or path.suffix[1:].lower()
    if kind in (*_TEXT, *_SIGMF, *_CONTAINERS, *audio.EXTENSIONS) or raw.is_datatype(kind):
        return kind
    return "cf32" if given is None and kind == "raw" and raw.GQRX_NAME.search(path.name) else None


def files_of(path: Path) -> tuple[Path, ...]:
    """Every file that is read for a recording. Its samples are in the last."""
    is_half = kind_of(path) in ("sigmf-meta", "sigmf-data")
    return sigmf.halves(path) if is_half else (path,)


def _is_recording(path: Path, given: str | None) -> bool:
    """Text in a folder is more often notes or labels than samples."""
    kind = kind_of(path)
    if not path.is_file() or path.name.startswith(".") or path.suffix in (DRAFT, BACKUP):
        return False
    if given is not None:
        return kind in (None, given)
    if kind == "sigmf-meta":
        return files_of(path)[-1].exists()
    return kind not in (None, "sigmf-data", "tif", "tiff", *_TEXT)


def recordings_in(folder: Path, given: str | None, deep: bool = True) -> list[Path]:
    """The recordings under a folder, each once. SigMF metadata stands for the file it describes."""
    found = [
        path for path in sorted(folder.glob("**/*" if deep else "*")) if _is_recording(path, given)
    ]
    by_samples: dict[Path, Path] = {}
    for path in sorted(
        found, key=lambda path: (not is_sigmf(path), path.stem != files_of(path)[-1].stem)
    ):
        by_samples.setdefault(files_of(path)[-1], path)
    return sorted(by_samples.values())


def is_sigmf(path: Path) -> bool:
    """Whether the name is that of a SigMF recording."""
    return kind_of(path) in _SIGMF


def _known_kind(path: Path, hints: Hints) -> str:
    if path.is_dir():
        raise ReadError("it is a folder, not a file")
    if path.stat().st_size == 0:
        raise ReadError("it is empty")
    if kind := kind_of(path, hints.format):
        return kind
    if advice := foreign.advice(hints.format or path.suffix[1:].lower()):
        raise ReadError(advice)
    problem = "its name does not say what it holds"
    if hints.format:
        problem = f"--format {hints.format} is unknown"
    raise ReadError(
        f"{problem}: give --format, such as cf32 (GNU Radio), cs16 (UHD), cs8 (HackRF), "
        "cu8 (rtl_sdr), f32, wav or csv"
    )


def open_container(path: Path, hints: Hints) -> Chosen | None:
    """The array that holds the signal, if the file is one of arrays."""
    kind = _known_kind(path, hints)
    if kind not in _CONTAINERS:
        return None
    module, function = _CONTAINERS[kind]
    opener = getattr(importlib.import_module(f".containers.{module}", __package__), function)
    return opener(path, hints)


def open_source(path: Path, hints: Hints) -> Source:
    """Any file, as channels of samples."""
    kind = _known_kind(path, hints)
    if chosen := open_container(path, hints):
        source = as_source(chosen, hints)
    elif kind in _TEXT:
        source = open_text(path, hints)
    elif kind in _SIGMF:
        source = sigmf.open_sigmf(path, hints)
    elif kind in audio.EXTENSIONS:
        source = audio.open_audio(path, hints)
    else:
        source = raw.open_raw(path, hints)
    if source.length <= 0:
        raise ReadError("it is empty: it holds no samples")
    return source
