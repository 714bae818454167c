"""`ppsjax find` and `ppsjax demo`."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .common import (
    Band,
    Reading,
    complain,
    file_in,
    for_one_of,
    option,
    parse_band,
    pick,
    plain_errors,
    reads_files,
    save_picture,
    start_jax,
    with_name,
)
from .sensors import Positions, Spacing, WaveSpeed, array_of

if TYPE_CHECKING:
    from ..events.event import Event
    from ..io.annotations import Table
    from ..models.array import AbstractArray
    from .destinations import Destinations


@reads_files
def find(
    files: Annotated[
        list[Path], typer.Argument(help="Recordings, or folders of them.", show_default=False)
    ],
    band: Band = None,
    order: Annotated[int | None, option("Degree of every phase; else chosen.", metavar="M")] = None,
    as_json: Annotated[bool, option("Print one JSON object for each event.", "--json")] = False,
    plot: Annotated[Path | None, option("Draw the events to this file.", metavar="PNG")] = None,
    out: Annotated[
        Path | None,
        option("Write the events here; a folder gets a file for each recording.", metavar="FILE"),
    ] = None,
    to: Annotated[str | None, option("csv, raven, audacity or sigmf.", metavar="FORMAT")] = None,
    tracks: Annotated[
        Path | None, option("Write each event's frequency against time.", metavar="CSV")
    ] = None,
    echoes: Annotated[
        bool | None,
        option("List echoes too; by default only for complex samples.", "--echoes/--no-echoes"),
    ] = None,
    spacing: Spacing = None,
    positions: Positions = None,
    speed: WaveSpeed = None,
    *,
    reading: Reading,
) -> None:
    """Find every chirp in recordings of any length.

    A run that is stopped leaves earlier tables alone, and says where its own events are kept.
    Exits with 1 if a file could not be read.
    """
    from ..io.annotations import FORMATS
    from .destinations import Destinations

    failed = False
    with plain_errors(), _stopping_gently():
        recordings = _recordings(files, reading["format"], (out, tracks, file_in(positions)))
        kind = pick("--to", to, {name: name for name in FORMATS}) if to else None
        array = array_of(spacing, positions, speed)
        destinations = Destinations(recordings, kind, out, as_json, array is not None)
        pictures = [for_one_of(plot, file, recordings) for file in recordings]
        destinations.writer.check(*pictures, tracks, None if destinations.to_a_folder else out)
        search = _Search(parse_band(band), order, echoes, reading, destinations, array)
        with destinations.shared(tracks) as tables:
            for file, picture in zip(recordings, pictures):
                try:
                    search.run(file, tables, picture)
                except BrokenPipeError:
                    raise
                except (ValueError, TypeError, OSError) as error:
                    complain("error", with_name(file, error))
                    failed = True
            for table in tables:
                table.is_whole = not failed
    raise typer.Exit(int(failed))


@contextlib.contextmanager
def _stopping_gently() -> Iterator[None]:
    """Take a scheduler's request to stop as Ctrl-C, so that what was found is kept and named."""
    if threading.current_thread() is not threading.main_thread():  # Only it may set a handler.
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _recordings(paths: list[Path], given_format: str | None, outputs: tuple) -> list[Path]:
    """The files named, and those in the folders named that look like recordings."""
    from ..io.formats import is_sigmf, recordings_in

    def is_output(file: Path) -> bool:
        return file.resolve() in [out.resolve() for out in outputs if out] and not is_sigmf(file)

    recordings = []
    for path in paths:
        found = [path]
        if path.is_dir():
            found = [file for file in recordings_in(path, given_format) if not is_output(file)]
        if not found:
            raise ValueError(f"{path}: it holds no recordings in a format that is read")
        recordings += found
    return recordings


@dataclass(frozen=True)
class _Search:
    """What to look for, whatever the file."""

    band: tuple[float, float] | None
    order: int | None
    echoes: bool | None
    reading: Reading
    destinations: "Destinations"
    array: "AbstractArray | None"

    def run(self, file: Path, shared: list["Table"], picture: Path | None) -> None:
        from ..events.finding import all_channels, each_event, from_file
        from ..io.selection import select
        from ..runtime.progress import progress_bar

        selection = select(file, **all_channels(self.reading, self.array))
        start_jax()
        source = from_file(selection, self.array)
        if picture is not None:
            from ..plot.events import Outline, events_figure
        outlines = []
        with (
            self.destinations.own(selection, self.reading["variable"], self.band) as own,
            progress_bar(file.name, source.length, True) as bar,
            _terminal_table(file, self.destinations.shows_table) as show,
        ):
            for table in shared + own:
                table.begin(selection)
            for event in each_event(source, self.band, self.order, self.echoes, bar.advance):
                for table in shared + own:
                    table.add(event.row() | {"track": event.track()})
                show(event)
                if picture is not None:
                    outlines.append(Outline.of(event))
        if picture is not None:
            figure = events_figure(
                source.load, selection.first, selection.last, source.rate, outlines, file.name
            )
            save_picture(self.destinations.writer, figure, picture)


@contextlib.contextmanager
def _terminal_table(file: Path, shown: bool) -> Iterator[Callable[["Event"], None]]:
    """A table that is printed a line at a time."""
    from ..events.event import cells

    count = 0

    def show(event: "Event") -> None:
        nonlocal count
        for line in [cells(event), cells(event).values()][count > 0 :] if shown else []:
            print("  ".join(cell.rjust(12) for cell in line), flush=True)
        count += 1

    yield show
    if shown:
        print(f"{file}: {count:,} event{'s' * (count != 1)}")


def demo(
    file: Annotated[Path, typer.Argument(help="The WAV file to write.")] = Path("demo.wav"),
) -> None:
    """Write a made-up capture of bat calls, to try `ppsjax find` on."""
    from ..events.demo import write_demo

    with plain_errors():
        if file.exists():
            raise ValueError(f"{file} exists: name another file")
        write_demo(file)
        print(f"Wrote {file}. Now try: ppsjax find {file} --plot {file.with_suffix('.png')}")
