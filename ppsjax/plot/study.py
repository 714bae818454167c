"""The figures of a study, drawn from the rows of its results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..sweep.statistics import trials_in
from .lines import (
    Row,
    caption,
    column,
    draw_bounds,
    draw_mse,
    entries_of,
    groups,
    legend_below,
    style_of,
)
from .style import COLOURS, literal, logarithmic, panels

_MOST_LINES = 8
_PANEL = (4.4, 3.5)  # Inches.


class _Layout(NamedTuple):
    """The settings that run along the x axis, that tell lines apart, and that tell panels apart."""

    x: str
    by_line: list[str]
    by_panel: list[str]

    def lines_in(self, rows: list[Row]) -> dict[str, list[Row]]:
        ordered = sorted(rows, key=lambda row: row[self.x])
        return groups(ordered, lambda row: ", ".join([row["method"], *caption(row, self.by_line)]))


class _Panel(NamedTuple):
    shows: str  # "mse", "outliers" or "detections".
    title: str
    rows: list[Row]


def _layout_of(rows: list[Row], grid: dict[str, list]) -> _Layout:
    """With one method or several settings, the last setting's values share a panel if few."""
    varied = [key for key, values in grid.items() if len(values) > 1]
    numeric = [key for key in varied if all(isinstance(row[key], int | float) for row in rows)]
    x = "snr_db" if "snr_db" in varied or not numeric else numeric[-1]
    by_line = [key for key in varied if key != x and key.startswith("method.")]
    by_panel = [key for key in varied if key != x and key not in by_line]
    methods = len({row["method"] for row in rows})
    may_share = not by_line and len(by_panel) > (methods > 1)
    if may_share and methods * len(grid[by_panel[-1]]) <= _MOST_LINES:
        by_line = [by_panel.pop()]
    return _Layout(x, by_line, by_panel)


def _panels_of(settings: dict[str, list[Row]], spec: dict[str, Any]) -> list[_Panel]:
    """The MSE of each parameter at each setting. A lone panel gets the outlier rate beside it. At a
    stated false-alarm rate, each setting also gets a panel of detections."""
    rank = {name: k for k, name in enumerate(spec.get("plot", []))}
    found = []
    for title, rows in settings.items():
        ranked = sorted(rows, key=lambda row: rank.get(row["parameter"], 0))
        by_parameter = groups(ranked, lambda row: row["parameter"])
        found += [_Panel("mse", title, some) for some in by_parameter.values()]
    if len(found) == 1:
        found.append(_Panel("outliers", "", found[0].rows))
    for title, rows in settings.items():
        if "detection_rate" in rows[0]:
            stated = spec["signal"].get("false_alarm")
            held = [] if "signal.false_alarm" in spec["grid"] else [f"false alarms: {stated:g}"]
            found.append(_Panel("detections", ", ".join(filter(None, [title, *held])), rows))
    return found


def study_figure(
    rows: list[Row],
    spec: dict[str, Any],
    size: tuple[float, float] | None = None,
    axes: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """A new figure of this `size`, or that of the `axes`, which take as many panels as they can."""
    layout = _layout_of(rows, spec["grid"])
    settings = groups(rows, lambda row: ", ".join(caption(row, layout.by_panel)))
    wanted = _panels_of(settings, spec)
    if axes is not None:
        given = np.ravel(np.array(axes, object)).tolist()
        if len(given) < (needed := sum(panel.shows == "mse" for panel in wanted)):
            raise ValueError(f"axes: this study needs {needed}, for its MSEs, not {len(given)}")
        _draw(wanted, given, layout, spec)
        entries = entries_of(given[: len(wanted)])
        given[0].legend(entries.values(), entries, frameon=False, fontsize="small")
        return given[0].figure

    shown, count = len(spec.get("plot", [])), len(wanted)
    columns = shown if shown > 1 and len(settings) > 1 else 2 if count in (2, 4) else 3
    figure, _ = panels(-(-count // columns), columns, _PANEL)
    if size is not None:
        figure.set_size_inches(size)
    _draw(wanted, figure.axes, layout, spec)
    for ax in figure.axes[count:]:
        ax.set_visible(False)
    legend_below(figure)
    figure.suptitle(literal(" · ".join(filter(None, [spec.get("title"), trials_in(rows)]))))
    return figure


def _draw(wanted: list[_Panel], axes: list[Axes], layout: _Layout, spec: dict[str, Any]) -> None:
    numbers: dict[str, int] = {}
    for (shows, title, rows), ax in zip(wanted, axes):
        lines = layout.lines_in(rows)
        for label, line in lines.items():
            style = style_of(label, numbers)
            if shows == "mse":
                draw_mse(ax, layout.x, line, label, style)
            else:
                line = list({row[layout.x]: row for row in line}.values())  # Of any one parameter.
                draw = _draw_outliers if shows == "outliers" else _draw_detections
                draw(ax, column(line, layout.x), line, style)
        if shows == "mse":
            draw_bounds(ax, layout.x, lines.values(), _name_of_the_bound(rows[0], spec))
            ax.set_ylabel(literal(f"MSE of {rows[0]['parameter']}"))
            logarithmic(ax)
        ax.set_title(literal(title), fontsize=10)
        ax.set_xlabel("SNR (dB)" if layout.x == "snr_db" else layout.x)
        ax.grid(alpha=0.3)


def _name_of_the_bound(row: Row, spec: dict[str, Any]) -> str:
    signal = spec.get("signal", {})
    if "amplitude_step_variance" in signal:
        return "posterior CRB"
    is_of_a_scan = signal.get("name") == "PhaseScans" and row["parameter"] == "phase"
    return "one-sample CRB" if is_of_a_scan else "CRB"


def _draw_detections(ax: Axes, x: np.ndarray, line: list[Row], style: dict[str, Any]) -> None:
    ax.plot(x, column(line, "detection_rate"), **style)
    low, high = column(line, "detection_low"), column(line, "detection_high")
    ax.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    ax.set(ylim=(0, 1.03), ylabel="probability of detection")


def _draw_outliers(ax: Axes, x: np.ndarray, line: list[Row], style: dict[str, Any]) -> None:
    ax.plot(x, column(line, "outlier_rate"), **style)
    low, high = column(line, "outlier_low"), column(line, "outlier_high")
    seen = column(line, "outliers") > 0
    ax.vlines(x[seen], low[seen], high[seen], color=style["color"], linewidth=1)
    ax.set_yscale("symlog", linthresh=1 / max(row["trials"] for row in line), linscale=0.5)
    ax.set(ylim=(0, 1.2), ylabel="outlier rate")


def example_figure(curves: dict[str, tuple[str, Any, Any]], point: Row) -> Figure:
    """One trial: the true track of a quantity, and each method's estimate of it."""
    figure, ((ax,),) = panels(1, 1, (8, 3.4))
    name, truth, _ = next(iter(curves.values()))
    ax.plot(truth, "k", linewidth=1.6, label="truth")
    for k, (label, (_, _, estimate)) in enumerate(curves.items()):
        ax.plot(estimate, color=COLOURS[k % 7], linewidth=0.9, label=literal(label))
    ax.set(xlabel="sample", ylabel=name)
    ax.set_title(", ".join(["Trial 0", *caption(point, list(point))]), fontsize=10)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
