"""Tables of events in the formats of other programs. Each event is written as it comes.

Format version 1 of the CSV table is its header. An event is a mapping with the keys of
`ppsjax find --json`.
"""

import contextlib
import csv
import json
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

from .formats import is_sigmf
from .selection import Selection
from .sigmf import ARCHIVE_NAME, read_pair
from .spreadsheet import as_cell

Row = Mapping[str, Any]
Write = Callable[[Row], None]

FORMATS = ("csv", "raven", "audacity", "sigmf")
SUFFIXES = {
    "csv": ".csv",
    "raven": ".selections.txt",
    "audacity": ".labels.txt",
    "sigmf": ".sigmf-meta",
    "json": ".jsonl",
}
_GENERATOR = "ppsjax find"
_RAVEN = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)"),
    *("Low Freq (Hz)", "High Freq (Hz)", "Annotation", "Begin File"),
)
_SAVE_EVERY = (
    0.05  # SigMF's file is written whole, so it is saved each time it grows by this share.
)


def format_of(path: Path) -> str:
    """The format that a file's name suggests."""
    name = path.name.lower()
    by_suffix = (
        kind
        for kind, suffix in (SUFFIXES | {"json": (".json", ".jsonl")}).items()
        if name.endswith(suffix)
    )
    if kind := next(by_suffix, None):
        return kind
    raise ValueError(
        f"--out {path} does not say its format: give --to, one of {', '.join(FORMATS)}"
    )


def without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _label(row: Row) -> str:
    return "chirp" if row["harmonics"] == 1 else f"chirp, {row['harmonics']} harmonics"


def _csv(file: TextIO, columns: tuple[str, ...]) -> Write:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    # Times keep all their digits, which a night's recording needs.
    return lambda row: writer.writerow(
        row[key] if key.endswith("_s") else as_cell(row[key]) for key in columns
    )


def _raven(file: TextIO, columns: tuple[str, ...]) -> Write:
    writer = csv.writer(file, delimiter="\t", lineterminator="\n")
    writer.writerow(_RAVEN)
    count = 0

    def write(row: Row) -> None:
        nonlocal count
        count += 1
        times = (f"{row[key]:.9f}" for key in ("start_s", "stop_s"))
        # Raven's boxes need a height, which a pure tone does not have.
        band = (f"{row['low_hz'] - 0.001:.3f}", f"{row['high_hz'] + 0.001:.3f}")
        writer.writerow(
            [count, "Spectrogram 1", 1, *times, *band, _label(row), as_cell(Path(row["file"]).name)]
        )

    return write


def _audacity(file: TextIO, columns: tuple[str, ...]) -> Write:
    return lambda row: print(f"{row['start_s']:.9f}\t{row['stop_s']:.9f}\t{_label(row)}", file=file)


def _json(file: TextIO, columns: tuple[str, ...]) -> Write:
    return lambda row: print(json.dumps(without_nan(row)), file=file)


_WRITERS = {"csv": _csv, "raven": _raven, "audacity": _audacity, "json": _json}


def require_replaceable(path: Path, kind: str, columns: tuple[str, ...]) -> None:
    """Raise if the file may hold anyone's work. Only our own plain table is ever replaced."""
    if kind == "sigmf" or not path.is_file() or path.stat().st_size == 0:
        return
    with path.open(encoding="utf-8", errors="replace") as file:
        first = file.readline(4096).rstrip()
    ours = {"csv": first == ",".join(columns), "json": first.startswith('{"file": ')}
    if not ours.get(kind):
        raise ValueError(f"{path} exists, and may hold your own annotations: choose another --out")


@contextlib.contextmanager
def table(kind: str, path: Path | None, columns: tuple[str, ...]) -> Iterator[Write]:
    """The function that writes one event to a file, or to standard output."""
    with contextlib.ExitStack() as stack:
        file = sys.stdout
        if path is not None:
            require_replaceable(path, kind, columns)
            file = stack.enter_context(path.open("w", encoding="utf-8", newline=""))
        write = _WRITERS[kind](file, columns)
        file.flush()

        def write_now(row: Row) -> None:
            write(row)
            file.flush()

        yield write_now


def _metadata(selection: Selection, path: Path | None, variable: str | None) -> dict[str, Any]:
    """What the annotations are added to: the file that is there, or else the recording's own."""
    if path is not None and path.exists():
        try:
            meta = json.loads(path.read_bytes())
            meta["global"]["core:datatype"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{path} exists, and is not SigMF metadata: choose another --out"
            ) from None
        return meta
    if not is_sigmf(selection.path):
        datatype = "cf32_le" if selection.source.complex else "rf32_le"
        fields = {
            "datatype": datatype,
            "version": "1.2.0",
            "sample_rate": selection.sample_rate,
            "metadata_only": True,
        }
        fields["description"] = f"Events in {selection.path.name}"
        return {
            "global": {f"core:{k}": v for k, v in fields.items()},
            "captures": [{"core:sample_start": 0}],
        }
    meta = read_pair(selection.path, variable).meta
    data = selection.path.with_name(
        meta["global"].get("core:dataset", f"{selection.path.stem}.sigmf-data")
    )
    if (
        path is None
        or ARCHIVE_NAME.search(selection.path.name)
        or path.resolve().parent != data.resolve().parent
    ):
        meta["global"].pop("core:dataset", None)
        meta["global"]["core:metadata_only"] = True
    else:
        meta["global"]["core:dataset"] = data.name
    return meta


@contextlib.contextmanager
def sigmf(selection: Selection, path: Path | None, variable: str | None) -> Iterator[Write]:
    """The function that adds one event to a recording's metadata. The user's own annotations stay;
    those of an earlier run over the same samples are replaced."""
    meta = _metadata(selection, path, variable)
    index = selection.source.stored_index

    def is_earlier(note: Row) -> bool:
        here = index(selection.first) <= note.get("core:sample_start", 0) < index(selection.last)
        return (
            here
            and note.get("core:generator") == _GENERATOR
            and note.get("core:label", "").startswith("chirp")
        )

    notes = [note for note in meta.get("annotations", []) if not is_earlier(note)]
    saved = 0

    def text() -> str:
        ordered = sorted(notes, key=lambda note: note.get("core:sample_start", 0))
        return json.dumps(meta | {"annotations": ordered}, indent=1) + "\n"

    def save() -> None:
        nonlocal saved
        if path is not None:
            partial = path.with_name(f".{path.name}.partial")
            partial.write_text(text(), "utf-8")
            os.replace(partial, path)
        saved = len(notes)

    def write(row: Row) -> None:
        carrier = (
            (selection.source.carrier(row["start"]) or 0.0) if selection.source.complex else 0.0
        )
        fields = {
            "sample_start": index(row["start"]),
            "sample_count": index(row["stop"] - 1) + 1 - index(row["start"]),
            "freq_lower_edge": carrier + row["low_hz"],
            "freq_upper_edge": carrier + row["high_hz"],
            "label": _label(row),
            "comment": f"{row['chirp_rate_hz_per_s']:.6g} Hz/s, SNR {row['snr_db']:.1f} dB",
            "generator": _GENERATOR,
        }
        notes.append({f"core:{key}": value for key, value in fields.items()})
        if len(notes) > saved * (1 + _SAVE_EVERY):
            save()

    try:
        yield write
    finally:
        save()
        if path is None:
            print(text(), end="")
