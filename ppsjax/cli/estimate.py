"""`ppsjax estimate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from .common import (
    Band,
    Reading,
    complain,
    for_one_of,
    option,
    plain_errors,
    reads_files,
    with_name,
    writer_for,
)
from .sensors import PANEL, Positions, Spacing, WaveSpeed, array_of

_METHODS = (
    "default, LSU, LSUEKF, QML, HAF, PHAF, CPF, ProductCPFHAF, ZhouWang, PUKF, PEKF, UKF, EKF; "
    "for arrays, ArrayEKF or JAHOCE."
)
_RANGES = (
    "Search only here. Give one for each order, at the first sample: the frequency in Hz, "
    "the chirp rate in Hz/s, and so on."
)


@reads_files
def estimate(
    files: Annotated[list[Path], typer.Argument(help="Recordings.", show_default=False)],
    order: Annotated[int, option("Degree of the phase: 2 for a linear chirp.", metavar="M")],
    band: Band = None,
    ranges: Annotated[list[str] | None, option(_RANGES, "--range", metavar="LO:HI")] = None,
    false_alarm: Annotated[
        float | None, option("The chance that noise alone passes; 1e-3 by default.", metavar="P")
    ] = None,
    method: Annotated[str, option(_METHODS, metavar="NAME")] = "default",
    impulsive: Annotated[bool, option("The noise has impulses.", "--impulsive")] = False,
    slow_prior: Annotated[bool, option("Prefer the slow one of two twins (the default).")] = True,
    as_json: Annotated[bool, option("Print one JSON object for each file.", "--json")] = False,
    plot: Annotated[Path | None, option("Draw the fit to this file.", metavar="PNG")] = None,
    spacing: Spacing = None,
    positions: Positions = None,
    speed: WaveSpeed = None,
    carrier: Annotated[
        str | None, option("Carrier of baseband data.", panel=PANEL, metavar="HZ")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Fit one chirp to each recording, and with an array find its direction too.

    Exits with 1 if a file could not be read or fitted. A fit that is not ok is still printed.
    """
    from ..io.annotations import without_nan
    from .reports import Request
    from .tables import print_fit, print_fits

    reports = []
    with plain_errors():
        array = array_of(spacing, positions, speed)
        request = Request(
            order, band, method, impulsive, slow_prior, array, carrier, ranges, false_alarm
        )
        pictures = [for_one_of(plot, file, files) for file in files]
        writer = writer_for(*files)
        writer.check(*pictures)
        for file, picture in zip(files, pictures):
            try:
                report = request.report(file, reading, writer, picture)
            except (ValueError, TypeError, OSError) as error:
                complain("error", with_name(file, error))
                report = {"file": str(file), "ok": False, "error": with_name(file, error)}
            if as_json and (len(files) > 1 or "error" not in report):
                print(json.dumps(without_nan(report)), flush=True)
            reports.append(report)
        failed = any("error" in report for report in reports)
        if not as_json and len(files) > 1:
            print_fits(reports)
        elif not as_json and not failed:
            print_fit(reports[0])
    raise typer.Exit(int(failed))
