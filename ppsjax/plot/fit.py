"""A fit beside the record that it was made from."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.polynomial import polynomial

from .style import COLOURS, panels

_FRAMES = 400


def _spectrogram(y: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frame centres, frequencies in cycles per sample, and the power in decibels below the peak."""
    size, centres = max(256, 2 * width), np.unique(np.linspace(0, len(y) - 1, _FRAMES).astype(int))
    frames = np.pad(y, width)[centres[:, None] + np.arange(width) + width - width // 2]
    power = (
        np.abs(np.fft.fftshift(np.fft.fft(frames * np.hanning(width + 2)[1:-1], size), axes=1)) ** 2
    )
    frequencies = np.fft.fftshift(np.fft.fftfreq(size))
    shown = slice(None) if np.iscomplexobj(y) else slice(size // 2, None)
    return centres, frequencies[shown], 10 * np.log10(power[:, shown].T / power.max() + 1e-12)


def plot_fit(y: Any, fit: Any, sample_rate: float | None = None) -> Figure:
    """A matplotlib figure for one record: its spectrogram with the fitted frequency, and the phase
    that the fit leaves over."""
    y, coeffs = np.asarray(y), np.asarray(fit.coeffs)
    if y.ndim != 1 or coeffs.ndim != 1:
        raise ValueError(
            f"plot_fit takes one record and its fit, not shapes {y.shape} and {coeffs.shape}"
        )
    present = np.isfinite(y)
    y = np.where(present, y, 0)
    y = y / (np.abs(y).max() or 1)
    n, rate, real = np.arange(len(y)), sample_rate or 1.0, not np.iscomplexobj(y)
    frequency = polynomial.polyval(n, polynomial.polyder(coeffs))
    slope = np.nan_to_num(np.abs(np.diff(frequency)).mean())
    width = int(np.clip(1.2 / np.sqrt(slope + 1e-30), 16, max(16, min(len(y) // 4, 2048))))
    time_unit, per_second = _prefix(len(y) / rate, "s") if sample_rate else ("samples", 1.0)
    frequency_unit, per_hertz = (
        _prefix(rate / 2, "Hz") if sample_rate else ("cycles per sample", 1.0)
    )
    time, hertz = n / rate * per_second, rate * per_hertz

    figure, ((top,), (bottom,)) = panels(2, 1, (8, 2.8), sharex=True, height_ratios=(3, 2))
    with np.errstate(invalid="ignore"):
        centres, frequencies, decibels = _spectrogram(y, width)
    image = top.pcolormesh(
        time[centres], frequencies * hertz, decibels, vmin=-50, cmap="Greys", rasterized=True
    )
    figure.colorbar(image, ax=top, label="dB", pad=0.01)
    aliased = frequency - np.rint(frequency)
    aliased[1:][np.abs(np.diff(aliased)) > 0.5] = np.nan
    step = max(1, len(y) // 20_000)
    top.plot(
        time[::step],
        (np.abs(aliased) if real else aliased)[::step] * hertz,
        color=COLOURS[1],
        linewidth=1.2,
        label="fitted frequency",
    )
    top.set(
        ylabel=f"frequency ({frequency_unit})",
        title=f"Order {len(coeffs) - 1}: {fit.status.name}, SNR {float(fit.snr_db):.1f} dB",
    )
    top.legend(loc="best", fontsize=9)

    if real:
        from scipy.signal import hilbert

        y = hilbert(y)
    left = y * np.exp(-2j * np.pi * (polynomial.polyval(n, coeffs) % 1))
    bottom.plot(
        time[present][::step],
        np.angle(left[present])[::step],
        ".",
        color=COLOURS[6],
        markersize=2,
        label="each sample",
    )
    span = max(1, len(y) // 40)
    means = left[: len(y) // span * span].reshape(-1, span).mean(axis=1)
    bottom.plot(
        time[span // 2 :: span][: len(means)],
        np.where(means == 0, np.nan, np.angle(means)),
        color=COLOURS[0],
        label=f"mean of {span}",
    )
    bottom.set(
        xlabel=f"time from the first sample used ({time_unit})", ylabel="phase residual (rad)"
    )
    bottom.legend(loc="best", fontsize=9, ncols=2)
    bottom.grid(alpha=0.3)
    return figure


def _prefix(size: float, unit: str) -> tuple[str, float]:
    """The SI unit that suits a quantity of this size, and the factor to it."""
    power = int(np.clip(np.log10(size) // 3, -3, 3))
    return ("n", "µ", "m", "", "k", "M", "G")[power + 3] + unit, 1000.0**-power
