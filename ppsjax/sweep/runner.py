"""Run a study: every point to its count of trials, or until it is known well enough."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..io.writing import Writer
from .chunks import yardsticks
from .ledger import Ledger, opened
from .outliers import OutlierCurve, unseen_squares
from .results import Results
from .spec import describe, load_study
from .statistics import Totals, rows_for
from .store import Series, lines_of
from .study import Study
from .thresholds import probed

_FIRST_LOOK = 1024  # Trials. A point is looked at twice in each octave from here.
_PROBE_TRIALS = 4096  # For each curve of outliers. They follow it down to a rate of about 1%.
# No outlier this far below a point means none at it: at most 1 in 100 there is 1 in 10¹⁵ here.
_PROBE_DEPTH_DB = 10.0


def run_study(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    chunk: int | None = None,
    cluster: Any = None,
    progress: bool = True,
) -> Results:
    """Run a study on all local cores or devices, in float64 unless it says otherwise.

    Args:
        study: A `Study`, a bundled study's name, or a TOML file.
        out: A folder for the tables, figures and finished chunks. Run again with the same folder to
            resume, or to add trials.
        chunk: Trials at a time; by default, what fits in the device's memory.
        cluster: A Dask client, or its scheduler's address.
        progress: Show a progress bar.

    Returns:
        The `Results`.

    Examples:
        >>> study = pps.Study(pps.PhaseScans(20), {"PLL": pps.PLL(0.1)}, {"snr_db": [10]}, trials=9)
        >>> pps.run_study(study, progress=False).rows[0]["trials"]
        9
    """
    study = study if isinstance(study, Study) else load_study(study)
    usual = study.trials if study.tolerance is None else 0
    with opened(study, out, chunk, cluster, progress, usual) as ledger, jax.enable_x64(True):
        study = ledger.study
        if study.tolerance is None:
            ledger.run(dict.fromkeys(lines_of(study), study.trials))
        allowances = {} if study.tolerance is None else _settle(ledger, study.tolerance)
        rows = _rows(ledger, allowances)
        results = Results(rows, describe(study))
        if ledger.folder is not None:
            results.save_tables(ledger.folder)
            results.save_figures(ledger.folder)
            _save_example(study, ledger.folder)
    return results


def _rows(ledger: Ledger, allowances: dict[Series, np.ndarray | float]) -> list[dict[str, Any]]:
    """A series with no allowance for unseen outliers gets one from the other SNRs of its line."""
    study, lines, rows = ledger.study, lines_of(ledger.study), []
    snrs = list(study.grid["snr_db"])
    for series, first in lines.items():
        point, label = ledger.points[series.point], ledger.labels[series.method]
        case, totals = ledger.case(series), ledger.totals[series]
        if series == Series(first.point, 0):
            ziv_zakai = case.scenario.ziv_zakai(snrs, case.noise)
        if series.method == 0:
            bounds, guess = yardsticks(case)
        if (unseen := allowances.get(series)) is None:
            line = {at: first._replace(point=first.point + k) for k, at in enumerate(snrs)}
            others = {at: ledger.totals[other] for at, other in line.items() if other != series}
            unseen = unseen_squares(point["snr_db"], totals, others, guess)
        for row in rows_for(study, point, label, totals, bounds, unseen):
            if ziv_zakai is not None:
                along = ziv_zakai.get(row["parameter"])
                row["ziv_zakai"] = along and along[series.point - first.point]
            if study.tolerance is not None:
                is_settled = _is_settled(totals, unseen, study.tolerance)
                row["stopped"] = "tolerance" if is_settled else "trials"
            rows.append(row)
    return rows


def _is_settled(totals: Totals, unseen: np.ndarray | float, tolerance: float) -> bool:
    mse, _, high = totals.mse(unseen)
    return bool(np.all(high <= (1 + tolerance) * mse))


def _settle(ledger: Ledger, tolerance: float) -> dict[Series, np.ndarray | float]:
    """Run each series until it is settled, and return its allowance for unseen outliers."""
    most, snrs = ledger.study.trials, ledger.study.grid["snr_db"]
    low_db = min(snrs) - _PROBE_DEPTH_DB

    def is_clean(curve: OutlierCurve) -> bool:
        return low_db in curve.probes and not any(p.outliers for p in curve.probes.values())

    @functools.cache
    def guess_of(point: int) -> np.ndarray:
        return yardsticks(ledger.case(Series(point, 0))).guess

    curves = probed(ledger, low_db, max(snrs), min(_PROBE_TRIALS, most), is_clean)
    lines, unseen, count = lines_of(ledger.study), {}, _FIRST_LOOK
    pending = list(lines)
    while pending:
        ledger.run(dict.fromkeys(pending, min(count, most)))
        for series in pending:
            snr_db = ledger.points[series.point]["snr_db"]
            curve = curves[lines[series]]
            guess = 0.0 if is_clean(curve) else guess_of(series.point)
            unseen[series] = unseen_squares(snr_db, ledger.totals[series], curve.probes, guess)
        pending = [s for s in pending if not _is_settled(ledger.totals[s], unseen[s], tolerance)]
        pending, count = pending * (count < most), count + (1 << count.bit_length() - 2)
    return unseen


def _save_example(study: Study, folder: Path) -> None:
    """example.png: trial 0 of the last point, if the scenario has a track to draw."""
    from ..plot.study import example_figure
    from ..plot.style import rendered

    point, curves = study.points()[-1], {}
    for label in study.methods:
        case = study.case(point, label)
        if case.scenario.has_curves(case.method):
            trial, result = study.replay(0, label, point)
            curves[label] = case.scenario.curves(result, trial)
    if curves:
        Writer().write(folder / "example.png", rendered(example_figure(curves, point), "png"))
