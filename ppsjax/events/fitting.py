"""From a call to its event: the fit of its strongest ridge, of its harmonics, and the verdict."""

import numpy as np

from ..engines.curves import SMOOTH
from ..estimators.mixture.harmonics import HIGHEST, HIGHEST_LEADER, MISTUNING
from ..estimators.mixture.result import Parts
from ..estimators.status import Status
from ..estimators.verdict.findings import Findings
from ..models.noise import GaussianNoise
from .baseband import Capture, fit_along
from .calls import Call
from .chirp import Chirp, Track
from .direct_path import direct_path
from .event import Event
from .kinship import multiple_of
from .ridges import Peaks

_SHORTEST = 64  # Samples. Anything shorter is a click.
_WEAK = 30.0  # Times the floor. A ridge of such peaks may show only a part of its chirp.
_ROOM = 0.15  # Of a ridge's length, on each side, for the feet of a taper.
_WHOLE = 0.7  # Of the call's length, and of its ridge's energy, that an `ok` fit accounts for.
_TRAIN_DEGREE = 3  # A freer law could bend round into the next sweep of a train.
_SURE = 21.0  # The score from which a call is listed though no polynomial fits it.
_RINGING = 2**15  # Samples. A longer sweep sounds along with its own reverberation.
# A family is numbered from a lower fundamental only for a member with this share of the strongest's
# energy. A voice's faint subharmonics have less.
_RENUMBERING_SHARE = 0.02


def _leading_chirp(capture: Capture, call: Call, track: Track) -> Chirp | None:
    """The fit along the leader, with room for what the detector missed."""
    is_weak = np.median(call.leader.ratio) < _WEAK
    room = int(len(track.frequency) * (1 if is_weak else _ROOM)) + call.leader.window[0]
    start = max(track.start - room, call.room.start, capture.samples.start)
    stop = min(track.stop + room, call.room.stop, capture.samples.stop)
    most = _TRAIN_DEGREE if call.is_in_a_train else SMOOTH
    chirp = (
        fit_along(capture, track, range(start, stop), most) if stop - start > _SHORTEST else None
    )
    if chirp is not None and (chirp.order < 0 or not is_weak):
        # Any law can go on where its envelope is zero, and a free one can follow noise.
        n, window = np.array(chirp.samples), call.leader.window[0]
        is_near = np.abs(chirp.frequency - track.over(chirp.samples)) * window < 1
        feet = len(track.frequency) // 20 + window // (4 if chirp.order < 0 else 2)
        n = n[(is_near | (chirp.order >= 0)) & (n > track.start - feet) & (n < track.stop + feet)]
        chirp = chirp.cut(range(n[0], n[-1] + 1)) if len(n) else None
    return chirp if chirp is not None and len(chirp.phase) > _SHORTEST else None


def _harmonic_numbers(call: Call) -> tuple[int, list[int]]:
    """Which harmonic the leader is, and the numbers of the others that have ridges."""
    ratios = np.array([multiple_of(ridge, call.leader) for ridge in call.ridges], float)
    shares = np.array([ridge.energy for ridge in call.ridges]) / call.leader.energy

    def family(own: int, least_share: float) -> set[int]:
        numbers = np.rint(own * ratios)
        fits = (np.abs(own * ratios - numbers) < MISTUNING * numbers) & (shares > least_share)
        return {own, *numbers[fits & (numbers <= HIGHEST)].astype(int).tolist()}

    def members(own: int) -> int:
        """Two ridges alone do not prove a fundamental that is not heard."""
        numbers = family(own, _RENUMBERING_SHARE)
        return len(numbers) if 1 in numbers or len(numbers) > 2 else 0

    own = max(range(1, HIGHEST_LEADER + 1), key=members)  # Of equals, the lowest.
    return own, sorted(family(own, 0) - {own})


def _findings(call: Call, contour: Peaks, chirp: Chirp | None) -> Findings:
    """The call's ridge is the competitor: the fit must cover it, and hold most of its energy."""
    if chirp is None:
        return Findings(wanders=True)
    if len(chirp.cut(call.samples).phase) < _WHOLE * len(call.samples):
        return Findings(has_lost_lock=True)
    peaks = contour.take(contour.within(chirp.samples))
    at = np.clip(peaks.sample - chirp.start, 0, len(chirp.phase) - 1)
    is_on_it = np.abs(chirp.frequency[at] - peaks.frequency) * peaks.window < 0.5
    fitted = is_on_it * chirp.envelope[at] ** 2
    heard = peaks.power * (1 - 2 / peaks.ratio)
    is_coherent = fitted @ peaks.window > _WHOLE * heard @ peaks.window
    return Findings(wanders=not is_coherent)


