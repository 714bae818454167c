"""One chirp of a capture, fitted at a low sample rate.

The samples are turned back by a rough phase, the guide, and only the narrow band that then holds
the chirp is kept. So an event of any length and any frequency becomes a short complex record in
nearly white noise, and two compiled programs serve them all.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import Legendre, polynomial
from scipy import fft, interpolate

from ..engines.curves import Stretch
from ..engines.lattice import MAX_ORDER
from ..estimators.mixture.decompose import decompose_near
from ..estimators.mixture.proposals import Seed
from ..estimators.mixture.result import Parts
from ..estimators.status import Status
from ..models.basis import shift_matrix

SHORT_RECORD = 512  # Samples at the low rate. Each length is compiled when it is first needed.
LONG_RECORD = 4096
_MOST_STEP = 32  # A window that would need a lower rate than this gets the long record.
_LEAST_REAL_STEP = 2  # A real signal fills only half of the band.
_USABLE_BAND = 0.2  # Of the low rate: how far the track may be from its guide.
_PLAIN_NOISE = 2.0  # Times the noise along the track. Anything louder is turned down to that.
_HUM_EXCESS = 4.0
_CLEAR = 25.0  # A log-likelihood ratio. The best linear chirp in 512 samples of noise has about 14.
_SHORTEST = 16  # Samples.
_LONGEST_TRUSTED = 512  # Samples over which a voice's harmonics stay in step.
_LEAST_TRUSTED = 4.0  # Samples at the low rate.
_NEAR_COURSE = 1 / 64  # Cycles per sample: how far from its course most of the fit must lie.


@dataclass(frozen=True)
class Capture:
    """A continuous range of samples, and how to fit them."""

    load: Callable[[int, int], np.ndarray]
    start: int
    stop: int
    rate: float
    band: tuple[float, float]  # In cycles per sample.
    order: int | None


class Course(NamedTuple):
    """A rough chirp."""

    start: int  # Its first sample in the capture.
    frequency: np.ndarray  # In cycles per sample, at each of its samples.
    trusted: float  # The samples over which its phase stays in step with the signal's.

    @property
    def stop(self) -> int:
        return self.start + len(self.frequency)

    def over(self, start: int, stop: int) -> np.ndarray:
        """Its frequency at samples [start, stop), continued along its tangents."""
        f, reach = self.frequency, max(len(self.frequency) // 8, 1)
        n = np.arange(start - self.start, stop - self.start)
        inside = np.clip(n, 0, len(f) - 1)
        slope = np.where(n < 0, f[reach] - f[0], f[-1] - f[-1 - reach]) / reach
        return f[inside] + slope * (n - inside)


class Chirp(NamedTuple):
    """A fitted chirp at the capture's rate, over its own extent."""

    start: int
    phase: np.ndarray  # In cycles.
    envelope: np.ndarray
    frequency: np.ndarray
    frequency_std: np.ndarray
    order: int
    covariance: np.ndarray  # Of its coefficients about `start`.
    noise: float  # The power of white noise at the level of that beside it.

    @property
    def stop(self) -> int:
        return self.start + len(self.phase)

    @property
    def energy(self) -> float:
        return float(np.sum(self.envelope**2))

    @property
    def duration(self) -> float:
        """The samples that its energy is spread over. A click has few, whatever its extent."""
        return self.energy**2 / float(np.sum(self.envelope**4))

    def cut(self, start: int, stop: int) -> "Chirp":
        """Its part within samples [start, stop) of the capture."""
        first = max(start - self.start, 0)
        rows = (self.phase, self.envelope, self.frequency, self.frequency_std)
        phase, envelope, frequency, std = (row[first : stop - self.start] for row in rows)
        shift = shift_matrix(len(self.covariance) - 1, first)
        covariance = shift @ self.covariance @ shift.T
        return Chirp(
            self.start + first, phase, envelope, frequency, std, self.order, covariance, self.noise
        )

    def course(self, times: float = 1.0) -> Course:
        """Its own track, or a multiple of it."""
        return Course(
            self.start, times * self.frequency, min(len(self.phase) / 8, _LONGEST_TRUSTED)
        )

    def coeffs(self, origin: int) -> np.ndarray:
        """Of its phase about sample `origin`; NaN if that is no polynomial."""
        coeffs = np.full(len(self.covariance), np.nan if self.order < 0 else 0.0)
        if self.order >= 0:
            at = np.linspace(0, len(self.phase) - 1, 64).astype(int)
            half = len(self.phase) / 2
            central = polynomial.polyfit(at / half - 1, self.phase[at], self.order)
            central /= half ** np.arange(self.order + 1)
            coeffs[: self.order + 1] = (
                shift_matrix(self.order, origin - self.start - half) @ central
            )
            coeffs[:2] -= np.rint(coeffs[:2])
        return coeffs


