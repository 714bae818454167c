"""The spectrogram on which fits, parts and events are drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from ..engines.spectrogram import Frames

_COLUMNS = 1200
_SAMPLES_AT_A_TIME = 2**21
_DEPTH_DB = 50


def _prefix(size: float, unit: str) -> tuple[str, float]:
    """The SI unit that suits a quantity of this size, and the factor to it."""
    power = int(np.clip(np.log10(size) // 3, -3, 3))
    return ("n", "µ", "m", "", "k", "M", "G")[power + 3] + unit, 1000.0**-power


@dataclass(frozen=True)
class Scales:
    """From samples and cycles per sample to what the axes show."""

    time: float
    time_label: str
    frequency: float
    frequency_label: str

    @staticmethod
    def of(length: int, sample_rate: float | None, top: float = 0.5) -> "Scales":
        if not sample_rate:
            return Scales(1.0, "time (samples)", 1.0, "frequency (cycles per sample)")
        seconds, per_second = _prefix(length / sample_rate, "s")
        hertz, per_hertz = _prefix(sample_rate * top, "Hz")
        return Scales(
            per_second / sample_rate,
            f"time ({seconds})",
            per_hertz * sample_rate,
            f"frequency ({hertz})",
        )


def window_for(tracks: np.ndarray, length: int) -> int:
    """The window that shows frequency tracks of this steepness most sharply."""
    slopes = np.abs(np.diff(tracks, axis=-1))
    slopes = slopes[np.isfinite(slopes)]
    slope = np.median(slopes) if len(slopes) else 4 / length
    return int(np.clip(1.2 / np.sqrt(slope + 1e-30), 16, max(16, min(length // 4, 2048))))


@dataclass(frozen=True)
class Spectrogram:
    """Power by frequency and time. A long record keeps the greatest of many frames in each
    column."""

    centres: np.ndarray  # Samples.
    frequencies: np.ndarray  # Cycles per sample.
    power: np.ndarray

    @staticmethod
    def of(
        load: Callable[[int, int], np.ndarray],
        start: int,
        stop: int,
        width: int,
        band: tuple[float, float] = (-0.5, 0.5),
    ) -> "Spectrogram":
        """From samples [start, stop), which are loaded a part at a time."""
        hop = int(np.clip((stop - start) // _COLUMNS, max(width // 32, 1), width // 2))
        overlap = round(width / hop)
        width = hop * overlap
        frames = -(-(stop - start) // hop)
        pooled = max(1, frames // _COLUMNS)
        size = max(256, 2 * width)
        frequencies = np.fft.fftshift(np.fft.fftfreq(size))
        least = band[0] if np.iscomplexobj(load(start, start + 1)) else max(band[0], 0)
        shown = (frequencies >= least) & (frequencies <= band[1])
        power = np.zeros((-(-frames // pooled), shown.sum()))
        at_a_time = max(_SAMPLES_AT_A_TIME // size, 1)
        for first in range(0, frames, at_a_time):
            count = min(at_a_time, frames - first)
            low = start + first * hop - width
            high = low + count * hop + 2 * width
            part = np.nan_to_num(load(max(low, start), min(high, stop)), posinf=0, neginf=0)
            part = np.pad(part, (max(start - low, 0), max(high - stop, 0)))
            unit = float(np.max(np.abs(part))) or 1.0  # The transform is in single precision.
            spectra = Frames.of(part / unit, np.isfinite(part), width, overlap).power(size)
            spectra = unit * np.sqrt(np.fft.fftshift(spectra[overlap:][:count], 1), dtype=float)
            np.maximum.at(power, (first + np.arange(count)) // pooled, spectra[:, shown])
        centres = start + hop * (pooled * np.arange(len(power)) + (pooled - 1) / 2)
        return Spectrogram(centres, frequencies[shown], (power.T / (power.max() or 1)) ** 2)

    @staticmethod
    def of_samples(y: np.ndarray, width: int) -> "Spectrogram":
        return Spectrogram.of(lambda start, stop: y[start:stop], 0, len(y), width)

    def draw(self, ax: Axes, scales: Scales, floor_db: float | None = None) -> float:
        """In grey, down to the noise or to `floor_db`, which is returned."""
        decibels = 10 * np.log10(self.power + 1e-20)
        if floor_db is None:
            floor_db = float(np.clip(np.median(decibels), -_DEPTH_DB, -12))
        times, frequencies = self.centres * scales.time, self.frequencies * scales.frequency
        ax.pcolormesh(
            times, frequencies, decibels, vmin=floor_db, vmax=0, cmap="Greys", rasterized=True
        )
        ax.set_ylabel(scales.frequency_label)
        return floor_db


def draw_track(
    ax: Axes,
    n: np.ndarray,
    frequency: np.ndarray,
    scales: Scales,
    colour: str,
    label: str | None = None,
) -> None:
    """A frequency in cycles per sample, broken where it wraps round the band."""
    step = max(1, len(n) // 2000)
    shown = frequency[::step].copy()
    shown[1:][np.abs(np.diff(shown)) > 0.5] = np.nan
    ax.plot(
        n[::step] * scales.time, shown * scales.frequency, color=colour, linewidth=1.2, label=label
    )


def zoom(ax: Axes, tracks: np.ndarray, width: int, scales: Scales) -> None:
    """Show only the band that the tracks occupy, with room for the window's main lobe."""
    if np.isfinite(tracks).any():
        low, high = np.nanmin(tracks), np.nanmax(tracks)
        room = max(0.25 * (high - low), 5 / width)
        bottom, top = ax.get_ylim()
        ax.set_ylim(
            max(bottom, (low - room) * scales.frequency), min(top, (high + room) * scales.frequency)
        )
