"""A capture's events on its spectrogram."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..io.recording import Recording
from ..io.selection import Reading, select
from .spectrogram import Scales, Spectrogram, draw_track, zoom
from .style import COLOURS, literal, panels

if TYPE_CHECKING:
    from ..events.event import Event

_POINTS = 200  # On each track.


class Outline(NamedTuple):
    """All that a picture needs of an event, so that a long run need not keep the rest."""

    n: np.ndarray
    tracks: np.ndarray  # (harmonics, points), in cycles per sample.

    @staticmethod
    def of(event: "Event") -> "Outline":
        at = np.unique(np.linspace(0, event.stop - event.start - 1, _POINTS).astype(int))
        return Outline(event.start + at, np.asarray(event.parts.frequency)[:, at])


def events_figure(
    load: Callable[[int, int], np.ndarray],
    start: int,
    stop: int,
    rate: float | None,
    outlines: Sequence[Outline],
    name: str | None,
) -> Figure:
    """The figure for samples [start, stop), which are loaded a part at a time."""
    lengths = [outline.n[-1] - outline.n[0] for outline in outlines] or [2048]
    width = int(np.clip(2 ** np.rint(np.log2(3 * np.sqrt(np.median(lengths)))), 32, 2048))
    scales = Scales.of(stop, rate)
    figure, ((ax,),) = panels(1, 1, (10, 3.4))
    Spectrogram.of(load, start, stop, width).draw(ax, scales)
    for number, (n, tracks) in enumerate(outlines):
        colour = COLOURS[number % 4]
        ax.axvspan(n[0] * scales.time, n[-1] * scales.time, color=colour, alpha=0.1, lw=0)
        for track in tracks:
            draw_track(ax, n, track, scales, colour)
    if outlines:
        zoom(
            ax, np.concatenate([outline.tracks.ravel() for outline in outlines]), width // 2, scales
        )
    count = f"{len(outlines):,} event{'s' * (len(outlines) != 1)}"
    ax.set(xlabel=scales.time_label, title=literal(f"{name}: {count}" if name else count))
    return figure


def plot_events(
    capture: str | os.PathLike[str] | Recording | ArrayLike,
    events: Sequence["Event"],
    **reading: Unpack[Reading],
) -> Figure:
    """Draw a capture's spectrogram, with each event's stretch and its harmonics' tracks.

    Args:
        capture: What `find` was given.
        events: What it found.
        **reading: For a file, the options of `read`.

    Returns:
        A matplotlib figure.

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=20_000)
        >>> pps.plot_events(noise, pps.Events()).savefig("events.png")
    """
    outlines = list(map(Outline.of, events))
    rate = events[0].sample_rate if events else None
    if isinstance(capture, str | os.PathLike):
        part = select(capture, **reading)
        return events_figure(
            part.load, part.first, part.last, rate or part.sample_rate, outlines, part.path.name
        )
    first = capture.start if isinstance(capture, Recording) else 0
    y = np.asarray(capture.samples if isinstance(capture, Recording) else capture)
    return events_figure(
        lambda a, b: y[a - first : b - first], first, first + len(y), rate, outlines, None
    )
