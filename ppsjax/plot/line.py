"""A line's track on the spectrogram of its band."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .spectrogram import Scales, Spectrogram, draw_track
from .style import COLOURS, panels

if TYPE_CHECKING:
    from ..estimators.line.track import Line


def line_figure(
    load: Callable[[int, int], np.ndarray], samples: range, line: "Line", rate: float | None
) -> Figure:
    """The figure for a line whose sample 0 is the first of these `samples`."""
    n, frequency = samples.start + np.asarray(line.sample), np.asarray(line.frequency, float)
    known = frequency[np.isfinite(frequency)]
    band = line.band
    swing = max(np.ptp(known) if len(known) else 0.5, (band[1] - band[0]) / 100)
    width = int(np.clip(2 * np.sqrt(len(samples) / swing), 16, max(len(samples) // 8, 16)))

    scales = Scales.of(samples.stop, rate, top=max(map(abs, band)))
    figure, ((ax,),) = panels(1, 1, (10, 3.4))
    Spectrogram.of(load, samples.start, samples.stop, min(width, 2**18), band).draw(ax, scales)
    draw_track(ax, n, frequency, scales, COLOURS[1])
    ax.set(xlabel=scales.time_label, title="" if len(known) else "no line")
    return figure


def plot_line(y: ArrayLike, line: "Line", sample_rate: float | None = None) -> Figure:
    """Draw a line's track on the spectrogram of one record.

    Args:
        y: The record, (samples,).
        line: What `track_frequency` gave for it.
        sample_rate: In Hz, for the axes.

    Returns:
        A matplotlib figure.

    Examples:
        >>> y = np.cos(0.8 * np.arange(20_000))
        >>> pps.plot_line(y, pps.track_frequency(y, (0.12, 0.135))).savefig("line.png")
    """
    samples = np.asarray(y)
    if samples.ndim != 1 or line.frequency.ndim != 1:
        raise ValueError(f"plot_line takes one record and its line, not shape {samples.shape}")
    return line_figure(lambda a, b: samples[a:b], range(len(samples)), line, sample_rate)
