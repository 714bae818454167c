"""The components of a record, beside what they leave."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .spectrogram import Scales, Spectrogram, draw_track, window_for, zoom
from .style import COLOURS, panels

if TYPE_CHECKING:
    from ..estimators.mixture.result import Parts


def plot_parts(y: ArrayLike, parts: "Parts", sample_rate: float | None = None) -> Figure:
    """Draw one record's components on its spectrogram, beside the residual's on the same scale.

    Args:
        y: The record, (samples,).
        parts: Its parts, with no batch axes.
        sample_rate: In Hz, for axes in seconds and hertz.

    Returns:
        A matplotlib figure.

    Examples:
        >>> n = np.arange(1024)
        >>> y = np.exp(0.5j * n) + 0.5 * np.exp(1j * (1.9 * n - 3e-4 * n**2))
        >>> pps.plot_parts(y, pps.decompose(y)).savefig("parts.png")
    """
    y, tracks = np.asarray(y), np.asarray(parts.frequency)
    if y.ndim != 1 or tracks.shape[1:] != y.shape:
        raise ValueError(
            f"plot_parts takes one record and its parts, not shapes {y.shape} and {tracks.shape}"
        )
    scales = Scales.of(len(y), sample_rate)
    width = window_for(tracks, len(y))
    figure, ((left, right),) = panels(1, 2, (5, 3.4), sharex=True, sharey=True)

    # The residual is drawn as if it were the record's continuation, so that both share one scale.
    offset = np.nan_to_num(parts.offset)
    both = np.concatenate([y - offset, np.zeros(2 * width), np.asarray(parts.residual) - offset])
    whole = Spectrogram.of_samples(both, width)
    later = whole.centres - len(y) - 2 * width
    floor = None
    for ax, centres in ((left, whole.centres), (right, later)):
        shown = (centres >= 0) & (centres < len(y))
        floor = Spectrogram(centres[shown], whole.frequencies, whole.power[:, shown]).draw(
            ax, scales, floor
        )
        ax.set_xlabel(scales.time_label)

    families = np.asarray(parts.family)
    for k in np.flatnonzero(parts.present):
        in_a_family = np.sum(families == families[k]) > 1
        label = f"{k}: harmonic {parts.harmonic[k]}" if in_a_family else f"{k}"
        label = f"{k}: a burst" if np.isnan(tracks[k]).all() else label
        draw_track(left, np.arange(len(y)), tracks[k], scales, COLOURS[k % 6], label)
    if parts.present.any():
        figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    zoom(left, tracks, width, scales)
    left.set_title(f"Components: {parts.count}")
    right.set(title="What is left", ylabel="")
    return figure
