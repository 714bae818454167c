"""The `ppsjax` command."""

import io
import sys

import typer

from .decompose import decompose
from .estimate import estimate
from .find import demo, find
from .image import image
from .report import report
from .sweep import plot, replay, sweep
from .track import track

app = typer.Typer(
    help="Estimate chirps and track phase in noise.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _start() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name is printed as its own bytes.
        sys.stdout.reconfigure(errors="surrogateescape")


for command in (estimate, decompose, find, track, image, sweep, plot, replay, demo, report):
    app.command()(command)
