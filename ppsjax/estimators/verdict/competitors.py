"""Could other coefficients explain the record as well?"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ...engines.lattice import MAX_ORDER
from ...engines.peak import fft_size, power_spectrum
from ...engines.twins import twin_powers
from ...models.numerics import scaled
from ...models.sums import total
from .baseband import Baseband
from .detection import detected

TWIN_RISK = 2e-3  # The greatest posterior probability that an `ok` fit leaves to its twins.
# Barely above the noise, a fast fit may be a far twin of a stronger signal that was missed. It
# must clear the test of detection by these log odds, which keeps such errors under 1% of `ok` fits.
FAINT_MARGIN = 14.0
_LINE_LOG_ODDS = 3.0  # Noise passes this once in 20 records, which then costs only a second search.


def has_competitor(log_odds: Array, risk: float) -> Array:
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
