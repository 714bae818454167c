"""The cubic phase function."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.peak import fft_size, power_spectrum, refine_peak, unit_power
from ...models.numerics import wrap
from .haf import AbstractPeeling, Signal, haf_top, moment


def _frequency_rate(z: Signal, at: int) -> Array:
    """θ″ at one sample: the Ω at which |Σ_k z[at + k]·z[at − k]·exp(−2πj·Ω·k²)| peaks."""
    length, k = len(z), np.arange(min(at, len(z) - 1 - at) + 1)
    products, squares = unit_power(z[at + k] * z[at - k]), k.astype(float) ** 2
    # Rounding k² to a grid makes the search an FFT, good for |Ω| up to 3/N.
    spacing = length / 24
    bins = np.rint(squares / spacing).astype(int)
    size = fft_size(4 * (bins[-1] + 1))
    gridded = jnp.zeros(bins[-1] + 1, z.dtype).at[bins].add(jax.lax.stop_gradient(products))
    rates = wrap(jnp.arange(size) / size) / spacing
    start = rates[jnp.argmax(power_spectrum(gridded, size) * (jnp.abs(rates) <= 3 / length))]
    return refine_peak(products[None], squares[None] - squares.mean(), start, 1 / (size * spacing))


class CPF(AbstractPeeling):
    """The cubic phase function: the frequency rate θ″ at the record's middle and 0.11·N later
    gives u_2 and u_3. Valid while |θ″| < 3/N at both. Orders above 3 are first brought down to
    3 by lag products, as in the HAF, and are valid over the HAF's range.

    Source: O'Shea, "A fast algorithm for estimating the parameters of a quadratic FM signal".
    """

    def _top(self, z: Signal, order: int) -> Array:
        if order == 1:
            return haf_top(z, 1)[None]
        lag = max(1, round(0.6 * len(z) / order))
        z = moment(z, [lag] * (order - 3))
        middle = (len(z) - 1) // 2
        rate = _frequency_rate(z, middle)
        if order == 2:
            return rate[None] / 2
        later = max(1, round(0.11 * len(z)))
        third = (_frequency_rate(z, middle + later) - rate) / later
        if order == 3:
            return jnp.stack([(rate - third * middle) / 2, third / 6])
        return third[None] / (math.factorial(order) * float(lag) ** (order - 3))
