"""`rare_events`: every curve of a study, side by side, and its rows."""

import contextlib
import functools
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ...io.writing import Writer
from ...models.checks import require_choice, require_integer
from ...runtime.progress import Bar, progress_bar
from .. import store
from ..chunks import Yardsticks, check, yardsticks
from ..results import commonest, save_figure, save_table
from ..spec import describe, load_study
from ..statistics import as_columns
from ..store import Series, lines_of
from ..study import Case, Study, StudyError, require_share
from ..workers import workers_for
from . import rates
from .archive import Archive
from .curve import Curve, fewest_trials
from .jobs import Count, Job, Task, failures_of
from .moves import can_move
from .population import SIZE
from .rates import Wanted


class _Line(NamedTuple):
    """One method at the points that differ in their SNR alone."""

    first: Series
    case: Case
    judges: bool
    parameter: str
    bounds: dict[float, float]  # Cramér and Rao's, by SNR.
    curve: Curve

    def task(self, job: Job) -> Task:
        return Task(self.first, self.case, self.judges, job)


def rare_events(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    event: str = "outlier",
    tolerance: float = 0.3,
    failures: int = 0,
    cluster: Any = None,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Each method's rate of outliers at each SNR, down to 10⁻¹⁵, and its true MSE.

    Common outliers are counted. Rare ones are found by splitting: trials that fail at a low SNR are
    taken up in small steps, and those that still fail are copied and moved at random. The study's
    `trials` are the most calls of the method that one whole curve may take. A million suit most.

    Args:
        study: A `Study`, a bundled study's name, or a TOML file.
        out: A folder for the table, the figure and the finished work. Run again with it to resume.
        event: "outlier", or "wrong_ok" for an outlier whose status is ok.
        tolerance: A point stops once the 95% interval of its rate is within this share of it.
        failures: Keep up to so many failing trials at each point, at most 256. That takes some
            calls beyond the `trials`.
        cluster: A Dask client, or its scheduler's address.
        progress: Show a progress bar.

    Returns:
        A row for each point and method. It has the `rate`, from `rate_low` to `rate_high`; the
        `mse` of the plotted parameter, with its interval; the `trials` of the whole curve; and why
        the point `stopped`. Only at "tolerance" is the interval as narrow as was asked.

    Examples:
        >>> tones = pps.Study(pps.Chirps(1, 32), {"HAF": pps.HAF()}, {"snr_db": [1]}, trials=10**6)
        >>> (row,) = pps.rare_events(tones, progress=False)
        >>> row["by"], row["stopped"], 1e-8 < row["rate"] < 1e-6
        ('splitting', 'tolerance', True)
    """
    study = study if isinstance(study, Study) else load_study(study)
    require_choice("event", event, ("outlier", "wrong_ok"))
    require_share("tolerance", tolerance)
    require_integer("failures", failures, 0, SIZE)
    if study.trials < (fewest := fewest_trials(len(study.grid["snr_db"]))):
        raise StudyError(
            f"trials is the ceiling for a whole curve, and this grid needs at least {fewest:,}, "
            f"not {study.trials:,}: a million suit most studies"
        )
    folder = None if out is None else Path(out)
    study = store.begin(study, folder)
    firsts = lines_of(study)
    yardsticks_along = functools.cache(functools.partial(_yardsticks_along, study))
    lines = {
        first: _line(study, first, event == "wrong_ok", tolerance, yardsticks_along)
        for first in dict.fromkeys(firsts.values())
    }

    with contextlib.ExitStack() as stack:
        workers = stack.enter_context(workers_for(study, cluster))
        if folder is not None:
            stack.enter_context(store.claim(folder, describe(study)))
            if not (folder / "study.toml").exists():
                store.save_spec(folder, describe(study))
        archive = Archive(study, folder and folder / "rare" / event, workers)
        with progress_bar("trials", len(lines) * study.trials, progress) as bar:
            _run(study, list(lines.values()), archive, bar)
        rows = {
            series: _row(study, series, lines[first], event) for series, first in firsts.items()
        }
        if folder is not None:
            _save(list(rows.values()), folder, event, study.title)
        if failures:
            sources = {key: _source(lines[firsts[key]], row["snr_db"]) for key, row in rows.items()}
            tasks = {key: (*source, failures) for key, source in sources.items()}
            for series, trials in workers.by_key(failures_of, tasks):
                rows[series]["failures"] = trials
            if folder is not None:
                _save_failures(rows, folder / "failures")
    return list(rows.values())


def _line(
    study: Study, first: Series, judges: bool, tolerance: float, yardsticks_along: Callable
) -> _Line:
    """Raises if splitting cannot take the case, or the method refuses it."""
    point, label = study.points()[first.point], list(study.methods)[first.method]
    case = study.case(point, label)
    if other := case.scenario.other_noise():
        raise StudyError(
            f"rare_events moves only the noise that is added to a signal, and here {other} is "
            "random in every sample too: count the outliers with run_study"
        )
    if not can_move(case.noise):
        raise StudyError(
            f"rare_events cannot move {type(case.noise).__name__}, whose samples depend on one "
            "another: use ColouredNoise or a white noise, or count the outliers with run_study"
        )
    try:
        check(case)
    except (TypeError, ValueError) as error:
        raise StudyError(f"method {label!r} at {point}: {error}") from error

    parameter = _plotted(study, case)
    place = case.scenario.parameters().index(parameter)
    wanted, bounds = {}, {}
    for snr_db, (bound, guess) in zip(study.grid["snr_db"], yardsticks_along(first.point)):
        wanted[float(snr_db)] = Wanted(judges, place, float(guess[place]))
        bounds[float(snr_db)] = float(bound[place])
    return _Line(first, case, judges, parameter, bounds, Curve(wanted, tolerance, study.trials))


def _yardsticks_along(study: Study, first_point: int) -> list[Yardsticks]:
    """At each SNR of a line. They serve every method."""
    points = study.points()[first_point:][: len(study.grid["snr_db"])]
    return [yardsticks(study.case(point, next(iter(study.methods)))) for point in points]


def _plotted(study: Study, case: Case) -> str:
    """The first that the study's `plot` names, or else that of its `Results.headline`."""
    methods = study.methods.values()
    names = [x for method in methods for x in case.scenario.reported(method, methods, study.plot)]
    planned = [name for name in study.plot if names.count(name) == len(methods)]
    return planned[0] if planned else commonest(names)


def _run(study: Study, lines: list[_Line], archive: Archive, bar: Bar) -> None:
    """The jobs of one round of every curve are run together."""
    rounds = {line.first: line.curve.rounds() for line in lines}
    wanted = {line.first: next(rounds[line.first]) for line in lines}
    while lines := [line for line in lines if line.first in wanted]:
        tasks = [line.task(job) for line in lines for job in wanted[line.first]]
        results = iter(archive.results(tasks, bar))
        for line in lines:
            own = [next(results) for _ in wanted.pop(line.first)]
            try:
                wanted[line.first] = rounds[line.first].send(own)
            except StopIteration:
                bar.expect(line.curve.trials - study.trials)
    archive.adopt()


def _row(study: Study, series: Series, line: _Line, event: str) -> dict[str, Any]:
    point, curve = study.points()[series.point], line.curve
    snr_db = float(point["snr_db"])
    estimate = curve.estimate(snr_db)
    mse, inlier_mse = rates.mse(curve.tallies[snr_db], estimate, curve.wanted[snr_db].parameter)
    return as_columns(point) | {
        "method": list(study.methods)[series.method],
        "event": event,
        **dict(zip(("rate", "rate_low", "rate_high"), map(float, estimate.rate))),
        "outlier_rate": float(estimate.outliers.middle),
        "by": estimate.by,
        "stopped": curve.stopped(snr_db),
        "parameter": line.parameter,
        **dict(zip(("mse", "mse_low", "mse_high"), map(float, mse))),
        "inlier_mse": inlier_mse,
        "crb": line.bounds[snr_db],
        "mse_over_crb": float(mse.middle / line.bounds[snr_db]),
        "populations": len(curve.sent_to(snr_db)),
        "trials": curve.trials,
    }


def _save(rows: list[dict[str, Any]], folder: Path, event: str, title: str) -> None:
    from ...plot.rare import plot_rare_events

    save_table(folder / f"{event}.csv", rows)
    save_figure(plot_rare_events(rows, title=title), folder / event)


def _source(line: _Line, snr_db: float) -> tuple[Task, float]:
    """A job that met failures at this SNR, if any did."""
    curve, snr_db = line.curve, float(snr_db)
    tally = curve.tallies[snr_db]
    job: Job = Count(snr_db, 0, tally.trials // SIZE if curve.wanted[snr_db].events(tally) else 1)
    if (estimate := curve.estimate(snr_db)).by == "splitting" and estimate.rate.middle:
        seen = {
            climb: rung.ok_share
            for climb in curve.sent_to(snr_db)
            for rung in curve.ladders[climb].rungs
            if rung.snr_db == snr_db
        }
        job = max(seen, key=seen.__getitem__)
    return line.task(job), snr_db


def _save_failures(rows: dict[Series, dict[str, Any]], folder: Path) -> None:
    """An .npz file for each row: the records `y`, and what is true of them."""
    folder.mkdir(exist_ok=True)
    for series, row in rows.items():
        y, truth, _ = row["failures"]
        leaves = jax.tree.leaves_with_path(truth)
        arrays = {f"truth{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
        file = io.BytesIO()
        np.savez(file, version=1, method=row["method"], snr_db=row["snr_db"], y=y, **arrays)
        name = f"{row['event']}-{series.point}-{series.method}.npz"
        Writer().write(folder / name, file.getvalue())
