"""Tables of events, in our formats and in those of audio editors.

An event is a mapping with the keys of `ppsjax find --json`.
"""

import contextlib
import csv
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

from .selection import Selection
from .spreadsheet import as_cell, csv_line
from .versions import RAVEN_2, TRACKS_1, is_own
from .writing import Writer

Row = Mapping[str, Any]

FORMATS = ("csv", "raven", "audacity", "sigmf")
SUFFIXES = {
    "csv": ".csv",
    "raven": ".selections.txt",
    "audacity": ".labels.txt",
    "sigmf": ".sigmf-meta",
    "json": ".jsonl",
}
_LEAST_HEIGHT = 0.001  # In Hz. Raven's boxes need a height, which a pure tone does not have.


def format_of(path: Path) -> str:
    """The format that a file's name suggests."""
    for kind, suffix in (*SUFFIXES.items(), ("json", ".json")):
        if path.name.lower().endswith(suffix):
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


def label_of(row: Row) -> str:
    """What an event is called in an editor."""
    kind = "echo" if row["echo"] else "chirp"
    return kind if row["harmonics"] == 1 else f"{kind}, {row['harmonics']} harmonics"


class Table:
    """A file of events, which grows as they are found."""

    backed_up = True  # An earlier table that differs is set aside, since it may have been edited.

    def __init__(self, file: TextIO, columns: tuple[str, ...]) -> None:
        self.file = file
        self.columns = columns
        self.count = 0
        self.is_whole = True  # Cleared if a recording that belongs in it could not be searched.

    def begin(self, selection: Selection) -> None:
        """The events that follow are this recording's."""
        self.selection = selection

    def add(self, row: Row) -> None:
        """Write one event."""
        self.count += 1
        self._write(row)
        self.file.flush()

    def close(self) -> None:
        """Write whatever is still held back."""

    def _write(self, row: Row) -> None:
        raise NotImplementedError


class _Json(Table):
    def _write(self, row: Row) -> None:
        print(json.dumps(without_nan({key: row[key] for key in self.columns})), file=self.file)


class _Csv(Table):
    def __init__(self, file: TextIO, columns: tuple[str, ...]) -> None:
        super().__init__(file, columns)
        file.write(csv_line(columns))

    def _write(self, row: Row) -> None:
        # Times keep all their digits, which a night's recording needs.
        cells = (row[key] if key.endswith("_s") else as_cell(row[key]) for key in self.columns)
        self.file.write(csv_line(cells))


class _Tracks(_Csv):
    """A row for each point of each event's instantaneous frequency."""

    def __init__(self, file: TextIO, columns: tuple[str, ...]) -> None:
        super().__init__(file, TRACKS_1)

    def _write(self, row: Row) -> None:
        name = as_cell(row["file"])
        for time, hertz in row["track"]:
            self.file.write(csv_line([name, self.count, time, as_cell(hertz)]))


def _editors_rate(selection: Selection) -> float:
    """An editor goes by an audio file's header, even if the sound was slowed down."""
    return selection.source.playback_rate or selection.sample_rate or 1.0


class _Audacity(Table):
    def _write(self, row: Row) -> None:
        start, stop = (row[key] / _editors_rate(self.selection) for key in ("start", "stop"))
        print(f"{start:.9f}\t{stop:.9f}\t{label_of(row)}", file=self.file)


class _Raven(Table):
    """Raven lays several recordings end to end. "Begin Time" runs on through them all, and
    "File Offset" is the time within the one that is named."""

    def __init__(self, file: TextIO, columns: tuple[str, ...]) -> None:
        super().__init__(file, columns)
        self.rows = csv.writer(file, delimiter="\t", lineterminator="\n")
        self.rows.writerow(RAVEN_2)
        self.file_start = self.file_end = 0.0

    def begin(self, selection: Selection) -> None:
        super().begin(selection)
        self.file_start = self.file_end
        self.file_end += selection.source.length / _editors_rate(selection)

    def _write(self, row: Row) -> None:
        selection = self.selection
        rate = _editors_rate(selection)
        slowing = rate / (selection.sample_rate or rate)
        start, stop = row["start"] / rate, row["stop"] / rate
        low = slowing * row["low_hz"] - _LEAST_HEIGHT
        high = slowing * row["high_hz"] + _LEAST_HEIGHT
        self.rows.writerow(
            [
                self.count,
                "Spectrogram 1",
                (selection.channel or 0) + 1,
                f"{self.file_start + start:.9f}",
                f"{self.file_start + stop:.9f}",
                f"{low if selection.is_complex else max(low, 0):.3f}",
                f"{high:.3f}",
                label_of(row),
                selection.path.name,  # Raven opens the file by this name, so it is not marked.
                selection.path.absolute(),
                f"{start:.9f}",
            ]
        )


TABLES: dict[str, type[Table]] = {
    "csv": _Csv,
    "json": _Json,
    "tracks": _Tracks,
    "raven": _Raven,
    "audacity": _Audacity,
}


def require_replaceable(path: Path, kind: str, columns: tuple[str, ...]) -> None:
    """Raise if the file may hold anyone's work. Only a table that `find` wrote is replaced."""
    if not path.is_file() or path.stat().st_size == 0:
        return
    with path.open(encoding="utf-8", errors="replace") as file:
        lines = (line.rstrip("\r\n") for line in iter(lambda: file.readline(2**16), ""))
        if not is_own(kind, lines, columns):
            raise ValueError(
                f"{path} exists, and may hold your own annotations: choose another --out"
            )


@contextlib.contextmanager
def opened(make: Callable[[TextIO], Table], path: Path | None, writer: Writer) -> Iterator[Table]:
    """A table on standard output, or one that takes the place of `path` once it is whole. If the
    run is stopped, or a recording fails, what was found stays in the draft."""
    if path is None:
        table = make(sys.stdout)
        with contextlib.closing(table):
            yield table
        return
    draft = writer.draft(path)
    found = None
    try:
        with contextlib.closing(found := make(draft.as_text())):
            yield found
        if found.is_whole or (found.count > 0 and not path.is_file()):
            draft.commit(backup=found.backed_up)
    finally:
        draft.abandon(keep=found is not None and found.count > 0)
