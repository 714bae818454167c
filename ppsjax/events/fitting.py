"""From a cluster of peaks to its events. The strongest track is fitted first, since it accounts for
many of the others: its harmonics, its echoes and its splash."""

import dataclasses

import numpy as np

from . import families, repeats
from .baseband import Capture, Chirp, Course, fit_along
from .courses import course_of, legs_of
from .detector import LONG_WINDOW, SHORT_WINDOW, Peaks
from .echoes import direct_path
from .event import Event
from .tracks import LONGEST, Cluster, are_alike, tracks_of

_LAG = 3  # Windows of the detector. A track begins late, while its path gathers score.
_NEIGHBOURHOOD = 2 * _LAG * SHORT_WINDOW  # Samples within which a like sweep would disturb a fit.
_ROOM = 0.15  # Of a track's length, on each side, for the feet of a taper.
_TOUCHING = 0.02  # Of a window: a chirp this near to its edge may go on beyond it.
_MOST_WIDENINGS = 4
_WIDENED_ROOM = 0.7
_LEAST_WIDENING = 1024  # Samples.
_WEAK = 0.25  # An SNR.
_GROWN = 1.1
_EXPLAINED = 0.6  # The share of a track's peaks that known events must account for.
_NEAR_BINS = 2.5  # The main lobe of the detector's window.
_HIGHEST = 12  # Harmonics up to this may be too faint to fit, and still leave peaks.
_SPLASH = 10**-2.5  # Of a loud event's power: what its onset, distortion and echoes reach.
_RINGING = 0.25  # Of an event's length: how long after its end they last.
_LOUD = 0.5  # Of a chirp's mean power.
_WHOLE = 0.6  # Of its track, that a fit must cover.


def _accounted_for(track: Peaks, events: list[Event]) -> np.ndarray:
    """Which peaks lie on a harmonic of one of the events, or are only its splash."""
    known = np.zeros(len(track.sample), bool)
    first, last = int(track.sample[0]), int(track.sample[-1])
    for event in events:
        length = event.stop - event.start
        if event.start > last + LONG_WINDOW or event.stop + length < first - LONG_WINDOW:
            continue
        at = track.sample - event.start
        during = (at > -track.window) & (at < (1 + _RINGING) * length + track.window)
        known |= during & (track.power < _SPLASH * np.max(event.parts.envelope) ** 2)
        fundamental = event.frequency_hz[np.clip(at, 0, length - 1)] / event.sample_rate
        highest = _HIGHEST if event.harmonics > 1 else 1
        number = np.clip(np.rint(track.frequency / (fundamental + 1e-30)), 1, highest)
        on_it = np.abs(track.frequency - number * fundamental) < _NEAR_BINS / track.window
        known |= on_it & during & (at < length + track.window)
    return known


