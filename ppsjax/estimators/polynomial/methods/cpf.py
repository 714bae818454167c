"""The cubic phase function, and its product with the high-order ambiguity function."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....engines.linalg import pad_to
from ....engines.peak import fft_size, power_spectrum, refine_peak, unit_power
from ....models.numerics import wrap
from .haf import AbstractPeeling, Signal, haf_top, moment

_LATER = 0.11  # The second time, as a share of the length, at which O'Shea's variance is least.
_LAG_SHARE = 0.6  # Of the HAF's best lag. The CPF needs the samples that longer lags would use up.
_STEEPEST = 3.0  # The rate is looked for up to this over the length.
_GRID = 24  # Rounding k² to N/24 costs at most a sixteenth of a cycle at that rate.
# The lag sets of the product, relative to the first.
_LAG_SCALES = (1.0, 0.85, 0.7, 1.15, 0.92, 0.77)


def _frequency_rate(
    signals: Sequence[Signal], times: Sequence[int], scales: Sequence[float]
) -> Array:
    """θ″ at one sample: the Ω at which |Σ_k z[at + k]·z[at − k]·exp(−2πj·Ω·k²)| peaks. With several
    signals it is the product of these, each read at its own scale times Ω."""
    length = len(signals[0])
    spacing = length / _GRID
    lags = [np.arange(min(at, len(z) - 1 - at) + 1) for z, at in zip(signals, times)]
    products = [unit_power(z[at + k] * z[at - k]) for z, at, k in zip(signals, times, lags)]
    squares = [scale * k.astype(float) ** 2 for scale, k in zip(scales, lags)]

    # Rounding k² to a grid makes the search an FFT.
    bins = [np.rint(square / spacing).astype(int) for square in squares]
    size = fft_size(4 * (max(b[-1] for b in bins) + 1))
    rates = wrap(jnp.arange(size) / size) / spacing
    height = (jnp.abs(rates) <= _STEEPEST / length).astype(jnp.float32)
    for product, places in zip(products, bins):
        terms = jax.lax.stop_gradient(product).astype(
            jnp.complex64
        )  # A GPU adds these in parallel.
        gridded = jnp.zeros(size, terms.dtype).at[places].add(terms)
        height *= power_spectrum(gridded, size) / len(places)

    longest = max(map(len, lags))
    rows = jnp.stack([pad_to(product, longest) for product in products])
    centred = np.stack([np.pad(s - s.mean(), (0, longest - len(s))) for s in squares])
    return refine_peak(rows, centred, rates[jnp.argmax(height)], 1 / (size * spacing))


def _top_by_cpf(z: Signal, order: int, lag_sets: list[list[int]]) -> Array:
    """Bring the phase down to a cubic with each set of lags, and read θ″ at two times."""
    if order == 1:
        return haf_top(z, 1)[None]
    cubics = [moment(z, lags) for lags in lag_sets]
    gains = [math.prod(map(float, lags)) for lags in lag_sets]
    scales = [gain / gains[0] for gain in gains]
    middles = [(len(cubic) - 1) // 2 for cubic in cubics]
    rate = _frequency_rate(cubics, middles, scales)
    if order == 2:
        return rate[None] / 2
    later = max(1, round(_LATER * len(cubics[0])))
    third = (_frequency_rate(cubics, [at + later for at in middles], scales) - rate) / later
    if order == 3:
        return jnp.stack([(rate - third * middles[0]) / 2, third / 6])
    return third[None] / (math.factorial(order) * gains[0])


def _lag(order: int, length: int) -> int:
    return max(1, round(_LAG_SHARE * length / order))


def _spread(lag: int, count: int) -> list[int]:
    """Unequal lags with this mean. Equal ones would square a sample, and so double its noise."""
    step = round(lag / (6 * max(count - 1, 1)))
    return [lag + step * (2 * k - count + 1) for k in range(count)]


class CPF(AbstractPeeling):
    r"""The cubic phase function (CPF), $\sum_k y_{n+k}\,y_{n-k}\,e^{-j\Omega k^2}$.

    It peaks at the frequency rate θ″, which at the record's middle and 0.11·N later gives u₂ and
    u₃. It is valid while |θ″| < 3/N at both. Orders above 3 are first brought down to 3 by lag
    products, as in the `HAF`, and are valid over its range.

    Examples:
        >>> y = pps.PolynomialPhase([0.1, 0.1, 2e-3])(np.arange(40))
        >>> print(pps.estimate(y, 2, pps.CPF()).coeffs.round(6))
        [0.1   0.1   0.002]

    Reference:
        O'Shea, "A fast algorithm for estimating the parameters of a quadratic FM signal".
    """

    def _top(self, z: Signal, order: int) -> Array:
        return _top_by_cpf(z, order, [[_lag(order, len(z))] * (order - 3)])


class ProductCPFHAF(AbstractPeeling):
    """The product CPF-HAF: `CPF` after several sets of lag products, with the functions scaled
    to peak together and multiplied. That lowers the threshold above order 3; up to order 3 it is
    `CPF`.

    Examples:
        >>> method = pps.ProductCPFHAF()

    Reference:
        Djurović, Simeunović and Wang, "Cubic phase function: a simple solution to polynomial phase
        signal analysis", Signal Processing, 2017, which reviews it.
    """

    def _top(self, z: Signal, order: int) -> Array:
        lag = _lag(order, len(z))
        # Lags of one parity keep the sets centred on the same sample.
        lags = sorted({max(lag + 2 * round(lag * (s - 1) / 2), 2 - lag % 2) for s in _LAG_SCALES})
        lags = [lag, *(other for other in lags if other != lag)] if order > 3 else [lag]
        return _top_by_cpf(z, order, [_spread(each, order - 3) for each in lags])
