"""The direction of an event that an array has recorded."""

import dataclasses
import math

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


def middle_sensor(geometry: Geometry) -> int:
    """The channel in which events are looked for."""
    places = np.asarray(geometry.reach).reshape(len(geometry.reach), -1)
    return int(np.argmin(np.linalg.norm(places - places.mean(0), axis=1)))


@compiled
def _angles(y: Array, phase: Array, extent: Stretch, geometry: Geometry) -> tuple[Array, ...]:
    found = steer(Channels(y, geometry.places, geometry.carrier), phase, extent, order=1)
    slopes = jax.jacfwd(angles_of)(found.direction)
    deviations = jnp.sqrt(jnp.diag(slopes @ found.direction_covariance @ slopes.T))
    return angles_of(found.direction), deviations, found.status


def with_direction(event: Event, load: Load, samples: range, geometry: Geometry) -> Event:
    """From its strongest harmonic, in the channels that `load` gives for any of these `samples`."""
    room = math.ceil(np.linalg.norm(np.ptp(np.asarray(geometry.reach), axis=0))) + 1
    start, stop = max(event.start - room, samples.start), min(event.stop + room, samples.stop)
    size = 4 ** max(math.ceil(math.log(stop - start, 4)), 5)  # Few sizes, so few programs.
    y = np.nan_to_num(load(start, stop), posinf=0, neginf=0)
    y = (y - y.mean(axis=1, keepdims=True)) / (np.abs(y).max() or 1)
    frequency = event.frequency_hz * event.parts.harmonic[0] / event.sample_rate
    frequency = np.pad(frequency, (event.start - start, start + size - event.stop), mode="edge")
    extent = Stretch(*np.array([event.start, event.stop], float) - start)
    y = np.pad(y, ((0, 0), (0, size - y.shape[1])))
    angles, deviations, code = jax.device_get(_angles(y, phase_from(frequency), extent, geometry))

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
