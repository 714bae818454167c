"""Curves from rows of results, as every figure of a study draws them."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..sweep.statistics import IN_DOUBT, is_in_doubt
from .style import COLOURS, MARKERS, literal

Row = dict[str, Any]
T = TypeVar("T")

_NO_METHODS = ("CRB", "Ziv-Zakai bound", "theory", "published", IN_DOUBT)


def groups(items: Iterable[T], key: Callable[[T], Any]) -> dict[Any, list[T]]:
    """The items that share each key, in the order of their first."""
    found: dict[Any, list[T]] = {}
    for item in items:
        found.setdefault(key(item), []).append(item)
    return found


def caption(row: Row, keys: list[str]) -> list[str]:
    """Some of a row's settings, in words."""
    return [f"{key.split('.')[-1]} = {row[key]}" for key in keys]


def column(rows: list[Row], name: str) -> np.ndarray:
    """With NaN where a row has no value."""
    return np.array([row.get(name) for row in rows], float)


def style_of(label: str, numbers: dict[str, int]) -> dict[str, Any]:
    """A label keeps the number that it first got, and so its colour in every panel."""
    k = numbers.setdefault(label, len(numbers))
    marker = MARKERS[(k + k // 7) % 7]
    return {"color": COLOURS[k % 7], "marker": marker, "markersize": 3.5, "linewidth": 1.2}


def draw_mse(ax: Axes, key: str, line: list[Row], label: str, style: dict[str, Any]) -> None:
    """Against the setting `key`. A point in doubt is hollow, under a dotted line to its interval's
    upper end, which may be far above the panel."""
    x, mse, low, high = (column(line, name) for name in (key, "mse", "mse_low", "mse_high"))
    colour, in_doubt = style["color"], np.array([is_in_doubt(row) for row in line])
    ax.plot(x, mse, label=literal(label), **style)
    ax.fill_between(x, low, np.where(in_doubt, mse, high), color=colour, alpha=0.15, linewidth=0)
    if in_doubt.any():
        hollow: dict[str, Any] = {
            "markerfacecolor": "white",
            "markersize": 4.5,
            "linestyle": "none",
        }
        ax.plot(x[in_doubt], mse[in_doubt], **style | hollow, zorder=4)
        ends = np.array([[x, mse], [x, high]]).transpose(2, 0, 1)[in_doubt]
        reaches = LineCollection(list(ends), colors=colour, linestyles=":", linewidths=0.7)
        ax.add_collection(reaches, autolim=False)
        ax.plot([], [], "o:", color="grey", markerfacecolor="white", lw=0.7, label=IN_DOUBT)
    if np.isfinite(predicted := column(line, "predicted_mse")).any():
        ax.plot(x, predicted, ":", color=colour, linewidth=1)
        ax.plot([], [], ":", color="grey", label="theory")
    if np.isfinite(published := column(line, "published_mse_over_crb")).any():
        ax.plot(x, published * column(line, "crb"), "x", color=colour, markersize=7)
        ax.plot([], [], "x", color="grey", label="published")


def draw_bounds(ax: Axes, key: str, lines: Iterable[list[Row]], name: str) -> None:
    """Once for all the lines that share them. The Cramér-Rao bound has this `name`."""
    for line, *_ in groups(lines, lambda line: column(line, "crb").tobytes()).values():
        ax.plot(column(line, key), column(line, "crb"), "k--", lw=1, label=name, zorder=3)
        if np.isfinite(tighter := column(line, "ziv_zakai")).any():
            ax.plot(column(line, key), tighter, "k-.", lw=1, label="Ziv-Zakai bound", zorder=3)


def entries_of(axes: Iterable[Axes]) -> dict[str, Any]:
    """For a legend: each label once, and the methods first."""
    entries: dict[str, Any] = {}
    for ax in axes:
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1]))
    return dict(sorted(entries.items(), key=lambda entry: entry[0].endswith(_NO_METHODS)))


def legend_below(figure: Figure) -> None:
    """One for all the panels."""
    entries = entries_of(figure.axes)
    # An inch holds about 14 characters, and an entry's line and margins take 8.
    room = int(14.5 * figure.get_figwidth() / (max(map(len, entries)) + 8))
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=max(1, min(len(entries), room)),
        frameon=False,
        fontsize=9,
    )