def _parts(y: np.ndarray, start: int, members: dict[int, Chirp], status: Status) -> Parts:
    """Of these chirps by harmonic number, strongest first, in the samples `y` from `start`."""
    numbers = sorted(members, key=lambda number: -members[number].energy)
    chirps = [members[number] for number in numbers]

    def by_sample(name: str, elsewhere: float) -> np.ndarray:
        rows = np.full((len(chirps), len(y)), elsewhere)
        for row, chirp in zip(rows, chirps):
            row[chirp.start - start :][: len(chirp.phase)] = getattr(chirp, name)
        return rows

    envelope = by_sample("envelope", 0.0)
    waveform = envelope * np.exp(2j * np.pi * by_sample("phase", 0.0))
    waveform = waveform if np.iscomplexobj(y) else waveform.real.copy()
    fields = {
        "present": envelope.any(axis=1),
        "waveform": waveform,
        "envelope": envelope,
        "frequency": by_sample("frequency", np.nan),
        "frequency_std": by_sample("frequency_std", np.nan),
        "order": np.array([chirp.order for chirp in chirps]),
        "coeffs": np.array([chirp.coeffs_about(start) for chirp in chirps]),
        "covariance": np.array([chirp.covariance_about(start) for chirp in chirps]),
        "family": np.zeros(len(chirps), int),
        "harmonic": np.array(numbers),
        "extent": np.array([(c.samples.start, c.samples.stop) for c in chirps]) - start,
        "residual": y - waveform.sum(0),
        "offset": np.zeros((), y.dtype),
        "noise": GaussianNoise(chirps[0].noise),
        "complete": np.True_,
        "status": status,
    }
    return Parts(**fields)


def _in_a_room(capture: Capture, call: Call, track: Track) -> tuple[Track, Chirp | None]:
    """The track and its fit; but of the direct path, if echoes have dragged them off it."""
    chirp = _leading_chirp(capture, call, track)
    is_polynomial = chirp is not None and chirp.order >= 0
    if is_polynomial or len(track.frequency) < _RINGING or not (path := direct_path(track, track)):
        return track, chirp
    track, chirp = path[0], _leading_chirp(capture, call, path[0])
    if chirp is not None and (path := direct_path(chirp.track(), track)):
        track, law = path[0], path[0].over(chirp.samples)
        chirp = chirp._replace(frequency=law, frequency_std=np.abs(np.gradient(law)) * path[1])
    return track, chirp


def _unfitted(capture: Capture, samples: range, frequency: np.ndarray) -> Chirp:
    """A track with no waveform."""
    silent, unknown = np.zeros(len(samples)), np.full((1, 1), np.nan)
    noise = np.median(capture.noise_at(frequency))
    return Chirp(samples.start, silent, silent, frequency, silent + np.nan, -1, unknown, noise)


def event_of(capture: Capture, call: Call) -> Event | None:
    """None if neither its score nor a fit shows it to be more than noise."""
    contour = call.contour()
    score = float(10 * np.log10(np.sum(contour.contrast)))
    track, leader = _in_a_room(capture, call, Track.of(contour, int(call.leader.window[0])))
    code = _findings(call, contour, leader).code_on_the_host()
    if (score < _SURE or call.is_masked) and (leader is None or code != Status.OK):
        return None
    if score < _SURE and leader is not None and leader.order < 0:
        return None

    start, stop = np.clip(
        [call.samples.start, call.samples.stop], capture.samples.start, capture.samples.stop
    )
    samples = leader.samples if leader and code == Status.OK else range(start, stop)
    frequency = np.interp(samples, np.arange(track.start, track.stop), track.frequency)
    own, others = _harmonic_numbers(call)
    if leader is None or len((leader := leader.cut(samples)).phase) < _SHORTEST:
        members = {own: _unfitted(capture, samples, frequency)}
        snr = 1.5 * np.mean(contour.ratio / contour.window)  # The window's noise bandwidth.
    else:
        if code != Status.WANDERS:
            frequency[leader.start - samples.start :][: len(leader.phase)] = leader.frequency
        fits = {k: fit_along(capture, leader.track(k / own), leader.samples) for k in others}
        members = {own: leader} | {k: chirp for k, chirp in fits.items() if chirp}
        strongest = max(members.values(), key=lambda chirp: chirp.energy)
        snr = np.mean(strongest.envelope**2) / strongest.noise
    status = Status(np.asarray(code, np.int32))  # type: ignore[arg-type]
    y = capture.load(samples.start, samples.stop)
    return Event(
        file=None,
        start=samples.start,
        stop=samples.stop,
        sample_rate=capture.rate,
        frequency_hz=frequency / own * capture.rate,
        snr_db=float(10 * np.log10(snr)),
        harmonics=len(members),
        order=members[own].order,
        ok=code == Status.OK,
        parts=_parts(y, samples.start, members, status),
        status=status.name,
        score=score,
        echo=call.is_echo,
    )
