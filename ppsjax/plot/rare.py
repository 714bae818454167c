"""The figure of `rare_events`: rates far too small to count, and the MSE that they make."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .lines import Row, caption, column, draw_bounds, draw_mse, groups, legend_below, style_of
from .style import literal, logarithmic, panels

_NAMES = {"outlier": "outlier rate", "wrong_ok": "rate of outliers that are ok"}
_LEAST_SHOWN = 1e-16


def plot_rare_events(rows: Sequence[Row], title: str = "") -> Figure:
    """Each method's rate and true MSE against the SNR, with 95% intervals.

    Each setting of the signal or the noise has a row of two panels. A triangle is an upper bound,
    where no rate was found.

    Args:
        rows: Those of `rare_events`, or some of them.
        title: Of the figure.

    Returns:
        A matplotlib figure.

    Examples:
        >>> tones = pps.Study(pps.Chirps(1, 32), {"HAF": pps.HAF()}, {"snr_db": [1]}, trials=10**6)
        >>> figure = pps.plot_rare_events(pps.rare_events(tones, progress=False))
    """
    if not rows:
        raise ValueError("rows is empty: give it those that rare_events returns")
    varied = [key for key in rows[0] if "." in key and len({row[key] for row in rows}) > 1]
    by_line = [key for key in varied if key.startswith("method.")]
    settings = groups(rows, lambda row: ", ".join(caption(row, sorted({*varied} - {*by_line}))))
    figure, axes = panels(len(settings), 2, (4.4, 3.5), sharex="row")
    numbers: dict[str, int] = {}
    for (setting, group), (of_rates, of_errors) in zip(settings.items(), axes):
        ordered = sorted(group, key=lambda row: row["snr_db"])
        lines = groups(ordered, lambda row: ", ".join([row["method"], *caption(row, by_line)]))
        for label, line in lines.items():
            _draw_rates(of_rates, line, style_of(label, numbers))
            draw_mse(of_errors, "snr_db", line, label, style_of(label, numbers))
        draw_bounds(of_errors, "snr_db", lines.values(), "CRB")
        of_rates.set_ylabel(_NAMES[group[0]["event"]])
        of_errors.set_ylabel(literal(f"true MSE of {group[0]['parameter']}"))
        for ax in (of_rates, of_errors):
            logarithmic(ax)
            ax.set_xlabel("SNR (dB)")
            ax.set_title(literal(setting), fontsize=10)
            ax.grid(alpha=0.3)
        of_rates.set_ylim(max(of_rates.get_ylim()[0], _LEAST_SHOWN), 2)
    legend_below(figure)
    figure.suptitle(literal(title))
    return figure


def _draw_rates(ax: Axes, line: list[Row], style: dict) -> None:
    snr_db, rate, low, high = (column(line, k) for k in ("snr_db", "rate", "rate_low", "rate_high"))
    is_found, is_bound = rate > 0, (rate == 0) & (high > _LEAST_SHOWN)
    ax.plot(snr_db, np.where(is_found, rate, np.nan), **style)
    ax.vlines(snr_db[is_found], low[is_found], high[is_found], color=style["color"], linewidth=1)
    ax.plot(snr_db[is_bound], high[is_bound], "v", color=style["color"], fillstyle="none")
