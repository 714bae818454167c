"""Which files the events of `ppsjax find` go to."""

import contextlib
import functools
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from ..events.event import ANGLES, COLUMNS, LAST_COLUMNS
from ..io import annotations, sigmf_notes
from ..io.annotations import Table
from ..io.formats import files_of, recordings_in
from ..io.selection import Selection
from ..io.writing import Writer

_ONE_RECORDING = ("audacity", "sigmf")  # These formats have no column for a file's name.


class Destinations:
    """The tables of one run. Whatever can be refused is refused here, before any is written."""

    def __init__(
        self,
        recordings: list[Path],
        kind: str | None,
        out: Path | None,
        as_json: bool,
        has_angles: bool,
    ) -> None:
        self.columns = COLUMNS + ANGLES * has_angles + LAST_COLUMNS
        self.to_a_folder = out is not None and out.is_dir()
        if out is not None and kind is None:
            kind = "csv" if self.to_a_folder else annotations.format_of(out)
        if kind in _ONE_RECORDING and len(recordings) > 1 and not self.to_a_folder:
            raise ValueError(f"--to {kind} describes one recording: make --out a folder")
        if as_json and kind and out is None:
            raise ValueError("--json and --to would both print: give --out")
        self.kind, self.out, self.as_json = kind, out, as_json
        self.shows_table = not as_json and (kind is None or out is not None)
        self.for_each_file = self.to_a_folder or kind == "sigmf"
        self.names = _names(recordings) if self.to_a_folder else {}

        inputs = [file for recording in recordings for file in files_of(recording)]
        # Annotating a recording adds to its metadata, which is therefore no mere input.
        self.writer = Writer(
            file for file in inputs if kind != "sigmf" or file.suffix.lower() != ".sigmf-meta"
        )

    def _table(self, kind: str, path: Path | None) -> contextlib.AbstractContextManager[Table]:
        if path is not None:
            self.writer.check(path)
            annotations.require_replaceable(path, kind, COLUMNS + ANGLES)
        make = functools.partial(annotations.TABLES[kind], columns=self.columns)
        return annotations.opened(make, path, self.writer)

    @contextlib.contextmanager
    def shared(self, tracks: Path | None) -> Iterator[list[Table]]:
        """The tables that serve all the recordings."""
        with contextlib.ExitStack() as stack:
            tables = [stack.enter_context(self._table("json", None))] if self.as_json else []
            if self.kind and not self.for_each_file:
                tables.append(stack.enter_context(self._table(self.kind, self.out)))
            if tracks is not None:
                tables.append(stack.enter_context(self._table("tracks", tracks)))
            yield tables

    @contextlib.contextmanager
    def own(
        self, selection: Selection, variable: str | None, band: tuple[float, float] | None
    ) -> Iterator[list[Table]]:
        """The table that serves this recording alone, if there is one."""
        if not self.for_each_file or self.kind is None:
            yield []
            return
        path = self.out
        if path is not None and self.to_a_folder:
            path /= f"{self.names[selection.path]}{annotations.SUFFIXES[self.kind]}"
            path.parent.mkdir(parents=True, exist_ok=True)
        notes = functools.partial(
            sigmf_notes.Notes, selection=selection, path=path, variable=variable, band=band
        )
        with (
            annotations.opened(notes, path, self.writer)
            if self.kind == "sigmf"
            else self._table(self.kind, path) as table
        ):
            yield [table]


def _names(recordings: list[Path]) -> dict[Path, Path]:
    """Each recording's place under their common folder, without its ending. It keeps the ending if
    another shares its stem, whether that one is in this run or only in the same folder."""
    places = {file: Path(os.path.abspath(file)) for file in recordings}
    folders = {place.parent for place in places.values()}
    neighbours = {file for folder in folders for file in recordings_in(folder, None, deep=False)}
    samples = {files_of(file)[-1]: file for file in (*neighbours, *places.values())}
    stems = Counter(str(file.with_suffix("")).casefold() for file in samples.values())
    root = os.path.commonpath(list(folders))

    def name(place: Path) -> Path:
        is_shared = stems[str(place.with_suffix("")).casefold()] > 1
        keeps_ending = is_shared and len(files_of(place)) == 1  # SigMF's own name is not changed.
        return (place if keeps_ending else place.with_suffix("")).relative_to(root)

    return {file: name(place) for file, place in places.items()}
