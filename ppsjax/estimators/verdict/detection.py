"""Is anything there?

The matched filter's power is set against the record's own energy under the template, and not
against one noise level for the whole record. Heavy tails, clutter and bursts then give no more
false alarms than Gaussian noise does.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...engines.lattice import log_hypotheses
from ...models.aliasing import phase_of, reduce_coeffs
from ...models.basis import derivative

FALSE_ALARM = 1e-3  # The chance that noise alone passes for a signal.
# A slow signal's frequency sweeps at most this many times the sample rate. Every twin of an
# in-band signal sweeps far more.
SLOW_SWEEP = 4.0


def statistic(snr: Array, samples: Array, unknowns: ArrayLike, real: bool) -> Array:
    """The log-likelihood ratio against noise alone of an unknown level: that of two residual
    powers. Under the template, which is worth so many `samples`, the fit's power is `snr` times the
    residual's. The fit has so many real `unknowns`."""
    freedom = samples * (1 if real else 2) - unknowns
    return jnp.maximum(freedom, 0) / 2 * jnp.log1p(snr)


def log_slow_share(order: int, span: Array) -> Array:
    """The logarithm of the share of the identifiable region that slow signals fill."""
    log_share = jnp.zeros_like(span)
    for degree in range(1, order):
        # A Chebyshev polynomial has the largest top coefficient for its range.
        largest = SLOW_SWEEP * 2 ** (2 * degree - 1) * math.factorial(degree)
        log_share += jnp.minimum(0, math.log(largest) - degree * jnp.log(span))
    return log_share


def slow_bonus(coeffs: Array, first: Array, last: Array) -> Array:
    """The log prior odds of these coefficients against others, when half of the prior's mass is
    on slow signals: zero unless they are slow."""
    order = coeffs.shape[-1] - 1
    n = first + (last - first) * np.linspace(0, 1, 4 * order + 1)
    frequency = phase_of(derivative(reduce_coeffs(coeffs)), n)
    is_slow = jnp.ptp(frequency, axis=-1) <= SLOW_SWEEP
    return jnp.where(is_slow, -log_slow_share(order, last - first + 1), 0.0)


def stands_out(log_ratio: Array, log_peaks: Array, false_alarm: ArrayLike) -> Array:
    """Whether the fit beats the best of all the waveforms that noise alone could have matched,
    which make so many peaks in the likelihood."""
    return log_ratio > log_peaks - jnp.log(false_alarm)


def detected(
    log_ratio: Array,
    order: int,
    span: Array,
    log_odds: ArrayLike = 0.0,
    false_alarm: ArrayLike = FALSE_ALARM,
) -> Array:
    """`stands_out`, among all the polynomials of this order."""
    peaks = log_hypotheses(order, span) - log_odds
    peaks += order / 2 * jnp.log(jnp.maximum(log_ratio / math.pi, 1))  # A high peak is narrow.
    return stands_out(log_ratio, peaks, false_alarm)
