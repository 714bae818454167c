"""What the commands share: the reader's flags, messages, and the start of JAX."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import typer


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

READER_FLAGS = (
    "rate",
    "start",
    "stop",
    "format",
    "variable",
    "channel",
    "iq",
    "time_axis",
    "decimal",
)


def complain(kind: str, message: Any) -> None:
    """One line on standard error."""
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def cause(error: Exception) -> str:
    """What to tell the user of an error."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Show warnings, and errors that are the user's to mend, as single lines."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            yield
        except (ValueError, TypeError, OSError) as error:
            complain("error", cause(error))
            raise typer.Exit(1) from None


def start_jax() -> None:
    """Turn on x64."""
    import jax

    jax.config.update("jax_enable_x64", True)


def pick(flag: str, name: str, choices: dict[str, Any]) -> Any:
    """The choice with this name, in any letter case and with or without hyphens."""
    from ..models.checks import not_among

    wanted = name.lower().replace("-", "").replace("_", "")
    for key, choice in choices.items():
        if key.lower() == wanted:
            return choice
    raise ValueError(f"{flag}: {not_among(name, choices)}")
