"""Does the fit follow the signal over the whole record?"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...engines.linalg import block_sums
from ...models.numerics import abs2, magnitude
from ...models.sums import totals
from .baseband import Baseband

_BLOCKS = 48  # A slip that matters lasts longer than one of these.
_RUNS = (3, 8)  # The lengths, in blocks, of the inner stretches that are tried.
_STRETCH_LOG_ODDS = 5.0  # A right fit reaches these odds in under 1% of records at threshold.
_PHASE_ERROR_POWER = 0.2  # Of the signal's power: an RMS phase error of about half a radian.
_PHASE_ERROR_SIGMAS = 3.5
_LEAST_NOISE = 0.1  # Of the signal's power. A smaller residual cannot hide a lost lock.
_STEADINESS_SIGMAS = 9.0  # In units of 1/√N: about three deviations of the log ratio below.
_LEAST_STEADINESS = 0.7  # The log of a factor of two.
_HIDING_SIGMAS = 6.0  # In the same units: about three deviations at the SNRs where it counts.


def incoherence(base: Baseband, length: ArrayLike | None = None) -> Array:
    """The evidence of lost lock: above 1 the fit is not `ok`, and above 1/2 a search goes on.

    Samples from `length` on are padding.
    """
    sums = _Sums(base)
    return jnp.fmax(_incoherent_stretch(base, length), jnp.fmax(sums.across(), sums.steadiness()))


def hides_nothing(base: Baseband, share: float, packing: int = 1) -> Array:
    """Whether |y|² varies as the fit and its noise would make it, and too much for a stronger
    signal of which the fit has caught only this `share` of the power. `packing` samples count as
    one."""
    sums = _Sums(base)
    chance = jnp.exp(_HIDING_SIGMAS * jnp.sqrt(packing * sums.square) / sums.mass)
    if_right = sums.spread_with(sums.signal)
    if_hiding = sums.spread_with(sums.signal / share)
    return (sums.spread > if_hiding * chance) & (sums.spread < if_right * chance)


def _incoherent_stretch(base: Baseband, length: ArrayLike | None) -> Array:
    """A stretch whose samples are less than half coherent with the fit."""
    # With min(a, |y|) for a, a sample that is merely faint does not count against the fit.
    halfway = jnp.minimum(base.amplitude, magnitude(base.samples)) / 2
    against = 2 * base.amplitude * base.weights * (halfway - base.samples.real) / base.variance
    # Gaps are zero already, but `where` keeps XLA from fusing the above into a slow product.
    against = jnp.where(base.weights > 0, against.astype(jnp.float32), 0)
    blocks = min(len(against), _BLOCKS)
    log_odds = block_sums(against, blocks, length) @ _stretches(blocks)
    return jnp.max(log_odds) / _STRETCH_LOG_ODDS


def _stretches(blocks: int) -> np.ndarray:
    """Columns that add up every prefix, every suffix, and short runs between."""
    position = np.arange(blocks)[:, None]
    edges = np.arange(1, blocks)
    runs = [
        (position >= start) & (position < start + width)
        for width in _RUNS
        for start in range(0, blocks, width // 2)
    ]
    return np.hstack([position < edges, position >= edges, *runs]).astype(np.float32)


class _Sums:
    """The moments that the whole-record tests need, taken in one pass."""

    def __init__(self, base: Baseband) -> None:
        weights = base.weights
        excess = weights * (base.samples.imag**2 - (base.samples.real - base.amplitude) ** 2)
        power = abs2(base.samples)
        rows = (weights, weights**2, excess, excess**2, weights * power, weights * power**2)
        self.mass, self.square, self.excess, self.scatter, second, fourth = totals(*rows)
        self.signal = base.amplitude**2
        self.power = second / self.mass
        self.spread = jnp.abs(fourth / self.mass - self.power**2)  # The variance of |y|².

    def spread_with(self, signal: Array) -> Array:
        """The variance of |y|², if this much of the power is a signal and the rest is Gaussian."""
        noise = self.power - signal
        return noise * (2 * signal + noise)

    def across(self) -> Array:
        """A residual that lies across the signal more than along it, as phase errors do."""
        size = self.excess / (_PHASE_ERROR_POWER * self.signal * self.mass)
        significance = self.excess / (_PHASE_ERROR_SIGMAS * jnp.sqrt(self.scatter))
        return jnp.minimum(size, significance)

    def steadiness(self) -> Array:
        """An envelope that is steadier than the residual, if it were noise, would allow."""
        steadier = self.spread_with(self.signal) / self.spread
        chance = _STEADINESS_SIGMAS * jnp.sqrt(self.square) / self.mass
        size = (self.power - self.signal) / (_LEAST_NOISE * self.signal)
        significance = jnp.log(steadier) / jnp.maximum(chance, _LEAST_STEADINESS)
        return jnp.minimum(size, significance)
