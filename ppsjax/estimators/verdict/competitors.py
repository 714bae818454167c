"""Could it be something else? Other coefficients that explain the record as well."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...engines.lattice import MAX_ORDER
from ...engines.peak import fft_size, power_spectrum
from ...engines.twins import twin_powers
from ...models.numerics import abs2, phasor, scaled, turned_back, wrap
from ...models.sums import total
from .baseband import Baseband
from .detection import detected

TWIN_RISK = 2e-3  # The greatest posterior probability that an `ok` fit leaves to its twins.
# Barely above the noise, a fast fit may be a far twin of a stronger signal that was missed. It
# must clear the test of detection by these log odds, which keeps such errors under 1% of `ok` fits.
FAINT_MARGIN = 14.0
_LINE_LOG_ODDS = 3.0  # Noise passes this once in 20 records, which then costs only a second search.
_ALIASES = 4  # The likeliest, which are weighed exactly.
_NEWTON_ERROR = 1e-6  # Of a peak's power.


def has_competitor(log_odds: Array, risk: ArrayLike) -> Array:
    """Whether competitors with these log odds against a fit hold more than `risk` between them."""
    return jnp.sum(jnp.exp(jnp.minimum(log_odds, 0))) > risk


def has_twins(order: int) -> bool:
    """A tone has none."""
    return 2 <= order <= MAX_ORDER


def has_lines(base: Baseband, packing: int = 1) -> Array:
    """Whether the residual's spectrum has a line. A far twin leaves several, because it parts from
    the signal by a periodic sequence. The noise fills 1/`packing` of the band."""
    residual = scaled(base.weights, base.samples - base.amplitude)
    power = power_spectrum(residual, fft_size(len(residual)))
    return jnp.max(power) > packing * jnp.mean(power) * (math.log(len(power)) + _LINE_LOG_ODDS)


def likely_twin(base: Baseband, order: int, span: Array, log_odds: Array) -> Array:
    """Whether the fit's twins hold more than `TWIN_RISK` of the posterior."""
    if not has_twins(order):
        return jnp.array(False)
    power = twin_powers(scaled(base.weights, base.samples), order, count=2 * order + 3)
    gains = (power[1:] - power[0]) / (base.variance * total(base.weights))
    faint = (log_odds == 0) & ~detected(base.log_ratio - FAINT_MARGIN, order, span)
    return has_competitor(gains - log_odds, TWIN_RISK) | faint


def has_gaps(weights: Array) -> Array:
    """Whether records' samples count unevenly between their first and their last."""
    steps = jnp.abs(jnp.diff(weights, prepend=0, append=0))
    return jnp.sum(steps, -1) > 2.5 * jnp.max(weights, -1)


def likely_alias(base: Baseband, span: Array, shifts: tuple = (-1.0, 1.0)) -> Array:
    """Whether other frequencies hold more than `TWIN_RISK` of the posterior, as they do when gaps
    repeat or are long. Only `shifts` from the fit's frequency within that range count."""
    turned, mass = scaled(base.weights, base.samples), total(base.weights)
    size = fft_size(4 * len(turned))
    power, grid = power_spectrum(turned, size), np.fft.fftfreq(size)
    below, above = jnp.roll(power, 1), jnp.roll(power, -1)
    is_allowed = (grid - shifts[0]) % 1 <= shifts[1] - shifts[0]
    is_other = (power >= below) & (power > above) & is_allowed & (np.abs(grid) > 0.5 / span)
    heights, bins = jax.lax.top_k(is_other * power, _ALIASES)
    offsets = (above - below) / (2 * (2 * power - below - above) + 1e-30)  # Of a parabola's top.
    shift = wrap((bins.astype(float) + offsets[bins].clip(-1, 1).astype(float)) / size)

    # The power near each peak, and what a Newton step from there would add to it.
    n = jnp.arange(len(turned), dtype=float)
    t = n - base.weights @ n / mass
    waves = phasor(-shift[:, None] * t[None])
    level, moment = jnp.stack([turned, scaled(t, turned)]) @ waves.T
    slope = turned_back(moment, level).imag
    rivals = abs2(level) + slope**2 / (abs2(level) * (base.weights @ t**2) / mass + 1e-30)

    own = abs2(turned.sum())
    rounding = max(_NEWTON_ERROR, float(jnp.finfo(own.dtype).eps) ** 0.5) * own
    log_odds = (rivals - own) / (base.variance * mass + rounding)
    return has_competitor(jnp.where(heights > 0, log_odds, -jnp.inf), TWIN_RISK)
