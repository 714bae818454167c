"""Phase sequences, fading amplitudes and the receiver of a laser line scanner.

Source: Meer, "Phase sequence estimation for laser line-scan imagery in the presence of Rayleigh
fading", chapters II and IV. Every function takes a `shape` with time last; phases are radians.
"""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..runtime.tracing import own_settings, widen
from .checks import require_integer, require_positive, require_range
from .numerics import TAU, logarithm, phasor, wrap_angle
from .simulation import random_walk

# Our own vehicle, since the thesis's figure is lost: (share of the scan, height in feet). The
# range ambiguity is 20 feet, so one foot is 0.31 rad.
_VEHICLE = ((0.3, 0), (0.31, 4), (0.4, 4.5), (0.43, 8), (0.55, 8), (0.56, 5), (0.69, 5), (0.7, 0))


@own_settings
def constant_phase(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """A uniformly random phase that holds for the whole scan.

    Args:
        key: A JAX random key.
        shape: Of the result, with time last.

    Returns:
        Radians.

    Examples:
        >>> print(np.ptp(pps.scans.constant_phase(jax.random.key(0), (100,))))
        0.0
    """
    start = jax.random.uniform(key, (*shape[:-1], 1), minval=-math.pi, maxval=math.pi)
    return jnp.broadcast_to(start, shape)


@own_settings
def wrapped_walk(key: PRNGKeyArray, shape: tuple[int, ...], step_variance: ArrayLike) -> Array:
    """A random walk on the circle from a uniform start: (14).

    Args:
        key: A JAX random key.
        shape: Of the result, with time last.
        step_variance: Of one step, in rad².

    Returns:
        Radians, from −π to π.

    Examples:
        >>> pps.scans.wrapped_walk(jax.random.key(0), (5, 100), step_variance=0.1).shape
        (5, 100)
    """
    start, steps = jax.random.split(key)
    return wrap_angle(constant_phase(start, shape) + random_walk(steps, shape, step_variance))


@own_settings
def tactical_phase(
    key: PRNGKeyArray, shape: tuple[int, ...], roughness: ArrayLike = 0.31, correlated: bool = False
) -> Array:
    """A vehicle on flat ground, from a uniform start. `roughness` is the standard deviation of
    white noise on the phase or, if `correlated`, of the steps of a random walk: (91).

    Args:
        key: A JAX random key.
        shape: Of the result, with time last.
        roughness: In radians. The thesis's figures of 0.31 and 0.5 are its square.
        correlated: Whether the roughness is a random walk.

    Returns:
        Radians, from −π to π.

    Examples:
        >>> pps.scans.tactical_phase(jax.random.key(0), (100,), roughness=0.31**0.5).shape
        (100,)
    """
    require_range("roughness", roughness, 0)
    start, surface = jax.random.split(key)
    shares, heights = zip(*_VEHICLE)
    profile = np.interp(np.linspace(0, 1, shape[-1]), shares, heights) * TAU / 20
    rough = random_walk(surface, shape, 1.0) if correlated else jax.random.normal(surface, shape)
    return wrap_angle(constant_phase(start, shape) + profile + roughness * rough)


@own_settings
def rayleigh_amplitude(
    key: PRNGKeyArray, shape: tuple[int, ...], power: ArrayLike = 1.0, coherence: int = 1
) -> Array:
    """Rayleigh amplitudes with E[A²] = `power`, each held for `coherence` samples.

    Args:
        key: A JAX random key.
        shape: Of the result, with time last.
        power: E[A²].
        coherence: In samples.

    Returns:
        The amplitudes.

    Examples:
        >>> len(np.unique(pps.scans.rayleigh_amplitude(jax.random.key(0), (100,), coherence=10)))
        10
    """
    require_positive("power", power)
    require_integer("coherence", coherence, 1)
    draws = -logarithm(1 - jax.random.uniform(key, (*shape[:-1], -(-shape[-1] // coherence))))
    return jnp.sqrt(power * jnp.repeat(draws, coherence, axis=-1)[..., : shape[-1]])


@own_settings
def perturb_amplitude(
    key: PRNGKeyArray,
    amplitude: ArrayLike,
    in_phase_variance: ArrayLike,
    quadrature_variance: ArrayLike | None = None,
) -> Array:
    """An estimate of the amplitude with Gaussian errors: A + a_I as in (89) or, given a
    quadrature variance, |A + a_I + j·a_Q| as in (90).

    Args:
        key: A JAX random key.
        amplitude: The true one, of any shape.
        in_phase_variance: Of a_I.
        quadrature_variance: Of a_Q.

    Returns:
        The estimate, in the shape of `amplitude`.

    Examples:
        >>> pps.scans.perturb_amplitude(jax.random.key(0), np.ones(100), 0.1).shape
        (100,)
    """
    require_range("in_phase_variance", in_phase_variance, 0)
    require_range("quadrature_variance", quadrature_variance, 0)
    along, across = jax.random.normal(key, (2, *np.shape(amplitude)))
    estimate = amplitude + jnp.sqrt(widen(in_phase_variance)) * along
    if quadrature_variance is None:
        return estimate
    return jnp.sqrt(estimate**2 + quadrature_variance * across**2)


@own_settings
def detector_output(z: ArrayLike, frequency: ArrayLike, dwell: int) -> Array:
    """The optical detector's output (1), for the modulation 1 + cos(2πf·t) and a beam one pixel
    wide. Its spectrum (3) has lobes at 0 and ±f, which overlap if a pixel holds few cycles.

    Args:
        z: The terrain, ρ·exp(jφ), (..., pixels).
        frequency: Of the modulation, in cycles per sample.
        dwell: Samples to a pixel.

    Returns:
        Real samples, (..., pixels · dwell).

    Examples:
        >>> s = pps.scans.detector_output(np.full(2, np.exp(0.5j)), 0.25, dwell=8)
        >>> print(np.angle(pps.scans.quadrature_demodulate(s, 0.25, dwell=8)).round(3))
        [0.5 0.5]
    """
    z = widen(z)
    require_integer("dwell", dwell, 1)
    require_range("frequency, in cycles per sample,", frequency, 0, 0.5)
    n = np.arange(z.shape[-1] * dwell, dtype=float)
    place = np.clip((n + 0.5) / dwell - 0.5, 0, z.shape[-1] - 1)
    pixel, share = place.astype(int), place % 1

    def under_the_beam(values: Array) -> Array:
        following = values[..., np.minimum(pixel + 1, z.shape[-1] - 1)]
        return values[..., pixel] * (1 - share) + following * share

    modulated = under_the_beam(z) * phasor(widen(frequency) * n)
    return under_the_beam(jnp.abs(z)) + modulated.real


def _response(filter: str, frequency: np.ndarray) -> np.ndarray:
    """Of a low-pass filter that cuts off at a `frequency` of one, less its delay at zero."""
    from scipy import signal

    if filter == "ideal":
        return np.heaviside(1 - np.abs(frequency), 0.5) + 0j
    if not (named := re.fullmatch(r"(butterworth|bessel)-([1-9]\d?)", str(filter))):
        raise ValueError(
            f"filter must be integrate, ideal, or like butterworth-2 or bessel-4, not {filter!r}"
        )
    order = int(named[2])
    poles = (signal.besselap(order, "mag") if named[1] == "bessel" else signal.buttap(order))[1]
    lags = 1j * frequency[:, None] / poles
    return np.prod(np.exp(-lags) / (1 - lags), axis=-1)


@own_settings
def quadrature_demodulate(
    s: ArrayLike, frequency: ArrayLike, dwell: int, *, filter: str = "integrate"
) -> Array:
    """Z_k = (2/T)∫ S(t)·exp(−2πj·f·t) dt over each `dwell` samples: (20). `frequency` is in
    cycles per sample. The image cancels exactly if 2·frequency·dwell is a whole number.

    Args:
        s: Real samples, (..., samples).
        frequency: Of the modulation, in cycles per sample.
        dwell: Samples to a pixel.
        filter: In place of the integral, a band-pass filter as wide as the pixel rate, read at
            each pixel's middle: "ideal", or an analogue one by its order, as in "butterworth-2"
            or "bessel-4". Its delay is made good, but not its phase distortion.

    Returns:
        Complex samples, (..., samples // dwell).

    Examples:
        >>> s = np.cos(2 * np.pi * 0.25 * np.arange(16) + 0.5)
        >>> print(np.angle(pps.scans.quadrature_demodulate(s, 0.25, dwell=8)).round(3))
        [0.5 0.5]
    """
    s = widen(s)
    require_integer("dwell", dwell, 1, s.shape[-1])
    require_range("frequency, in cycles per sample,", frequency, 0, 0.5)
    length = s.shape[-1] // dwell * dwell
    mixed = s[..., :length] * phasor(-widen(frequency) * jnp.arange(length, dtype=float))
    if filter == "integrate":
        return 2 * mixed.reshape(*s.shape[:-1], -1, dwell).mean(axis=-1)
    cycles = np.fft.fftfreq(2 * length)
    response = _response(filter, 2 * dwell * cycles) * np.exp(1j * np.pi * (dwell - 1) * cycles)
    return 2 * jnp.fft.ifft(jnp.fft.fft(mixed, 2 * length) * response)[..., :length:dwell]
