"""A fit beside the record that it was made from."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy import ndimage

from .spectrogram import Scales, Spectrogram, draw_track, window_for, zoom
from .style import COLOURS, panels

if TYPE_CHECKING:
    from ..estimators.polynomial.result import AbstractFit

_AVERAGES = 40  # Across the extent, for the envelope and the phase residual.


def plot_fit(
    y: ArrayLike,
    fit: "AbstractFit",
    sample_rate: float | None = None,
    *,
    times: ArrayLike | None = None,
) -> Figure:
    """Draw one record's fit: its frequency on the spectrogram, the envelope along it, and the
    phase that it leaves over. Whatever lies outside the extent is shaded.

    Args:
        y: The record, (samples,). For an array, the channel at position 0.
        fit: Its fit, with no batch axes.
        sample_rate: In Hz, for axes in seconds and hertz.
        times: Those that the fit was given. There is then no spectrogram.

    Returns:
        A matplotlib figure.

    Examples:
        >>> y = np.exp(2j * np.pi * 0.1 * np.arange(100))
        >>> pps.plot_fit(y, pps.estimate(y, 1)).savefig("fit.png")
    """
    y, coeffs = np.asarray(y), np.asarray(fit.coeffs)
    if y.ndim != 1 or coeffs.ndim != 1:
        raise ValueError(
            f"plot_fit takes one record and its fit, not shapes {y.shape} and {coeffs.shape}"
        )
    real = not np.iscomplexobj(y)
    if (times is None) != (getattr(fit, "farthest_time", None) is None):
        raise ValueError("plot_fit needs the times if the fit was given them, and otherwise none")
    present = np.isfinite(y)
    y = np.where(present, y - np.nan_to_num(getattr(fit, "offset", 0)), 0)
    n = np.arange(len(y))
    start, stop = np.asarray(getattr(fit, "extent", (0, len(y))))
    inside = (n >= start) & (n < stop)
    scales = Scales.of(len(y), sample_rate)
    figure, axes = panels(3, 1, (8, 2.1), sharex=True, height_ratios=(5, 2, 2))
    top, middle, bottom = axes[:, 0]

    if times is None:
        t, time, time_label = n, n * scales.time, scales.time_label
        _draw_on_spectrogram(top, y, np.where(inside, _frequency(coeffs, n), np.nan), scales)
    else:
        t = time = np.asarray(times, float)
        time_label = "time"
        top.plot(t, _frequency(coeffs, t), color=COLOURS[1], label="fitted frequency")
        top.set_ylabel("frequency")
    top.set_title(f"Order {len(coeffs) - 1}: {fit.status.name}, SNR {float(fit.snr_db):.1f} dB")
    top.legend(loc="best", fontsize=9)

    turned = y * np.exp(-2j * np.pi * (np.nan_to_num(polynomial.polyval(t, coeffs)) % 1))
    deviation = max((stop - start) / _AVERAGES / 2, 2.0)
    total, mass = (
        ndimage.gaussian_filter1d(x * inside, deviation, mode="constant")
        for x in (turned, 1.0 * present)
    )
    slow = np.where(
        inside & (mass > 0.2), total / np.maximum(mass, 0.2) * (2 if real else 1), np.nan
    )
    step = max(1, len(y) // 4000)
    edges = np.append(time, time[-1] + np.mean(np.diff(time)))
    time = time[::step]
    middle.plot(time, np.abs(y)[::step], ".", color=COLOURS[6], markersize=1.5, label="each sample")
    middle.plot(time, np.abs(slow)[::step], color=COLOURS[0], label="along the fit")
    middle.set(ylabel="envelope", ylim=(0, None))
    middle.legend(loc="upper right", fontsize=8, ncols=2)
    bottom.plot(time, np.angle(slow)[::step], color=COLOURS[0])
    bottom.set(xlabel=time_label, ylabel="phase left (rad)", xlim=(edges[0], edges[-1]))
    bottom.grid(alpha=0.3)
    for ax in (top, middle, bottom):
        for low, high in ((0, start), (stop, len(y))):
            ax.axvspan(edges[low], edges[high], color=COLOURS[4], alpha=0.15, lw=0)
    return figure


def _frequency(coeffs: np.ndarray, times: np.ndarray) -> np.ndarray:
    return polynomial.polyval(times, polynomial.polyder(coeffs))


def _draw_on_spectrogram(ax: Axes, y: np.ndarray, frequency: np.ndarray, scales: Scales) -> None:
    width = window_for(frequency, len(y))
    frequency = frequency - np.rint(frequency)
    frequency = frequency if np.iscomplexobj(y) else np.abs(frequency)
    Spectrogram.of_samples(y, width).draw(ax, scales)
    draw_track(ax, np.arange(len(y)), frequency, scales, COLOURS[1], "fitted frequency")
    zoom(ax, frequency, width, scales)
