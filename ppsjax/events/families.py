"""A chirp's harmonics, and the event that they make together."""

import math
from fractions import Fraction

import numpy as np
from scipy import fft

from ..estimators.mixture.result import Parts
from ..estimators.status import Status, first_fault
from ..models.basis import shift_matrix
from ..models.noise import GaussianNoise
from .baseband import Capture, Chirp, flattened
from .detector import Peaks
from .event import Event
from .tracks import Cluster

_HIGHEST_STRONGEST = 4  # The highest harmonic that the strongest of a family is taken to be,
_HIGHEST = 8  # and that any member is.
_RATIOS = sorted(
    {Fraction(h, own) for h in range(1, _HIGHEST + 1) for own in range(1, _HIGHEST_STRONGEST + 1)}
)
_TIMES = np.array(_RATIOS, float)

# A harmonic need stay in step with its leader only over a short stretch,
_LEAST_STRETCHES = 16
_LONGEST_STRETCH = 512
_BESIDE = 16  # and is compared there with this many frequencies about it.
_MOST_RATIO = 6.0  # For one stretch, so that a call that only crosses counts little.
_NOISE_SCORE = 1.3  # The mean of that ratio in noise,
_SCORE_MARGIN = 6.8  # and five of its deviations for one stretch.
_LEAST_SCORE = 2.0
_LEAST_CYCLES = 16  # Over its length. The multiples of a lower frequency lie on one another.
_ON_IT_BINS = 0.7
_PEAKS_SHARE = 0.25  # Of its leader's length, over which a harmonic must show.
_AGREEING_CYCLES = 3.0  # Over their common length: how far two harmonics may part,
_AGREEING_SHARE = 0.015  # plus this share of the frequency.
# A family is numbered from a lower fundamental only for a member with this share of the strongest's
# energy. A voice's faint subharmonics have less.
_RENUMBERING_SHARE = 0.02
_IN_BAND_SHARE = 0.5  # Of its leader's length, for which a harmonic must lie within the band.


