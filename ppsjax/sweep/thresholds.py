"""Each method's threshold, from SNRs that are chosen as the trials come in."""

import os
from collections.abc import Callable
from typing import Any

from ..models.checks import require_positive
from .ledger import Ledger, opened
from .outliers import OutlierCurve
from .results import save_table
from .spec import load_study
from .statistics import as_columns
from .store import Series, lines_of
from .study import Study, StudyError


def probed(
    ledger: Ledger,
    low_db: float,
    high_db: float,
    most: int,
    is_done: Callable[[OutlierCurve], bool],
) -> dict[Series, OutlierCurve]:
    """The curve of each line, probed in rounds until it is done or has had the `most` trials."""
    curves = {line: OutlierCurve({}, low_db, high_db) for line in lines_of(ledger.study).values()}
    while True:
        wanted = {}
        for line, curve in curves.items():
            if curve.trials < most and not (curve.trials and is_done(curve)):
                snr_db, count = curve.next_probe()
                probe = line._replace(probe_db=snr_db)
                wanted[probe] = min(count, ledger.totals[probe].trials + most - curve.trials)
        if not wanted:
            return curves
        ledger.run(wanted)
        for probe in wanted:
            line = probe._replace(probe_db=None)
            probes: dict = {**curves[line].probes, probe.probe_db: ledger.totals[probe]}
            curves[line] = OutlierCurve(probes, low_db, high_db)


def _located(curve: OutlierCurve, tolerance_db: float) -> dict[str, Any]:
    low, middle, high = map(curve.threshold, (0.025, 0.5, 0.975))
    stopped = "tolerance" if high - low < 2 * tolerance_db - 1e-9 else "trials"
    found: tuple[float | None, ...] = (middle, low, high)
    if high < curve.low_db:
        found, stopped = (None, None, curve.low_db), "below the range"
    if low > curve.high_db:
        found, stopped = (None, curve.high_db, None), "above the range"
    row = dict(zip(("threshold_db", "low_db", "high_db"), found))
    return row | {"trials": curve.trials, "stopped": stopped}


def locate_thresholds(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    tolerance_db: float = 0.25,
    chunk: int | None = None,
    cluster: Any = None,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Find the SNR at which each method gives one outlier in 1,000 trials.

    It chooses its own SNRs, between the least and the greatest of the study's. The study's `trials`
    are the most that one threshold may take; ±0.25 dB needs some 50,000.

    Args:
        study: A `Study`, a bundled study's name, or a TOML file.
        out: A folder for located.csv and the finished chunks. Run again with it to resume.
        tolerance_db: Half the width of the 95% interval at which it stops.
        chunk: As for `run_study`.
        cluster: A Dask client, or its scheduler's address.
        progress: Show a progress bar.

    Returns:
        A row for each method and each point but for its SNR: `threshold_db`, its interval from
        `low_db` to `high_db`, the `trials` used, and why it `stopped`: "tolerance", "trials",
        "below the range" or "above the range". What lies outside the range is None.

    Examples:
        >>> loop, ends = {"PLL": pps.PLL(0.1)}, {"snr_db": [-30, -20]}
        >>> study = pps.Study(pps.PhaseScans(20), loop, ends, trials=100_000)
        >>> pps.locate_thresholds(study, progress=False)[0]["stopped"]
        'above the range'
    """
    study = study if isinstance(study, Study) else load_study(study)
    require_positive("tolerance_db", tolerance_db)
    ends = float(min(study.grid["snr_db"])), float(max(study.grid["snr_db"]))
    if ends[0] == ends[1]:
        raise StudyError("grid: snr_db must give the two ends of a range, such as [-15, 15]")

    def is_done(curve: OutlierCurve) -> bool:
        return _located(curve, tolerance_db)["stopped"] != "trials"

    with opened(study, out, chunk, cluster, progress, trials=0) as ledger:
        rows = []
        for line, curve in probed(ledger, *ends, study.trials, is_done).items():
            place = as_columns(ledger.points[line.point]) | {"method": ledger.labels[line.method]}
            del place["snr_db"]
            rows.append(place | _located(curve, tolerance_db))
        if ledger.folder is not None:
            save_table(ledger.folder / "located.csv", rows)
    return rows
