"""The figures of a study, drawn from the rows of its results."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..sweep.statistics import trials_in
from .style import COLOURS, MARKERS, literal, logarithmic, panels

Row = dict[str, Any]
T = TypeVar("T")

_MOST_LINES = 8


def _groups(items: Iterable[T], key: Callable[[T], Any]) -> dict[Any, list[T]]:
    groups: dict[Any, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _caption(row: Row, keys: list[str]) -> list[str]:
    return [f"{key.split('.')[-1]} = {row[key]}" for key in keys]


def _column(rows: list[Row], name: str) -> np.ndarray:
    return np.array([np.nan if row[name] is None else row[name] for row in rows], float)


def study_figure(rows: list[Row], spec: dict[str, Any]) -> Figure:
    """The MSE of each method against the bound: a panel for each parameter and each setting of
    the signal or noise. With one method or several settings, the last setting's values share a
    panel if they are few. A lone panel gets the outlier rate beside it. At a stated false-alarm
    rate, each setting also gets a panel of detections."""
    varied = [key for key, values in spec["grid"].items() if len(values) > 1]
    numeric = [key for key in varied if all(isinstance(row[key], int | float) for row in rows)]
    x = "snr_db" if "snr_db" in varied or not numeric else numeric[-1]
    by_line = [key for key in varied if key != x and key.startswith("method.")]
    by_panel = [key for key in varied if key != x and key not in by_line]
    methods = len({row["method"] for row in rows})
    may_share = not by_line and len(by_panel) > (methods > 1)
    if may_share and methods * len(spec["grid"][by_panel[-1]]) <= _MOST_LINES:
        by_line = [by_panel.pop()]
    shown = spec.get("plot", [])
    rank = {name: k for k, name in enumerate(shown)}
    settings = _groups(rows, lambda row: ", ".join(_caption(row, by_panel)))
    cells = [
        (caption, cell)
        for caption, group in settings.items()
        for cell in _groups(
            sorted(group, key=lambda r: rank.get(r["parameter"], 0)), lambda r: r["parameter"]
        ).values()
    ]
    detections = list(settings.items()) if "detection_rate" in rows[0] else []
    count = max(len(cells), 2) + len(detections)
    columns = len(shown) if len(shown) > 1 and len(settings) > 1 else 2 if count in (2, 4) else 3
    figure, axes = panels(-(-count // columns), columns, (4.4, 3.5))
    handles: dict[str, Any] = {}
    numbers: dict[str, int] = {}  # A label keeps its colour in every panel.

    def lines_in(cell: list[Row]) -> dict[str, list[Row]]:
        ordered = sorted(cell, key=lambda row: row[x])
        return _groups(ordered, lambda row: ", ".join([row["method"], *_caption(row, by_line)]))

    for (caption, group), ax in zip(detections, axes.flat[count - len(detections) :]):
        for label, line in lines_in(group).items():
            line = list({row[x]: row for row in line}.values())  # Every parameter has the same.
            _draw_detections(ax, _column(line, x), line, _style(label, numbers))
        stated = spec["signal"].get("false_alarm")
        held = [] if "signal.false_alarm" in spec["grid"] else [f"false alarms: {stated:g}"]
        ax.set_title(literal(", ".join(filter(None, [caption, *held]))), fontsize=10)
    for (caption, cell), ax in zip(cells, axes.flat):
        lines = lines_in(cell)
        for label, line in lines.items():
            style = _style(label, numbers)
            _draw_mse(ax, _column(line, x), line, literal(label), style)
            if len(cells) == 1:
                _draw_outliers(axes.flat[1], _column(line, x), line, style)
        is_a_scan = spec.get("signal", {}).get("name") == "PhaseScans"
        bound = "one-sample CRB" if is_a_scan and cell[0]["parameter"] == "phase" else "CRB"
        if "amplitude_step_variance" in spec.get("signal", {}):
            bound = "posterior CRB"
        distinct = _groups(lines.values(), lambda line: _column(line, "crb").tobytes())
        for line, *_ in distinct.values():
            ax.plot(_column(line, x), _column(line, "crb"), "k--", lw=1, label=bound, zorder=3)
        ax.set_ylabel(literal(f"MSE of {cell[0]['parameter']}"))
        logarithmic(ax)
        ax.set_title(literal(caption), fontsize=10)
        handles |= dict(zip(*ax.get_legend_handles_labels()[::-1]))
    for ax in axes.flat[:count]:
        ax.set_xlabel("SNR (dB)" if x == "snr_db" else x)
        ax.grid(alpha=0.3)
    for ax in axes.flat[count:]:
        ax.set_visible(False)
    # A panel is about 64 characters wide, and an entry's line and margins take 8.
    room = 64 * columns // (max(map(len, handles)) + 8)
    figure.legend(
        handles.values(),
        handles,
        loc="outside lower center",
        ncols=max(1, min(len(handles), 2 * columns, room)),
        frameon=False,
        fontsize=9,
    )
    title = " · ".join(filter(None, [spec.get("title"), trials_in(rows)]))
    figure.suptitle(literal(title))
    return figure


def _style(label: str, numbers: dict[str, int]) -> dict[str, Any]:
    k = numbers.setdefault(label, len(numbers))
    marker = MARKERS[(k + k // 7) % 7]
    return {"color": COLOURS[k % 7], "marker": marker, "markersize": 3.5, "linewidth": 1.2}


def _draw_detections(ax: Axes, x: np.ndarray, line: list[Row], style: dict[str, Any]) -> None:
    ax.plot(x, _column(line, "detection_rate"), **style)
    low, high = _column(line, "detection_low"), _column(line, "detection_high")
    ax.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    ax.set(ylim=(0, 1.03), ylabel="probability of detection")


def _draw_mse(ax: Axes, x: np.ndarray, line: list[Row], label: str, style: dict[str, Any]) -> None:
    colour = style["color"]
    ax.plot(x, _column(line, "mse"), label=label, **style)
    ax.fill_between(
        x,
        _column(line, "mse_low"),
        _column(line, "mse_high"),
        color=colour,
        alpha=0.15,
        linewidth=0,
    )
    if np.isfinite(predicted := _column(line, "predicted_mse")).any():
        ax.plot(x, predicted, ":", color=colour, linewidth=1)
        ax.plot([], [], ":", color="grey", label="theory")
    if np.isfinite(published := _column(line, "published_mse_over_crb")).any():
        ax.plot(x, published * _column(line, "crb"), "x", color=colour, markersize=7)
        ax.plot([], [], "x", color="grey", label="published")


def _draw_outliers(ax: Axes, x: np.ndarray, line: list[Row], style: dict[str, Any]) -> None:
    ax.plot(x, _column(line, "outlier_rate"), **style)
    low, high = _column(line, "outlier_low"), _column(line, "outlier_high")
    seen = _column(line, "outliers") > 0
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
    ax.set_title(", ".join(["Trial 0", *_caption(point, list(point))]), fontsize=10)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
