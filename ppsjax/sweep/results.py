"""The results of a study, in memory and as CSV."""

import csv
import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..estimators.digits import aligned
from ..estimators.messages import MESSAGES
from ..io.spreadsheet import as_cell, csv_line, from_cell
from ..io.writing import Writer
from .latex import tabular
from .outliers import THRESHOLD_RATE
from .statistics import IN_DOUBT, is_in_doubt, trials_in
from .store import read_spec
from .study import StudyError, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WORDS = ("method", "parameter")
_ROUNDED = ("mse_over_crb", "detection_rate")


@dataclass(frozen=True)
class Results:
    """What `run_study` returns. `pandas.DataFrame(results.rows)` is a tidy table.

    Examples:
        >>> study = pps.Study(pps.PhaseScans(20), {"PLL": pps.PLL(0.1)}, {"snr_db": [10]}, trials=9)
        >>> pps.run_study(study, progress=False).thresholds()
        [{'method': 'PLL', 'threshold_db': 10}]
    """

    rows: list[dict[str, Any]]
    """One for each point, method and parameter: the rows of results.csv."""
    spec: dict[str, Any]
    """The study that made them."""

    def thresholds(self) -> list[dict[str, Any]]:
        """For each method and each point but for its SNR, the lowest SNR from which at most one
        trial in 1,000 is an outlier. None if the highest SNR is still above that rate."""
        keys = [key for key in self.spec["grid"] if key != "snr_db"] + ["method"]
        groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
        for row in sorted(self.rows, key=lambda row: -row["snr_db"]):
            groups.setdefault(tuple(row[key] for key in keys), []).append(row)
        summary = []
        for values, rows in groups.items():
            clean = itertools.takewhile(lambda row: row["outlier_rate"] <= THRESHOLD_RATE, rows)
            summary.append(
                dict(zip(keys, values))
                | {"threshold_db": min((r["snr_db"] for r in clean), default=None)}
            )
        return summary

    def headline(self) -> list[dict[str, Any]]:
        """The rows that the study's `plot` names, or else those of the last parameter that all the
        methods have at each point."""
        if self.spec.get("plot"):
            return [row for row in self.rows if row["parameter"] in self.spec["plot"]]
        points: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
        for row in self.rows:
            points.setdefault(tuple(row[key] for key in self.spec["grid"]), []).append(row)
        chosen = [(rows, commonest([row["parameter"] for row in rows])) for rows in points.values()]
        return [row for rows, name in chosen for row in rows if row["parameter"] == name]

    def __repr__(self) -> str:
        columns = [*self.spec["grid"], "method", "parameter", "mse_over_crb", "outliers"]
        columns += ["detection_rate"] * ("detection_rate" in self.rows[0])
        rows = [
            [f"{row[key]:.3g}" if key in _ROUNDED else str(row[key]) for key in columns]
            + ["?" * is_in_doubt(row)]
            for row in self.headline()
        ]
        lines = [f"Results of {trials_in(self.rows)}", *aligned([[*columns, ""], *rows])]
        return "\n".join(lines + [f"? {IN_DOUBT}"] * any(row[-1] for row in rows))

    def figure(
        self,
        methods: Sequence[str] | None = None,
        parameter: str | None = None,
        size: tuple[float, float] | None = None,
        axes: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """A matplotlib figure of the MSE against the bound.

        Args:
            methods: The labels of those to draw, in this order; all by default.
            parameter: The one to draw; by default, those of `headline`.
            size: The width and height of a new figure, in inches.
            axes: Existing ones to draw in, one for each parameter and setting. Any more take the
                outliers and the detections.
        """
        from ..plot.study import study_figure

        if size is not None and axes is not None:
            raise ValueError("size is for a new figure, so it does not go with axes")
        spec = self.spec if parameter is None else self.spec | {"plot": [parameter]}
        return study_figure(self._chosen(methods, parameter), spec, size, axes)

    def latex(
        self,
        methods: Sequence[str] | None = None,
        parameter: str | None = None,
        column: str = "mse_over_crb",
    ) -> str:
        """A `tabular` for the package booktabs, with a line for each point.

        Args:
            methods: The labels of those to list, in this order; all by default.
            parameter: The one to list; by default, those of `headline`.
            column: The figure in each cell: any key of the `rows`.
        """
        rows = self._chosen(methods, parameter)
        if column not in rows[0]:
            raise unknown("column", column, rows[0])
        has_several = len({row["parameter"] for row in rows}) > 1
        return tabular(rows, [*self.spec["grid"], *["parameter"] * has_several], column)

    def _chosen(self, methods: Sequence[str] | None, parameter: str | None) -> list[dict[str, Any]]:
        rows = self.headline()
        if parameter is not None:
            rows = [row for row in self.rows if row["parameter"] == parameter]
        if not rows:
            raise unknown("parameter", parameter, {row["parameter"]: 0 for row in self.rows})
        if methods is None:
            return rows
        labels = dict.fromkeys(row["method"] for row in rows)
        wanted = [methods] if isinstance(methods, str) else list(methods)
        for label in wanted or [""]:
            if label not in labels:
                raise unknown("methods", label, labels)
        return [row for label in wanted for row in rows if row["method"] == label]

    def save_tables(self, folder: Path) -> None:
        """Write results.csv and thresholds.csv."""
        save_table(folder / "results.csv", self.rows)
        save_table(folder / "thresholds.csv", self.thresholds())

    def save_figures(self, folder: str | os.PathLike[str]) -> None:
        """Write results.png and results.pdf."""
        save_figure(self.figure(), Path(folder) / "results")


def commonest(parameters: list[str]) -> str:
    """Of the parameters of every method in turn, the last that most of them have."""
    return max(reversed(dict.fromkeys(parameters)), key=parameters.count)


def save_figure(figure: "Figure", stem: Path) -> None:
    """Write it as PNG and as PDF."""
    from ..plot.style import rendered

    for kind in ("png", "pdf"):
        Writer().write(stem.with_suffix(f".{kind}"), rendered(figure, kind))
        figure.set_layout_engine("none")  # The first layout serves both.


def save_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write rows as CSV."""
    lines = [csv_line(rows[0]), *(csv_line(as_cell(row.get(k)) for k in rows[0]) for row in rows)]
    Writer().write(path, "".join(lines).encode())


def _value(text: str) -> Any:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"": None, "True": True, "False": False}.get(text, text)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The results that a finished run left in a folder. Nothing is run again.

    Args:
        folder: The `out` of `run_study`.

    Returns:
        The `Results`.

    Examples:
        >>> study = pps.Study(pps.PhaseScans(20), {"PLL": pps.PLL(0.1)}, {"snr_db": [10]}, trials=9)
        >>> _ = pps.run_study(study, "loop", progress=False)
        >>> pps.load_results("loop").rows[0]["method"]
        'PLL'
    """
    folder = Path(folder)
    spec = read_spec(folder)
    if not (folder / "results.csv").exists():
        raise StudyError(f"{folder} has no results.csv: run the sweep again to finish it")
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        rows = [
            {k: v if k in _WORDS else _value(v) for k, v in row.items()}
            for row in csv.DictReader(file)
        ]
    # Release 0.1 wrote labels as they were typed. Format 1 judged every trial, with fewer statuses.
    as_typed = {row["method"] for row in rows} <= {method["label"] for method in spec["methods"]}
    for row in rows:
        row["method"] = row["method"] if as_typed else from_cell(row["method"])
        row.setdefault("judged", row["trials"])
        for name in (f"status_{status.lower()}" for status in MESSAGES):
            row[name] = row.pop(name, 0)
    return Results(rows, spec)
