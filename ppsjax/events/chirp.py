"""A chirp at the capture's own rate: as a ridge gives it, and as it was fitted."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import interpolate, ndimage

from ..estimators.mixture.result import Parts
from ..models.basis import shift_matrix
from .ridges import Peaks

_MOST_DEGREE = 5
_MANY_PEAKS = 64  # So many, smoothed, show more than a polynomial would.
_LONGEST_TRUSTED = 512  # Samples over which a voice's harmonics stay in step.


class Track(NamedTuple):
    """A rough chirp."""

    start: int  # Its first sample in the capture.
    frequency: np.ndarray  # In cycles per sample, at each of its samples.
    trusted: float  # The samples over which its phase stays in step with the signal's.

    @staticmethod
    def of(ridge: Peaks, window: int) -> "Track":
        """The plainest smooth curve through a ridge, most of which has this window."""
        n = np.arange(ridge.sample[0], max(ridge.sample[-1], ridge.sample[0] + window // 2))
        for degree in range(1, _MOST_DEGREE + 1) if len(ridge.sample) < _MANY_PEAKS else ():
            if ridge.follow_a_law(degree, bend=0):
                return Track(int(n[0]), ridge.law(degree)(n), window)
        frames = n[:: window // 8]
        width = max(4, len(frames) // 200)
        rough = ndimage.median_filter(ridge.frequency_at(frames), 2 * width + 1, mode="nearest")
        # The ends keep their slopes.
        rough = np.pad(rough, 4 * width, "reflect", reflect_type="odd")
        smooth = ndimage.gaussian_filter1d(rough, width)[4 * width : -4 * width]
        return Track(int(n[0]), np.interp(n, frames, smooth), window / 2)

    @property
    def stop(self) -> int:
        return self.start + len(self.frequency)

    def over(self, samples: range) -> np.ndarray:
        """Its frequency at these samples, continued along its tangents."""
        f, reach = self.frequency, max(len(self.frequency) // 8, 1)
        n = np.arange(samples.start, samples.stop) - self.start
        inside = np.clip(n, 0, len(f) - 1)
        slope = np.where(n < 0, f[reach] - f[0], f[-1] - f[-1 - reach]) / reach
        return f[inside] + slope * (n - inside)


class Chirp(NamedTuple):
    """A fitted chirp, over its own extent."""

    start: int
    phase: np.ndarray  # In cycles.
    envelope: np.ndarray
    frequency: np.ndarray
    frequency_std: np.ndarray
    order: int
    covariance: np.ndarray  # Of its coefficients about `start`.
    noise: float  # The power of white noise at the level of that beside it.

    @staticmethod
    def raised(parts: Parts, step: int, guide: np.ndarray, turn: np.ndarray) -> "Chirp":
        """From a fit of every `step`th sample, with the guide's frequency and phase given back."""
        first, last = parts.extent[0]
        held = np.arange(first, last)
        start = max(first * step - step // 2, 0)
        stop = last * step - step // 2 if last * step < len(guide) else len(guide)
        place = np.arange(start, stop) / step

        # The law goes on where the envelope is zero, so the phase is its frequency's integral.
        frequency = np.unwrap(parts.frequency[0, held], period=1)
        frequency -= np.rint(np.median(frequency - parts.frequency[0, held]))
        law = interpolate.CubicSpline(held, frequency)
        rough = law.antiderivative()
        offset = np.angle(parts.waveform[0, held] @ np.exp(-2j * np.pi * rough(held)))

        terms = parts.covariance.shape[-1]
        convert = shift_matrix(terms - 1, int(start)) / float(step) ** np.arange(terms)
        return Chirp(
            start=int(start),
            phase=turn[start:stop] + rough(place) + offset / (2 * np.pi),
            envelope=np.interp(place, held, parts.envelope[0, held]),
            frequency=guide[start:stop] + law(place) / step,
            frequency_std=np.interp(place, held, parts.frequency_std[0, held]) / step,
            order=int(parts.order[0]),
            covariance=convert @ parts.covariance[0] @ convert.T,
            noise=float(parts.noise.power) * step,
        )

    @property
    def samples(self) -> range:
        return range(self.start, self.start + len(self.phase))

    @property
    def energy(self) -> float:
        return float(np.sum(self.envelope**2))

    def covariance_about(self, origin: int) -> np.ndarray:
        """Of its coefficients about that sample; NaN if its phase is no polynomial."""
        shift = shift_matrix(len(self.covariance) - 1, origin - self.start)
        return shift @ self.covariance @ shift.T + (np.nan if self.order < 0 else 0)

    def coeffs_about(self, origin: int) -> np.ndarray:
        coeffs = np.full(len(self.covariance), np.nan if self.order < 0 else 0.0)
        if self.order >= 0:
            at = np.linspace(0, len(self.phase) - 1, 64).astype(int)
            half, terms = len(self.phase) / 2, np.arange(self.order + 1)
            central = polynomial.polyfit(at / half - 1, self.phase[at], self.order) / half**terms
            coeffs[terms] = shift_matrix(self.order, origin - self.start - half) @ central
            coeffs[:2] -= np.rint(coeffs[:2])
        return coeffs

    def cut(self, samples: range) -> "Chirp":
        """Its part within these samples of the capture."""
        start = max(samples.start, self.start)
        kept = slice(start - self.start, max(samples.stop - self.start, 0))
        phase, envelope, frequency, std = (row[kept] for row in self[1:5])
        covariance = self.covariance_about(start)
        return Chirp(
            int(start), phase, envelope, frequency, std, self.order, covariance, self.noise
        )

    def track(self, times: float = 1.0) -> Track:
        """Its own track, or a multiple of it."""
        return Track(self.start, times * self.frequency, min(len(self.phase) / 8, _LONGEST_TRUSTED))