def _guide(course: Course, start: int, stop: int, step: int, most: int) -> tuple[np.ndarray, int]:
    """The plainest frequency law that keeps the course within the band, and its phase's degree.
    Where no polynomial up to the degree `most` does, it is the course itself."""
    n = np.arange(start, stop)
    wanted = course.over(start, stop)
    at = np.linspace(0, len(n) - 1, 128).astype(int)
    for degree in range(1, most + 1):
        law = Legendre.fit(n[at], wanted[at], degree - 1)
        if np.max(np.abs(law(n[at]) - wanted[at])) < _USABLE_BAND / step:
            return law(n), degree
    return wanted, most + 1


def _phase_of(frequency: np.ndarray) -> np.ndarray:
    """The integral. Its correction to the trapezium rule keeps a polynomial's degree."""
    return np.cumsum(frequency) - frequency / 2 - np.gradient(frequency, edge_order=2) / 12


def _floor_at(floor: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    place = frequency * len(floor)
    below = np.floor(place).astype(int)
    left, right = floor.take(below, mode="wrap"), floor.take(below + 1, mode="wrap")
    return left + (right - left) * (place - below)


def _along(floor: np.ndarray, track: np.ndarray) -> float:
    """The typical noise at the frequencies of a track."""
    return float(np.median(_floor_at(floor, track[:: max(len(track) // 64, 1)])))


def _gain(floor: np.ndarray, frequency: np.ndarray, track: np.ndarray) -> np.ndarray:
    """At each `frequency`, what brings rumble and hum down to the noise along a track."""

    excess = np.maximum(_floor_at(floor, frequency) / (_PLAIN_NOISE * _along(floor, track)), 1)
    # A hum is narrower than a bin, and so stands higher than the floor shows.
    return 1 / np.sqrt(excess * np.minimum(excess, _HUM_EXCESS))


def flattened(y: np.ndarray, floor: np.ndarray, track: np.ndarray) -> np.ndarray:
    """The spectrum of `y`, without its offset and with no noise much louder than along a track."""
    spectrum = fft.fft(y - np.mean(y), fft.next_fast_len(len(y)))
    return spectrum * _gain(floor, fft.fftfreq(len(spectrum)), track)


def _lowered(y: np.ndarray, phase: np.ndarray, step: int) -> np.ndarray:
    """Every `step`th sample of the band about `phase`. White noise stays white."""
    kept = fft.next_fast_len(len(y) // step + 16)
    spectrum = fft.fft(y * np.exp(-2j * np.pi * phase), kept * step)
    low = fft.ifft(np.concatenate([spectrum[: (kept + 1) // 2], spectrum[-(kept // 2) :]]))
    return low[: -(-len(y) // step)] / step


def fit_along(
    capture: Capture, floor: np.ndarray, course: Course, start: int, stop: int
) -> Chirp | None:
    """The chirp on this course, from samples [start, stop); None if there is only noise."""
    y = capture.load(start, stop)
    real = not np.iscomplexobj(y)
    present = np.isfinite(y)
    y = np.where(present, y, 0)
    size = SHORT_RECORD if len(y) <= _MOST_STEP * SHORT_RECORD else LONG_RECORD
    step = max(math.ceil(len(y) / size), _LEAST_REAL_STEP if real else 1)
    most = MAX_ORDER if capture.order is None else capture.order
    guide, degree = _guide(course, start, stop, step, most)
    if capture.order is not None and degree > most:  # The user's order stands, even if it is low.
        guide, degree = _straightest(guide, most), most
    turn = _phase_of(guide)

    spectrum = flattened(y, floor, course.frequency)
    if real:  # The chirp's mirror image would be a second one.
        spectrum *= 2 * _without_image(fft.fftfreq(len(spectrum)), course, len(y))
    low = _lowered(fft.ifft(spectrum)[: len(y)], turn, step)
    low[~present[::step]] = np.nan

    rest = (course.over(start, stop) - guide)[::step] * step
    rest = np.pad(rest, (0, size - len(rest)), mode="edge")
    inside = np.clip((np.array([course.start, course.stop]) - start) // step, 0, len(low))
    width = max(course.trusted / step, _LEAST_TRUSTED)
    guess = Seed(
        *jax.device_put((_phase_of(rest), Stretch(*inside.astype(float)), np.float64(width)))
    )
    record = np.pad(low, (0, size - len(low)), constant_values=np.nan)
    parts = jax.device_get(
        decompose_near(record, guess, np.asarray(min(degree, MAX_ORDER)), capture.order)
    )

    power = np.asarray(parts.envelope[:, slice(*inside)]) ** 2
    on_course = np.abs(parts.frequency - rest)[:, slice(*inside)] < _NEAR_COURSE * step
    energies = np.sum(power * on_course, axis=1)
    energies *= energies > power.sum(axis=1) / 2
    if not energies.max() > 0:
        return None
    which = int(np.argmax(energies))
    if not _stands_clear(parts, which):
        return None
    if parts.status.code == Status.UNRESOLVED:  # Its echo or its ringing took a share of it.
        parts = dataclasses.replace(parts, envelope=np.abs(parts.waveform.sum(0)) * [[1], [1]])
    chirp = _raised(parts, which, step, guide, turn)
    chirp = chirp._replace(
        start=start + chirp.start,
        envelope=chirp.envelope / _gain(floor, chirp.frequency, course.frequency),
        order=chirp.order if degree <= most else -1,
        # The fit's noise holds other calls and edges' ringing; the floor may hold this call.
        noise=min(chirp.noise / (4 if real else 1), _along(floor, chirp.frequency)),
    )
    # A law that is continued through the noise may leave the band. One that sweeps the whole band
    # again and again is a single chirp to the samples, but a train of sweeps to its user.
    in_band = (chirp.frequency >= (0 if real else -0.5)) & (chirp.frequency <= 0.5)
    valid = chirp.start + np.flatnonzero(in_band)
    return chirp.cut(int(valid[0]), int(valid[-1]) + 1) if len(valid) > _SHORTEST else None


def _stands_clear(parts: Parts, which: int) -> bool:
    """Whether a component is more than the noise within its own extent. The fit takes the noise to
    be steady, so it may take a part of a burst for a chirp."""
    held = slice(*parts.extent[which])
    left = np.nan_to_num(np.abs(parts.residual[held]) ** 2)
    return bool(np.sum(np.asarray(parts.envelope[which, held]) ** 2) > _CLEAR * left.mean())


def _straightest(frequency: np.ndarray, order: int) -> np.ndarray:
    n = np.arange(len(frequency))
    return Legendre.fit(n, frequency, order - 1)(n) if order else 0 * frequency


def _without_image(frequencies: np.ndarray, course: Course, length: int) -> np.ndarray:
    """Zero at the negatives of the frequencies that the course passes, and one elsewhere."""
    margin = 0.5 / math.sqrt(length)
    passed = (-frequencies > course.frequency.min() - margin) & (frequencies < 0)
    return ~(passed & (-frequencies < course.frequency.max() + margin))


def _raised(parts: Parts, which: int, step: int, guide: np.ndarray, turn: np.ndarray) -> Chirp:
    """One component at the full rate, with the guide's phase given back."""
    first, last = parts.extent[which]
    held = np.arange(first, last)
    start = max(first * step - step // 2, 0)
    stop = min(last * step - step // 2, len(guide)) if last * step < len(guide) else len(guide)
    place = np.arange(start, stop) / step

    def linear(values: np.ndarray) -> np.ndarray:
        return np.interp(place, held, values[which, held])

    # The law goes on where the envelope is zero, so the phase is its frequency's integral.
    frequency = np.unwrap(parts.frequency[which, held], period=1)
    frequency -= np.rint(np.median(frequency - parts.frequency[which, held]))
    law = interpolate.CubicSpline(held, frequency)
    rough = law.antiderivative()
    offset = np.angle(parts.waveform[which, held] @ np.exp(-2j * np.pi * rough(held)))

    terms = parts.covariance.shape[-1]
    convert = shift_matrix(terms - 1, int(start)) / float(step) ** np.arange(terms)
    return Chirp(
        start=int(start),
        phase=turn[start:stop] + rough(place) + offset / (2 * np.pi),
        envelope=linear(np.asarray(parts.envelope)),
        frequency=guide[start:stop] + law(place) / step,
        frequency_std=linear(np.asarray(parts.frequency_std)) / step,
        order=int(parts.order[which]),
        covariance=convert @ parts.covariance[which] @ convert.T,
        noise=float(parts.noise.power) * step,
    )
