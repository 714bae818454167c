"""Phase to range, and ways to display a phase that wraps.

Source: Meer, "Phase sequence estimation for laser line-scan imagery in the presence of Rayleigh
fading", (8) and chapter VI.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..runtime.tracing import own_settings, widen
from .checks import require_choice, require_positive, require_range
from .numerics import TAU, wrap_angle

SPEED_OF_LIGHT = 299_792_458.0


@own_settings
def ambiguity_interval(modulation_hz: ArrayLike, speed: ArrayLike = SPEED_OF_LIGHT) -> Array:
    """The change of range that turns the phase once: speed/(2·f_m).

    Args:
        modulation_hz: The modulation frequency $f_m$, in Hz.
        speed: Of the wave, in metres a second.

    Returns:
        Metres.

    Examples:
        >>> print(round(float(pps.ranging.ambiguity_interval(25e6)), 3))
        5.996
    """
    require_positive("modulation_hz", modulation_hz)
    require_positive("speed", speed)
    return widen(speed) / (2 * widen(modulation_hz))


@own_settings
def to_range(
    phase: ArrayLike, modulation_hz: ArrayLike, speed: ArrayLike = SPEED_OF_LIGHT
) -> Array:
    """Range, up to a whole number of ambiguity intervals. A farther target lags in phase.

    Args:
        phase: In radians, of any shape.
        modulation_hz: The modulation frequency $f_m$, in Hz.
        speed: Of the wave, in metres a second.

    Returns:
        Metres, in the shape of `phase`.

    Examples:
        >>> print(round(float(pps.ranging.to_range(-np.pi, 25e6)), 3))
        2.998
    """
    return -widen(phase) / TAU * ambiguity_interval(modulation_hz, speed)


@own_settings
def to_phase(
    distance: ArrayLike, modulation_hz: ArrayLike, speed: ArrayLike = SPEED_OF_LIGHT
) -> Array:
    """The wrapped phase of an echo from this range.

    Args:
        distance: In metres, of any shape.
        modulation_hz: The modulation frequency $f_m$, in Hz.
        speed: Of the wave, in metres a second.

    Returns:
        Radians, from −π to π.

    Examples:
        >>> print(round(float(pps.ranging.to_phase(1.0, 25e6)), 3))
        -1.048
    """
    return wrap_angle(-TAU * widen(distance) / ambiguity_interval(modulation_hz, speed))


@own_settings
def display(phase: ArrayLike, mapping: str = "triangle") -> Array:
    """A brightness from 0 to 1 that does not jump where the phase wraps. Both mappings,
    "triangle" and "cosine", halve the ambiguity interval.

    Args:
        phase: In radians, of any shape.
        mapping: "triangle" or "cosine".

    Returns:
        The brightness, in the shape of `phase`.

    Examples:
        >>> print(pps.ranging.display(np.array([0, np.pi / 2, -np.pi])))
        [0.  0.5 1. ]
    """
    require_choice("mapping", mapping, ("triangle", "cosine"))
    angle = wrap_angle(widen(phase))
    return jnp.abs(angle) / math.pi if mapping == "triangle" else (1 - jnp.cos(angle)) / 2


@own_settings
def unwrap(phase: ArrayLike, threshold: float = 0.0) -> Array:
    """Take out each jump of more than π along the last axis, if both of its samples are at least
    `threshold` from zero. A higher threshold is fooled less often, and misses more wraps.

    Args:
        phase: Wrapped radians, (..., samples).
        threshold: In radians, from 0 to π.

    Returns:
        Radians, in the shape of `phase`.

    Examples:
        >>> print(pps.ranging.unwrap(np.array([2.0, 3.0, -3.0])).round(2))
        [2.   3.   3.28]
    """
    require_range("threshold", threshold, 0, math.pi)
    angle = wrap_angle(widen(phase))
    near_edge = jnp.abs(angle) >= threshold
    jumps = jnp.where(near_edge[..., 1:] & near_edge[..., :-1], jnp.rint(jnp.diff(angle) / TAU), 0)
    return angle.at[..., 1:].add(-TAU * jnp.cumsum(jumps, axis=-1))
