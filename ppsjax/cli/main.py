"""The `ppsjax` command."""

import typer

from .estimate import estimate
from .sweep import plot, replay, sweep
from .track import track

app = typer.Typer(
    help="Estimate chirps and track phase in noise.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (estimate, track, sweep, plot, replay):
    app.command()(command)