def _without_guesses(chirp: Chirp, course: Course, lag: int) -> Chirp:
    """A free law can follow noise. So it ends with its course, unless it is loud beyond."""
    if chirp.order >= 0:
        return chirp
    if np.mean(chirp.envelope**2) > chirp.noise:  # Then the detector was not late.
        lag //= 2 * _LAG
    loud = chirp.start + np.flatnonzero(chirp.envelope**2 >= _LOUD * np.mean(chirp.envelope**2))
    start = min(course.start - lag, loud[0])
    return chirp.cut(int(start), int(max(course.stop + lag // _LAG, loud[-1] + 1)))


def _followed(
    capture: Capture, floor: np.ndarray, course: Course, lag: int
) -> tuple[Chirp | None, bool]:
    """The chirp on a course, in a window that is widened for as long as the chirp runs into its
    edges; and whether it was fitted whole."""
    rough_length = len(course.frequency)
    room = int(_ROOM * rough_length) + lag
    chirp = None
    runs_on = False
    for attempt in range(1 + _MOST_WIDENINGS):
        start = max(course.start - room, capture.start)
        stop = min(course.stop + room, capture.stop)
        wider = fit_along(capture, floor, course, start, stop)
        if wider is None:
            return chirp, attempt > 0 and not runs_on
        chirp = _without_guesses(wider, course, lag)
        edge = _TOUCHING * (stop - start)
        early = chirp.start < start + edge and start > capture.start
        late = chirp.stop > stop - edge and stop < capture.stop
        # A weak chirp may show in the detector only in part, and its fit grows step by step.
        is_weak = np.mean(chirp.envelope**2) < _WEAK * chirp.noise
        has_grown = attempt == 0 or len(chirp.phase) > _GROWN * len(course.frequency)
        runs_on = early or late
        if not (runs_on or (is_weak and has_grown and attempt < _MOST_WIDENINGS)):
            return chirp, len(chirp.phase) > _WHOLE * rough_length
        if stop - start > LONGEST:
            break
        course = chirp.course()
        room = max(int(_WIDENED_ROOM * len(chirp.phase)), _LEAST_WIDENING)
    return chirp, False


def _without_echoes(
    capture: Capture, floor: np.ndarray, course: Course, lag: int
) -> tuple[Chirp | None, bool]:
    """`_followed`; and again along the direct path, if echoes have dragged the first fit off it."""
    chirp, whole = _followed(capture, floor, course, lag)
    path = None if chirp is None else direct_path(chirp)
    if chirp is None or path is None:
        return chirp, whole
    course = course._replace(frequency=path.frequency(np.arange(course.start, course.stop)))
    again, again_whole = _followed(capture, floor, course, lag)
    if again is not None and len(again.phase) > len(chirp.phase):
        chirp, whole = again, again_whole
    return path.applied_to(chirp), whole


def _one_sweep(capture: Capture, floor: np.ndarray, course: Course, chirp: Chirp) -> Chirp:
    """In a train, a free law can bend back to take in a part of the next sweep. It is then fitted
    again between its turns."""
    direction = np.sign(course.frequency[-1] - course.frequency[0])
    back = chirp.start + np.flatnonzero(np.diff(chirp.frequency) * direction < 0)
    middle = (course.start + course.stop) // 2
    start = int(max(back[back < middle], default=chirp.start))
    stop = int(min(back[back >= middle], default=chirp.stop))
    if not len(back) or stop - start < len(course.frequency) / 4:
        return chirp
    return fit_along(capture, floor, chirp.cut(start, stop).course(), start, stop) or chirp


def _with_harmonics(capture: Capture, cluster: Cluster, leader: Chirp, whole: bool) -> Event:
    own, others = families.relatives(capture, cluster, leader)
    members = {own: leader}
    for number in others:
        course = leader.course(number / own)
        chirp = fit_along(capture, cluster.floor, course, leader.start, leader.stop)
        if chirp is not None and families.agrees(chirp, leader, number / own):
            members[number] = chirp
    if len(members) == 1:
        members = {1: leader}
    return families.event_of(capture, members, whole)


def _events_on(whole: Capture, cluster: Cluster, track: Peaks, others: list[Peaks]) -> list[Event]:
    """One event, or one for each leg of a triangle."""
    lag = _LAG * int(np.median(track.window))
    floor = cluster.floor
    capture = _between_neighbours(whole, track, others)
    legs = legs_of(track)
    if not legs:
        course = course_of(track)
        chirp, is_whole = _without_echoes(capture, floor, course, lag)
        if chirp is not None and capture != whole:
            chirp = _one_sweep(capture, floor, course, chirp)
        found = [(chirp, is_whole)]
    elif len(legs) == 2:  # They may be halves of two chirps that cross, so each is followed on.
        found = [_followed(capture, floor, leg, lag) for leg in legs]
    else:  # A leg is fitted from corner to corner, since the phase goes smoothly round them.
        edges = [max(legs[0].start - lag, capture.start), *(leg.start for leg in legs[1:])]
        edges.append(min(legs[-1].stop + lag, capture.stop))
        windows = zip(legs, edges, edges[1:])
        found = [(fit_along(capture, floor, *window), True) for window in windows]
    return [
        _with_harmonics(capture, cluster, chirp, is_whole)
        for chirp, is_whole in found
        if chirp is not None and chirp.duration >= SHORT_WINDOW // 4
    ]


def _between_neighbours(capture: Capture, track: Peaks, tracks: list[Peaks]) -> Capture:
    """In a train of like sweeps, each is fitted on the samples that lie between the others."""
    window = int(track.window[0])

    def share(gap: int) -> int:
        """Half of a gap. If the sweeps touch, their edge is known only to about a window."""
        return int(gap // 2 + (3 * window // 4 if gap <= 2 * window else 0))

    first, last = int(track.sample[0]), int(track.sample[-1])
    start, stop = capture.start, capture.stop
    for other in tracks:
        if other.sample[-1] <= first and are_alike(other, track):
            start = max(start, first - share(first - other.sample[-1]))
        if other.sample[0] >= last and are_alike(track, other):
            stop = min(stop, last + share(other.sample[0] - last))
    return dataclasses.replace(capture, start=start, stop=stop)


def fit_cluster(capture: Capture, cluster: Cluster) -> list[Event]:
    """The events of one cluster, in order of time."""
    events: list[Event] = []
    tracks = tracks_of(cluster.peaks)
    spans = np.array([track.sample[[0, -1]] for track in tracks]).reshape(-1, 2)
    for track, (first, last) in zip(tracks, spans):
        if _accounted_for(track, events).mean() < _EXPLAINED:
            near = (spans[:, 1] > first - _NEIGHBOURHOOD) & (spans[:, 0] < last + _NEIGHBOURHOOD)
            others = [tracks[k] for k in np.flatnonzero(near)]
            events += _events_on(capture, cluster, track, others)
    return repeats.distinct(events)
