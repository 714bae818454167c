"""The direction of an event that an array has recorded."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..engines.curves import Stretch
from ..estimators.array.beams import Channels
from ..estimators.array.method import Geometry
from ..estimators.array.steering import steer
from ..estimators.status import Status
from ..models.array import angles_of
from ..runtime.compiling import compiled
from .baseband import Load, phase_from
from .event import Event

# The track of a reverberant call runs on through its echoes, and only its onset is the direct path.
_ONSETS = np.array([1, 4, 16])  # Times shorter than the event.
_SHORTEST_ONSET = 128  # Samples.
_AGREEMENT = 3.0  # Deviations.


def middle_sensor(geometry: Geometry) -> int:
    """The channel in which events are looked for."""
    places = np.asarray(geometry.reach).reshape(len(geometry.reach), -1)
    return int(np.argmin(np.linalg.norm(places - places.mean(0), axis=1)))


class _Bearing(NamedTuple):
    angles: Array  # The direction and the elevation.
    deviations: Array
    amplitude: Array
    code: Array


@compiled
def _bearing(y: Array, phase: Array, extent: Stretch, geometry: Geometry) -> _Bearing:
    found = steer(Channels(y, geometry.places, geometry.carrier), phase, extent, order=1)
    slopes = jax.jacfwd(angles_of)(found.direction)
    deviations = jnp.sqrt(jnp.diag(slopes @ found.direction_covariance @ slopes.T))
    return _Bearing(angles_of(found.direction), deviations, found.amplitude, found.status)


def _more_trusted(longer: _Bearing, onset: _Bearing) -> _Bearing:
    """An onset that holds the louder path stands if it is more certain, or gainsays the rest."""
    apart = abs(np.angle(np.exp(1j * (longer.angles[0] - onset.angles[0]))))
    is_sound = onset.code == Status.OK and onset.amplitude > longer.amplitude
    is_better = onset.deviations[0] < np.maximum(longer.deviations[0], apart / _AGREEMENT)
    return onset if is_sound and is_better else longer


def with_direction(event: Event, load: Load, samples: range, geometry: Geometry) -> Event:
    """From its strongest harmonic, in the channels that `load` gives for any of these `samples`."""
    room = math.ceil(np.linalg.norm(np.ptp(np.asarray(geometry.reach), axis=0))) + 1
    start, stop = max(event.start - room, samples.start), min(event.stop + room, samples.stop)
    size = 4 ** max(math.ceil(math.log(stop - start, 4)), 5)  # Few sizes, so few programs.
    y = np.nan_to_num(load(start, stop), posinf=0, neginf=0)
    y = (y - y.mean(axis=1, keepdims=True)) / (np.abs(y).max() or 1)
    frequency = event.frequency_hz * event.parts.harmonic[0] / event.sample_rate
    frequency = np.pad(frequency, (event.start - start, start + size - event.stop), mode="edge")
    y = np.pad(y, ((0, 0), (0, size - y.shape[1])))
    extents = (
        Stretch(*event.start - start + np.array([0, length]))
        for length in (event.stop - event.start) / _ONSETS
        if length >= min(_SHORTEST_ONSET, event.stop - event.start)
    )
    found = (jax.device_get(_bearing(y, phase_from(frequency), x, geometry)) for x in extents)
    angles, deviations, _, code = functools.reduce(_more_trusted, found)

    status = event.status
    if event.ok and code in (Status.NOT_PLANE, Status.SPATIAL_ALIAS):
        status = Status(code).name
    return dataclasses.replace(
        event,
        ok=status == "OK",
        status=status,
        direction=float(angles[0]),
        direction_std=float(deviations[0]),
        elevation=float(angles[1]),
        elevation_std=float(deviations[1]),
    )