def _coherent_powers(y: np.ndarray, leader: Chirp, heard: np.ndarray) -> np.ndarray:
    """For each of `_RATIOS`, the power that follows that multiple of the leader's phase where it
    is `heard`, over the leader's own; zero if noise explains it."""
    stretches = max(_LEAST_STRETCHES, len(y) // _LONGEST_STRETCH)
    size = len(y) // (stretches * _BESIDE)
    if not size:
        return np.zeros(len(_RATIOS))
    used = slice(size * stretches * _BESIDE)
    unit = np.max(np.abs(y)) + 1e-300
    y = (y[used] / unit).astype(np.complex64)
    sums = np.zeros((len(_RATIOS), stretches, _BESIDE), np.complex64)
    for own in range(1, _HIGHEST_STRONGEST + 1):
        cycles = leader.phase[used] / own
        angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
        wave = np.cos(angle) - 1j * np.sin(angle)
        turned = y
        for number in range(1, _HIGHEST + 1):
            turned = turned * wave
            if math.gcd(number, own) == 1:
                row = np.searchsorted(_TIMES, number / own)
                sums[row] = np.einsum("abc->ab", turned.reshape(stretches, _BESIDE, size))
    middles = np.linspace(0, heard.shape[1], stretches, endpoint=False).astype(int)
    sums *= heard[:, middles, None]

    power = np.abs(fft.fft(sums * np.hanning(_BESIDE + 2)[1:-1])).astype(float) ** 2
    noise = np.median(power[..., 2:-1], axis=-1) / np.log(2) + 1e-300
    score = np.minimum(power[..., 0] / noise, _MOST_RATIO).mean(axis=-1)
    needed = max(_NOISE_SCORE + _SCORE_MARGIN / np.sqrt(stretches), _LEAST_SCORE)
    excess = np.mean(power[..., 0] - noise, axis=-1)
    return (score > needed) * excess / max(excess[_TIMES == 1][0], 1e-300)


def _peak_powers(peaks: Peaks, leader: Chirp) -> np.ndarray:
    """The same from the detector's peaks, which also show a harmonic that is out of step."""
    peaks = peaks.take((peaks.sample >= leader.start) & (peaks.sample < leader.stop))
    expected = _TIMES[:, None] * leader.frequency[peaks.sample - leader.start]
    on_it = np.abs(peaks.frequency - expected) * peaks.window < _ON_IT_BINS
    covered = on_it @ (peaks.window / 2) / len(leader.phase)
    energy = on_it @ (peaks.power * peaks.window / 2)
    return (covered > _PEAKS_SHARE) * energy / leader.energy


def relatives(capture: Capture, cluster: Cluster, leader: Chirp) -> tuple[int, list[int]]:
    """Which harmonic the leader is, and the numbers of the others that show."""
    if np.min(np.abs(leader.frequency)) * len(leader.phase) < _LEAST_CYCLES:
        return 1, []
    y = np.nan_to_num(capture.load(leader.start, leader.stop), posinf=0, neginf=0)
    y = fft.ifft(flattened(y, cluster.floor, leader.frequency))[: len(y)]
    tracks = _TIMES[:, None] * leader.frequency[:: max(len(y) // 256, 1)]
    heard = (tracks >= capture.band[0]) & (tracks <= capture.band[1])
    powers = np.maximum(_coherent_powers(y, leader, heard), _peak_powers(cluster.peaks, leader))
    share = dict(zip(_RATIOS, powers * (heard.mean(axis=1) > _IN_BAND_SHARE)))

    def explained(own: int) -> int:
        return sum((r * own).denominator == 1 for r in share if share[r] > _RENUMBERING_SHARE)

    own = max(range(1, _HIGHEST_STRONGEST + 1), key=explained)  # Of equals, the lowest.
    return own, [h for h in range(1, _HIGHEST + 1) if h != own and share[Fraction(h, own)] > 0]


def agrees(chirp: Chirp, leader: Chirp, times: float) -> bool:
    """Whether a chirp that was fitted within the leader's extent is that multiple of it."""
    expected = times * leader.frequency[chirp.start - leader.start : chirp.stop - leader.start]
    tolerance = _AGREEING_CYCLES / len(expected) + _AGREEING_SHARE * np.abs(expected)
    agreeing = np.sum(np.abs(chirp.frequency - expected) < tolerance)
    return bool(agreeing > max(len(expected) / 2, _PEAKS_SHARE * len(leader.phase)))


def event_of(capture: Capture, members: dict[int, Chirp], whole: bool) -> Event:
    """The event of these chirps, by harmonic number. The first of them sets its extent."""
    own, leader = next(iter(members.items()))
    start, stop = leader.start, leader.stop
    numbers = sorted(members, key=lambda number: -members[number].energy)
    chirps = [members[number] for number in numbers]
    y = capture.load(start, stop)

    def by_sample(name: str, elsewhere: float) -> np.ndarray:
        rows = np.full((len(chirps), stop - start), elsewhere)
        for row, chirp in zip(rows, chirps):
            row[chirp.start - start : chirp.stop - start] = getattr(chirp, name)
        return rows

    def covariance(chirp: Chirp) -> np.ndarray:
        shift = shift_matrix(len(chirp.covariance) - 1, start - chirp.start)
        return shift @ chirp.covariance @ shift.T + (np.nan if chirp.order < 0 else 0)

    envelope = by_sample("envelope", 0.0)
    waveform = envelope * np.exp(2j * np.pi * by_sample("phase", 0.0))
    waveform = waveform if np.iscomplexobj(y) else waveform.real.copy()
    fields = {
        "present": np.ones(len(chirps), bool),
        "waveform": waveform,
        "envelope": envelope,
        "frequency": by_sample("frequency", np.nan),
        "frequency_std": by_sample("frequency_std", np.nan),
        "order": np.array([chirp.order for chirp in chirps]),
        "coeffs": np.array([chirp.coeffs(start) for chirp in chirps]),
        "covariance": np.array([covariance(chirp) for chirp in chirps]),
        "family": np.zeros(len(chirps), int),
        "harmonic": np.array(numbers),
        "extent": np.array([(chirp.start, chirp.stop) for chirp in chirps]) - start,
        "residual": y - waveform.sum(0),
        "offset": np.zeros((), y.dtype),
        "noise": GaussianNoise(leader.noise),
        "complete": np.True_,
        "status": Status(first_fault()),
    }
    strongest = chirps[0]
    return Event(
        file=None,
        start=start,
        stop=stop,
        sample_rate=capture.rate,
        frequency_hz=leader.frequency / own * capture.rate,
        snr_db=float(10 * np.log10(np.mean(strongest.envelope**2) / strongest.noise)),
        harmonics=len(chirps),
        order=leader.order,
        ok=whole,
        parts=Parts(**fields),
    )
