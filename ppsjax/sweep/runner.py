"""Run a study: plan its chunks, skip those already done, and gather the results."""

import contextlib
import dataclasses
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..io.writing import Writer
from ..models.checks import require_integer
from . import store
from .chunks import Sums, chunk_size, chunk_sums, compute, mean_bound
from .cluster import Task, on_cluster
from .results import Results
from .spec import describe, load_study
from .statistics import rows_for
from .store import Job
from .study import Case, Study, StudyError


def run_study(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    chunk: int | None = None,
    cluster: Any = None,
    progress: bool = True,
) -> Results:
    """Run a study in float64, on all local devices.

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
    if chunk is not None:
        require_integer("chunk", chunk, 1)
    spec = describe(study)
    folder = None if out is None else Path(out)
    labels = list(study.methods)
    points = study.points()
    cases = {
        (p, m): study.case(points[p], labels[m])
        for p in range(len(points))
        for m in range(len(labels))
    }
    with jax.enable_x64(True):
        sizes = _sizes(study, cases, chunk)
        with (
            contextlib.nullcontext()
            if folder is None
            else store.claim(folder, spec, study.captured())
        ):
            done = {} if folder is None else store.load_chunks(folder, study.trials)
            jobs = _missing(done, sizes, study.trials)
            tasks = ((job, cases[job[:2]], sizes[job[:2]]) for job in jobs)
            with _progress(sum(job.stop - job.start for job in jobs), progress) as advance:
                for job, sums in _locally(tasks) if cluster is None else on_cluster(tasks, cluster):
                    done[job] = sums
                    if folder is not None:
                        store.save_chunk(folder, job, sums)
                    advance(job.stop - job.start, labels[job.method])
            results = Results(_rows(study, cases, done), spec)
            if folder is not None:
                results.save_tables(folder)
                results.save_figures(folder)
                _save_example(study, folder)
    return results


def _sizes(
    study: Study, cases: dict[tuple[int, int], Case], chunk: int | None
) -> dict[tuple[int, int], int]:
    """The chunk size of each case. Each new shape is traced here, so that a setting which a method
    refuses is an error before any work starts. JAX keeps the trace."""
    by_shape: dict[Any, int] = {}
    sizes = {}
    for (point, method), case in cases.items():
        leaves, structure = jax.tree.flatten(case)
        shape = (structure, *(x.shape if eqx.is_array(x) else x for x in leaves))
        if shape not in by_shape:
            try:
                size = by_shape[shape] = min(chunk or chunk_size(case, study.trials), study.trials)
                zero = np.asarray(0)
                eqx.filter_eval_shape(
                    chunk_sums, case, zero, zero, size, tuple(jax.local_devices())
                )
            except (TypeError, ValueError) as error:
                place = f"method {list(study.methods)[method]!r} at {study.points()[point]}"
                raise StudyError(f"{place}: {error}") from error
        sizes[point, method] = by_shape[shape]
    return sizes


def _missing(done: Iterable[Job], sizes: dict[tuple[int, int], int], trials: int) -> list[Job]:
    """The chunks that fill the gaps between those done."""
    edges: dict[tuple[int, int], list[int]] = defaultdict(list)
    for job in sorted(done):
        edges[job[:2]] += [job.start, job.stop]
    jobs = []
    for key in sorted(sizes, key=lambda key: key[::-1]):
        bounds = [0, *edges[key], trials]
        for start, stop in zip(bounds[::2], bounds[1::2]):
            jobs += [
                Job(*key, at, min(at + sizes[key], stop)) for at in range(start, stop, sizes[key])
            ]
    return jobs


def _locally(tasks: Iterable[Task]) -> Iterator[tuple[Job, Sums]]:
    for job, case, size in tasks:
        yield job, compute(case, job.start, job.stop, size)


def _rows(
    study: Study, cases: dict[tuple[int, int], Case], done: dict[Job, Sums]
) -> list[dict[str, Any]]:
    labels, points, rows = list(study.methods), study.points(), []
    for (point, method), jobs in itertools.groupby(sorted(done), key=lambda job: job[:2]):
        if method == 0:
            no_method = dataclasses.replace(cases[point, method], told=None, method=None)
            bounds = np.asarray(mean_bound(no_method))
        rows += rows_for(study, points[point], labels[method], [done[job] for job in jobs], bounds)
    return rows


def _save_example(study: Study, folder: Path) -> None:
    """example.png: trial 0 of the last point, if the scenario has a course to draw."""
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


@contextlib.contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[int, str], None]]:
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TextColumn("{task.fields[rate]:,.0f} trials/s"),
        rich.TimeRemainingColumn(elapsed_when_finished=True),
    )
    console = Console(stderr=True, emoji=False)
    with rich.Progress(
        *columns, console=console, disable=not shown or not total, speed_estimate_period=300
    ) as bar:
        task = bar.add_task("compiling", total=total, rate=0)

        def advance(trials: int, label: str) -> None:
            state = bar.tasks[0]
            rate = (state.completed + trials) / max(state.elapsed or 0, 1e-9)
            bar.update(task, advance=trials, description=label, rate=rate)

        yield advance
