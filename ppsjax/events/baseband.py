"""One chirp of a capture, fitted by the mixture model at a low sample rate.

The samples are turned back by a rough phase, the guide, and only the narrow band that then holds
the chirp is kept. So an event of any length and any frequency becomes a short complex record in
nearly white noise, and two compiled programs serve them all.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import fft

from ..engines.curves import SMOOTH, Stretch
from ..engines.lattice import MAX_ORDER
from ..estimators.mixture.decompose import decompose_near
from ..estimators.mixture.proposals import Seed
from ..estimators.mixture.result import Parts
from .chirp import Chirp, Track
from .detector import sound_samples
from .ridges import least_squares

Load = Callable[[int, int], np.ndarray]  # The samples [start, stop) of a capture.

_RECORDS = (512, 4096)  # Samples at the low rate. Each is compiled when it is first needed.
_MOST_STEP = 128  # A window that would need a lower rate than this gets the long record.
_USABLE_BAND = 0.2  # Of the low rate: how far the track may be from its guide.
_PLAIN_NOISE = 2.0  # Times the noise along the track. Anything louder is turned down to that.
_HUM_EXCESS = 4.0  # A hum is narrower than a bin, and so stands higher than the floor shows.
_CLEAR = 25.0  # A log-likelihood ratio. The best linear chirp in 512 samples of noise has about 14.
_SHORTEST = 16  # Samples.
_RINGS = 6  # Samples at the low rate, beside an edge; and a little more for a longer pulse.
_SHARP = 0.7  # Of its usual amplitude, that a pulse has so near to an edge that rings.
_LOUD = 10.0  # Times the noise. The ringing of a weaker pulse is lost in it.
_NEAR_TRACK = 1 / 64  # Cycles per sample: how far from its track most of the fit must lie.


class Capture(NamedTuple):
    """A continuous range of samples, and how to fit them."""

    load: Load
    samples: range
    rate: float
    order: int | None
    floor: np.ndarray  # The noise's spectrum, in the bins of an FFT.
    offset: complex

    def noise_at(self, frequency: np.ndarray) -> np.ndarray:
        size = len(self.floor)
        return np.interp(frequency * size % size, np.arange(size), self.floor)

    def gain(self, frequency: np.ndarray, track: Track) -> np.ndarray:
        """At each `frequency`, what brings rumble and hum down to the noise along a track."""
        usual = np.median(self.noise_at(track.frequency[::_SHORTEST]))
        excess = np.maximum(self.noise_at(frequency) / (_PLAIN_NOISE * usual), 1)
        return 1 / np.sqrt(excess * np.minimum(excess, _HUM_EXCESS))


def _guide(wanted: np.ndarray, step: int, order: int | None) -> tuple[np.ndarray, int]:
    """The plainest frequency law that keeps the `wanted` one within the band, and its phase's
    degree. The user's order stands, even if it is too low."""
    n = np.arange(len(wanted))
    some = n[:: max(len(n) // 128, 1)]
    if order == 0:
        return 0 * wanted, 0
    for degree in range(1, (order or MAX_ORDER) + 1):
        law = least_squares(some, wanted[some], degree - 1)
        if degree == order or np.max(np.abs(law(some) - wanted[some])) < _USABLE_BAND / step:
            return law(n), degree
    return wanted, SMOOTH


def phase_from(frequency: np.ndarray) -> np.ndarray:
    """The integral. Its correction to the trapezium rule keeps a polynomial's degree."""
    return np.cumsum(frequency) - frequency / 2 - np.gradient(frequency, edge_order=2) / 12


def _filtered(capture: Capture, y: np.ndarray, track: Track) -> np.ndarray:
    """`y` without loud noise elsewhere in the band, or a real chirp's mirror image."""
    spectrum = fft.fft(y, fft.next_fast_len(len(y)))
    frequencies = fft.fftfreq(len(spectrum))
    spectrum *= capture.gain(frequencies, track)
    if not np.iscomplexobj(y):
        margin = 0.5 / math.sqrt(len(y))
        low, high = max(track.frequency.min() - margin, 0), track.frequency.max() + margin
        spectrum *= 2 * ~((-frequencies > low) & (-frequencies < high))
    return fft.ifft(spectrum)[: len(y)]


def _lowered(y: np.ndarray, phase: np.ndarray, step: int) -> np.ndarray:
    """Every `step`th sample of the band about `phase`. White noise stays white."""
    kept = fft.next_fast_len(len(y) // step + 16)
    spectrum = fft.fft(y * np.exp(-2j * np.pi * phase), kept * step)
    low = fft.ifft(np.concatenate([spectrum[: (kept + 1) // 2], spectrum[-(kept // 2) :]]))
    return low[: -(-len(y) // step)] / step


def _clear_of_edges(fit: Callable[[np.ndarray], Parts], record: np.ndarray) -> Parts:
    """The `fit` of the record. A sharp edge rings once the rate is lowered, and a loud pulse's law
    would bend to follow that. So such a pulse takes its law from the samples clear of its edges."""
    whole = fit(record)
    (start, stop), envelope = whole.extent[0], whole.envelope[0]
    reach = _RINGS + (stop - start) // 32
    if stop - start < 4 * reach or np.median(envelope[start:stop]) ** 2 < _LOUD * whole.noise.power:
        return whole
    is_sharp = envelope[[start + reach, stop - reach]] > _SHARP * np.median(envelope[start:stop])
    if not is_sharp.all() or 0 <= whole.order[0] <= 2:
        return whole

    n = np.arange(len(record))
    inner = fit(np.where((n >= start + reach) & (n < stop - reach), record, np.nan))
    if inner.order[0] < 0 or np.diff(inner.extent[0]) < 0.9 * (stop - start - 2 * reach):
        return whole
    powers: Any = np.vander(n.astype(float), inner.coeffs.shape[-1], increasing=True)
    slopes = np.roll(powers, 1, axis=1) * np.arange(powers.shape[1])
    frequency = slopes @ inner.coeffs[0]
    variance = np.einsum("ni,ij,nj->n", slopes, inner.covariance[0], slopes)
    return dataclasses.replace(
        inner,
        extent=whole.extent,
        envelope=whole.envelope,
        waveform=whole.envelope * np.exp(2j * np.pi * powers @ inner.coeffs[0])[None],
        frequency=(frequency - np.rint(frequency))[None],
        frequency_std=np.sqrt(np.abs(variance))[None],
    )


def fit_along(capture: Capture, track: Track, window: range, most: int = SMOOTH) -> Chirp | None:
    """The chirp on this track, from the samples of the `window`, with a phase of at `most` that
    degree; None if there is only noise."""
    y = sound_samples(capture.load(window.start, window.stop))
    real, present = not np.iscomplexobj(y), np.isfinite(y)
    size = _RECORDS[len(y) > _MOST_STEP * _RECORDS[0]]
    step = max(math.ceil(len(y) / size), 1 + real)  # A real signal fills only half of the band.
    wanted = track.over(window)
    guide, degree = _guide(wanted, step, capture.order)
    turn = phase_from(guide)
    low = _lowered(_filtered(capture, np.nan_to_num(y - capture.offset), track), turn, step)
    low[~present[::step]] = np.nan

    spare = (0, size - len(low))
    rest = np.pad((wanted - guide)[::step] * step, spare, mode="edge")
    inside = np.clip((np.array([track.start, track.stop]) - window.start) / step, 0, len(low))
    width = np.maximum(track.trusted / step, 4.0)
    guess = Seed(phase_from(rest), Stretch(*inside), width)  # type: ignore[arg-type]
    least = min(degree, MAX_ORDER)
    degrees = np.array([least, max(degree, most)] if capture.order is None else [capture.order] * 2)
    record = np.pad(low, spare, constant_values=np.nan)
    parts = _clear_of_edges(
        lambda y: jax.device_get(decompose_near(y, guess, degrees, capture.order)), record
    )

    # A burst has no frequency, and so is on no track.
    held = slice(*parts.extent[0])
    on_track = np.abs(parts.frequency[0] - rest)[held] < _NEAR_TRACK * step
    power = parts.envelope[0, held] ** 2
    left = np.nansum(np.abs(parts.residual[held]) ** 2) / max(len(power), 1)
    if len(power) < 2 or not power @ on_track > max(_CLEAR * left, power.sum() / 2):
        return None
    chirp = Chirp.raised(parts, step, guide, turn)
    chirp = chirp._replace(
        start=window.start + chirp.start,
        envelope=chirp.envelope / capture.gain(chirp.frequency, track),
        order=chirp.order if degree < SMOOTH else -1,
        # The fit's noise holds other calls and edges' ringing; the floor may hold this call.
        noise=min(chirp.noise / (1 + 3 * real), np.median(capture.noise_at(chirp.frequency))),
    )
    # A law that is continued through the noise may leave the band. One that sweeps the whole band
    # again and again is a single chirp to the samples, but a train of sweeps to its user.
    in_band = (chirp.frequency >= (0 if real else -0.5)) & (chirp.frequency <= 0.5)
    valid = chirp.start + np.flatnonzero(in_band)
    return chirp.cut(range(valid[0], valid[-1] + 1)) if len(valid) > _SHORTEST else None
