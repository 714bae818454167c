"""Quasi maximum likelihood: a one-dimensional search, over the width of a spectrogram's window."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ....engines.linalg import pad_to, weighted_fit
from ....engines.peak import analytic, fft_size, power_spectrum, unit_power
from ....models import basis
from ....models.checks import require_integer
from ....models.noise import AbstractNoise
from ....models.numerics import abs2, turns, unwrapped, wrap
from ....runtime.batching import each
from ...records import Records
from ..method import AbstractMethod, Candidate
from ..refine import demodulate

Signal = Complex[Array, " samples"]

_FRAMES = 128  # A longer record's frequency is read at about this many times.
_REFINEMENTS = 2  # The first removes the frequency's bias, the second its own.


class QML(AbstractMethod):
    """Quasi maximum likelihood (QML).

    For each window width: read the frequency off the peaks of the short-time Fourier transform,
    fit a polynomial to it, and refine that by unwrapping the dechirped, low-passed signal. The
    width whose fit has the greatest likelihood wins. The frequency must stay within the band.

    Args:
        widths: How many window widths to try, from 4 samples to 4√N.

    Examples:
        >>> y = pps.PolynomialPhase([0.1, 0.1, 2e-3])(np.arange(40))
        >>> print(pps.estimate(y, 2, pps.QML()).coeffs.round(6))
        [0.1   0.1   0.002]

    Reference:
        Djurović and Stanković, "Quasi-maximum-likelihood estimator of polynomial phase signals",
        IET Signal Processing.
    """

    widths: int = eqx.field(default=12, static=True)

    def __check_init__(self) -> None:
        require_integer("widths", self.widths, 1, 256)

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        if length < 8 * order:
            raise ValueError(f"QML needs {8 * order} samples for order {order}, not {length}")

    def fit(self, records: Records, order: int) -> Candidate:
        length = records.length
        widths = np.geomspace(min(4 * math.sqrt(length), length / 2), 4, self.widths)

        def one_record(z: Signal) -> Array:
            def at_width(width: Array) -> tuple[Array, Array]:
                coeffs = _regression(_peak_frequencies(z, width, widths[0]), order, length, width)
                for _ in range(_REFINEMENTS):
                    coeffs = _refined(coeffs, z)
                return coeffs, abs2(jnp.sum(demodulate(z, coeffs)))

            candidates, likelihoods = jax.lax.map(at_width, widths)
            return candidates[jnp.argmax(likelihoods)]

        z = unit_power(analytic(records.samples))
        return Candidate(each(one_record, z, most=2**11 // length, growth=128))


def _frame_centres(length: int) -> np.ndarray:
    return np.arange(0, length, max(1, length // _FRAMES))


def _peak_frequencies(z: Signal, width: Array, widest: float) -> Float[Array, " frames"]:
    """Step 1: the instantaneous frequency, from a rectangular window of this width."""
    reach = int(widest / 2)
    offsets = np.arange(-reach, reach + 1)
    frames = jnp.pad(z, reach)[_frame_centres(len(z))[:, None] + offsets + reach]
    size = fft_size(2 * len(offsets))
    spectra = power_spectrum(frames * (np.abs(offsets) <= width / 2), size)
    return wrap(jnp.argmax(spectra, axis=-1).astype(float) / size)


def _regression(frequency: Array, order: int, length: int, width: Array) -> Array:
    """Step 2: coarse coefficients, from the frames that lie wholly within the record."""
    if order == 0:
        return jnp.zeros(1)
    n = _frame_centres(length)
    whole = ((n >= width / 2) & (n <= length - 1 - width / 2)).astype(float)
    fitted = weighted_fit(basis.orthonormal(order - 1, length)[n], frequency, whole)
    powers = basis.to_monomial(order - 1, length) @ fitted
    return jnp.append(0, powers / np.arange(1, order + 1))


def _refined(coeffs: Array, z: Signal) -> Array:
    """Step 3: dechirp, low-pass, unwrap, and fit what is left."""
    length = len(z)
    order = len(coeffs) - 1
    reach = max(1, min(round(math.sqrt(length) / 3), length // (6 * order + 6)))
    n = np.arange(length)
    low = np.maximum(n - reach, 0)
    high = np.minimum(n + reach + 1, length)
    turned = demodulate(z, coeffs)
    sums = jnp.cumsum(pad_to(turned, length + 1)) - pad_to(turned, length + 1)
    guide = unwrapped(turns(sums[high] - sums[low]))

    # The moving sum only counts the cycles. The fit is to the samples, which it would blur.
    rough = basis.least_squares(guide, order)
    left = demodulate(turned, rough)
    across = left.imag / (2 * math.pi * jnp.sqrt(abs2(jnp.mean(left)) + 1e-30))
    return coeffs + rough + basis.least_squares(across, order)
