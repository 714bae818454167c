"""The evidence behind `ok`: that a fit is not noise alone, not lost lock, and not a likely twin."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.lattice import MAX_ORDER, log_hypotheses
from ...engines.linalg import block_sums, total, totals
from ...engines.twins import twin_powers
from ...models.aliasing import phase_of, reduce_coeffs
from ...models.basis import derivative
from ...models.numerics import abs2, magnitude, scaled, stored, turned_back

SLOW_SWEEP = 4.0  # A slow signal's frequency sweeps at most this many times the sample rate.
FALSE_ALARM = 1e-3  # The chance that noise alone passes for a signal.
FAINT_MARGIN = 14.0  # The log odds by which a fit that is not slow must clear that test too.
TWIN_RISK = 2e-3  # The greatest posterior probability that an `ok` fit leaves to its twins.


class Baseband(NamedTuple):
    """A record with the fitted phase taken out: ideally a constant in complex white noise."""

    samples: Array
    weights: Array
    amplitude: Array
    variance: Array  # Of a sample of unit weight.
    log_ratio: Array  # The log-likelihood ratio against noise alone.


def baseband(y: Array, wave: Array, weights: Array) -> Baseband:
    """Demodulate by the complex `wave`. A real record has its image subtracted."""
    real = not jnp.iscomplexobj(y)
    shape = wave.real if real else wave
    samples = turned_back(y, wave)
    mass, square, along, energy = totals(
        weights, weights**2, weights * samples.real, weights * abs2(shape)
    )
    amplitude = along / (energy + 1e-30)
    if real:
        samples = turned_back(2 * (y - amplitude * shape), wave)
        samples = jax.lax.complex(samples.real + amplitude, samples.imag)
    variance = total(weights**2 * ((samples.real - amplitude) ** 2 + samples.imag**2)) / mass
    variance += (10 * jnp.finfo(variance.dtype).eps) ** 2 * square / mass
    freedom = (mass**2 / square - 1) / (2 if real else 1)
    explained = jnp.maximum(amplitude, 0) ** 2 * energy * (4 if real else 1)
    log_ratio = freedom * jnp.log1p(explained * square / (variance * mass**2))
    return Baseband(samples, weights, amplitude, variance, log_ratio)


def slow_bonus(coeffs: Array, first: Array, last: Array) -> Array:
    """The log prior odds of these coefficients against others, when half of the prior's mass is
    on slow signals: zero unless they are slow."""
    order, span = coeffs.shape[-1] - 1, last - first + 1
    n = first + (span - 1) * np.linspace(0, 1, 4 * order + 1)
    frequency = phase_of(derivative(reduce_coeffs(coeffs)), n)
    # A Chebyshev polynomial has the largest top coefficient for its range.
    log_share = sum(
        jnp.minimum(
            0, math.log(SLOW_SWEEP * 2 ** (2 * d - 1) * math.factorial(d)) - d * jnp.log(span)
        )
        for d in range(1, order)
    )
    return jnp.where(jnp.ptp(frequency, axis=-1) <= SLOW_SWEEP, -log_share, 0.0)


def detected(log_ratio: Array, order: int, span: Array, log_odds: Array | float = 0.0) -> Array:
    """Whether the fit beats the best of all the waveforms that noise alone could have matched."""
    peaks = log_hypotheses(order, span) - log_odds
    peaks += order / 2 * jnp.log(jnp.maximum(log_ratio / math.pi, 1))
    return log_ratio > peaks - math.log(FALSE_ALARM)


def doubt(base: Baseband) -> Array:
    """The evidence of lost lock: above 1 the fit is not `ok`, and above 1/2 a search goes on.

    Three things count: a stretch whose samples are less than half coherent with the fit; a
    residual that lies across the signal more than along it, as phase errors do; and an envelope
    that is steadier than the residual, if it were noise, would allow.
    """
    samples, weights, a, variance, _ = base
    length, size = len(weights), magnitude(samples)
    # With min(a, |y|) for a, a sample that is merely faint does not count against the fit.
    against = 2 * a * weights * (jnp.minimum(a, size) / 2 - samples.real) / variance
    blocks = min(length, 48)
    stretch = jnp.max(stored(block_sums(against, blocks) @ _stretches(blocks)))
    across = weights * (samples.imag**2 - (samples.real - a) ** 2)
    power = weights * abs2(samples)
    mass, square, excess, scatter, second, fourth = totals(
        weights, weights**2, across, across**2, power, power * abs2(samples)
    )
    phase_error = jnp.minimum(excess / (0.2 * a * a * mass), excess / (3.5 * jnp.sqrt(scatter)))
    noise = second / mass - a * a
    steadiness = jnp.log(
        noise * (2 * a * a + noise) / jnp.abs(fourth / mass - (second / mass) ** 2)
    )
    steadiness = jnp.minimum(
        noise / (0.1 * a * a), steadiness / jnp.maximum(9 * jnp.sqrt(square) / mass, 0.7)
    )
    return jnp.fmax(stretch / 5, jnp.fmax(phase_error, steadiness))


def _stretches(blocks: int) -> np.ndarray:
    """Columns that add up every prefix, every suffix, and short runs between."""
    position = np.arange(blocks)[:, None]
    edges = np.arange(1, blocks)
    runs = [(position >= k) & (position < k + w) for w in (3, 8) for k in range(0, blocks, w // 2)]
    return np.hstack([position < edges, position >= edges, *runs]).astype(float)


def rivalled(log_odds: Array, risk: float) -> Array:
    """Whether rivals with these log odds against a fit hold more than `risk` between them."""
    return jnp.sum(jnp.exp(jnp.minimum(log_odds, 0))) > risk


def likely_twin(base: Baseband, order: int, span: Array, log_odds: Array) -> Array:
    """Whether the fit's twins hold more than `TWIN_RISK` of the posterior."""
    if not 2 <= order <= MAX_ORDER:
        return jnp.array(False)
    power = twin_powers(scaled(base.weights, base.samples), order, 2 * order + 3)
    gains = (power[1:] - power[0]) / (base.variance * total(base.weights))
    # Barely above the noise, a fast fit may be a far twin of a stronger signal that was missed.
    faint = (log_odds == 0) & ~detected(base.log_ratio - FAINT_MARGIN, order, span)
    return rivalled(gains - log_odds, TWIN_RISK) | faint
