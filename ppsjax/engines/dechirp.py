"""The coherent search for a linear chirp: an FFT at each chirp rate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..models import basis
from ..models.numerics import phasor, wrap
from .peak import fft_size, power_spectrum, unit_power

LONGEST = 4096  # Its cost grows as the square of the length.
_TOGETHER = 8  # Rates at a time.


def dechirp(z: Complex[Array, " samples"], sweep: float = 1.0) -> Float[Array, "3"]:
    """The best linear chirp in one record that sweeps at most `sweep` cycles per sample."""
    length = len(z)
    size = fft_size(2 * length)
    t = jnp.arange(length) - (length - 1) / 2
    count = _TOGETHER * (int(sweep * length) // (2 * _TOGETHER) + 1)
    rates = (jnp.arange(count) - count // 2) * 2.0 / length**2  # A quarter cycle off at worst.
    z = unit_power(z).astype(jnp.complex64)

    def spectrum(rate: Array) -> Array:
        return power_spectrum(z * phasor((-rate[..., None] * t**2).astype(jnp.float32)), size)

    heights = jax.lax.map(lambda group: spectrum(group).max(-1), rates.reshape(-1, _TOGETHER))
    rate = rates[jnp.argmax(heights.ravel())]
    frequency = wrap(jnp.argmax(spectrum(rate)) / size).astype(float)
    return basis.shift(jnp.stack([0 * rate, frequency, rate]), -(length - 1) / 2)
