"""What the commands share: the reader's flags, messages, and the start of JAX."""

import contextlib
import functools
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

import ppsjax as pps

from ..io.formats import files_of
from ..io.quantities import band_in_cycles, parse_hertz
from ..io.recording import Recording
from ..io.selection import Reading as Reading
from ..io.writing import Writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Choice = TypeVar("Choice")


def option(help: str, *names: str, panel: str | None = None, metavar: str | None = None) -> Any:
    """A flag."""
    return typer.Option(
        *names, help=help, rich_help_panel=panel, metavar=metavar, show_default=False
    )


def _reading(help: str, metavar: str | None = None, *names: str) -> Any:
    return option(help, *names, panel="Reading", metavar=metavar)


Rate = Annotated[str | None, _reading("Sample rate, such as 48000, 48k or 2.4M.", "HZ")]
Start = Annotated[str | None, _reading("First sample, or a time such as 12.5ms.", "I")]
Stop = Annotated[str | None, _reading("One past the last sample, or a time.", "J")]
Format = Annotated[str | None, _reading("cf32, cs16, cs8, cu8, f32, wav, csv…", "NAME")]
Variable = Annotated[str | None, _reading("The array, dataset or column to read.", "NAME")]
Channel = Annotated[int | None, _reading("The channel to read, from 0.", "N")]
IQ = Annotated[bool, _reading("Two real channels are I and Q.", None, "--iq")]
TimeAxis = Annotated[int | None, _reading("The axis of a matrix that is time.", "0|1")]
Decimal = Annotated[str | None, _reading("The decimal mark in a text file.", ".|,")]

Band = Annotated[str | None, option("Look only here, in Hz, as in 15k:120k.", metavar="LO:HI")]
Modulation = Annotated[
    str | None, option("Write range, for this modulation frequency.", panel="Range", metavar="HZ")
]
Speed = Annotated[float | None, option("Of the wave; light's, in m/s, by default.", panel="Range")]

_READER_FLAGS = {
    "rate": Rate,
    "start": Start,
    "stop": Stop,
    "format": Format,
    "variable": Variable,
    "channel": Channel,
    "iq": IQ,
    "time_axis": TimeAxis,
    "decimal": Decimal,
}


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reader's flags, which it receives together as `reading`."""

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        reading = {name: given.pop(name) for name in _READER_FLAGS}
        command(**given, reading=reading)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if flag is IQ else None,
            annotation=flag,
        )
        for name, flag in _READER_FLAGS.items()
    ]
    with_flags.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {p.name: p.annotation for p in own + flags}
    return with_flags


def parse_interval(text: str, flag: str) -> tuple[float, float]:
    """LO:HI, in Hz."""
    edges = text.split(":")
    if len(edges) != 2:
        raise ValueError(f"{flag} must be LO:HI in Hz, such as 15k:120k, not {text!r}")
    low, high = (parse_hertz(edge, flag, positive=False) for edge in edges)
    if low >= high:
        raise ValueError(f"{flag} must have LO below HI, not {text!r}")
    return low, high


def parse_band(text: str | None) -> tuple[float, float] | None:
    """--band, in Hz."""
    return None if text is None else parse_interval(text, "--band")


def band_of(text: str | None, recording: Recording) -> tuple[float, float] | None:
    """--band, in cycles per sample."""
    band = parse_band(text)
    if band is None:
        return None
    if recording.sample_rate is None:
        raise ValueError("--band is in Hz, but the sample rate is unknown: add --rate")
    return band_in_cycles(band, recording.sample_rate, recording.samples.dtype.kind != "c")


def metres_a_radian(modulation: str | None, speed: float | None) -> float | None:
    """From phase to range, if --modulation asks for that."""
    if modulation is None:
        return None
    hertz = parse_hertz(modulation, "--modulation")
    start_jax()
    return float(
        pps.ranging.to_range(1.0, hertz, pps.ranging.SPEED_OF_LIGHT if speed is None else speed)
    )


def for_one_of(picture: Path | None, file: Path, files: list[Path]) -> Path | None:
    """The name of one file's picture, among several."""
    if picture is None or len(files) == 1:
        return picture
    return picture.with_stem(f"{picture.stem}-{files.index(file) + 1}-{file.stem}")


def writer_for(*inputs: Path | None) -> Writer:
    """The writer of a run that reads these files."""
    return Writer(file for path in inputs if path is not None for file in files_of(path))


def file_in(given: str | None) -> Path | None:
    """The file that a flag names, if it takes either a file or a number."""
    return Path(given) if given and Path(given).suffix[1:2].isalpha() else None


def save_picture(writer: Writer, figure: "Figure", path: Path) -> None:
    """In the format that its name gives, or else as PNG."""
    path = path if path.suffix else path.with_suffix(".png")
    with writer.open(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def complain(kind: str, message: object) -> None:
    """One line on standard error."""
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def cause(error: Exception) -> str:
    """What to tell the user of an error."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def with_name(file: Path, error: Exception) -> str:
    """The same, beginning with the file's name."""
    return cause(error) if cause(error).startswith(str(file)) else f"{file}: {cause(error)}"


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Show warnings, and errors that are the user's to mend, as single lines."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            yield
        except BrokenPipeError:  # The reader has had enough, as `head` does. Typer ends quietly.
            raise
        except (ValueError, TypeError, OSError) as error:
            complain("error", cause(error))
            raise typer.Exit(1) from None


def start_jax() -> None:
    """Results are printed in full, so x64 is turned on. Workers may be using the same GPU."""
    import jax

    from ..runtime.devices import share_the_card

    share_the_card()
    jax.config.update("jax_enable_x64", True)


def pick(flag: str, name: str, choices: dict[str, Choice]) -> Choice:
    """The choice with this name, in any letter case and with or without hyphens."""
    from ..models.checks import not_among

    def bare(word: str) -> str:
        return re.sub("[-_ ]", "", word.lower())

    for key, choice in choices.items():
        if bare(key) == bare(name):
            return choice
    raise ValueError(f"{flag}: {not_among(name, choices)}")
