"""`ppsjax estimate`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from . import common
from .common import READER_FLAGS, cause, complain, option, plain_errors

_ARRAY = "Sensor arrays"


def estimate(
    files: Annotated[list[Path], typer.Argument(help="Recordings.", show_default=False)],
    order: Annotated[int, option("Degree of the phase: 2 for a linear chirp.", metavar="M")],
    method: Annotated[
        str,
        option(
            "default, LSU, LSUEKF, HAF, PHAF, CPF, ZhouWang, PUKF, PEKF; "
            "for arrays, ArrayEKF or JAHOCE.",
            metavar="NAME",
        ),
    ] = "default",
    impulsive: Annotated[bool, option("The noise has impulses.", "--impulsive")] = False,
    slow_prior: Annotated[bool, option("Prefer the slow one of two twins (the default).")] = True,
    as_json: Annotated[bool, option("Print one JSON object for each file.", "--json")] = False,
    plot: Annotated[Path | None, option("Draw the fit to this file.", metavar="PNG")] = None,
    rate: common.Rate = None,
    start: common.Start = None,
    stop: common.Stop = None,
    format: common.Format = None,
    variable: common.Variable = None,
    channel: common.Channel = None,
    iq: common.IQ = False,
    time_axis: common.TimeAxis = None,
    decimal: common.Decimal = None,
    spacing: Annotated[float | None, option("Distance between sensors.", panel=_ARRAY)] = None,
    positions: Annotated[str | None, option("Or their positions: 0,1.5,4.", panel=_ARRAY)] = None,
    speed: Annotated[float | None, option("Speed of the wave, per second.", panel=_ARRAY)] = None,
    carrier: Annotated[
        str | None, option("Carrier of baseband data.", panel=_ARRAY, metavar="HZ")
    ] = None,
) -> None:
    """Fit a chirp to each recording, and with an array find its direction too.

    Exits with 1 if a file could not be read or fitted. A fit that is not ok is still printed.
    """
    flags = {name: value for name, value in locals().items() if name in READER_FLAGS}
    from .fitting import Request
    from .tables import print_fit, print_fits

    reports, failed = [], False
    with plain_errors():
        request = Request(order, method, impulsive, slow_prior, spacing, positions, speed, carrier)
        for number, file in enumerate(files, 1):
            picture = plot and (
                plot if len(files) == 1 else plot.with_stem(f"{plot.stem}-{number}-{file.stem}")
            )
            try:
                report = request.report(file, flags, picture)
            except (ValueError, TypeError, OSError) as error:
                message = (
                    cause(error) if str(error).startswith(str(file)) else f"{file}: {cause(error)}"
                )
                complain("error", message)
                report, failed = {"file": str(file), "ok": False, "error": message}, True
            if as_json and (len(files) > 1 or "error" not in report):
                print(json.dumps(_finite(report)), flush=True)
            reports.append(report)
        if not as_json and len(files) > 1:
            print_fits(reports)
        elif not as_json and not failed:
            print_fit(reports[0])
    raise typer.Exit(int(failed))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and value - value != 0 else value
