"""Spectral peaks, refined off the FFT's grid."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..models.numerics import TAU, abs2, phasor, wrap
from .linalg import pad_to
from .polish import at_maximum


def fft_size(least: float) -> int:
    """The first power of two from `least`."""
    return 1 << max(int(least) - 1, 1).bit_length()


def power_spectrum(z: Complex[Array, "*batch n"], size: int) -> Float[Array, "*batch size"]:
    """|FFT|² in float32, for picking a bin. It has no derivative."""
    return abs2(jnp.fft.fft(pad_to(jax.lax.stop_gradient(z).astype(jnp.complex64), size)))


def unit_power(z: Array) -> Array:
    """`z` scaled to a mean square of one along the last axis, unless it is zero."""
    power = jnp.mean(abs2(z), axis=-1, keepdims=True)
    return z * jax.lax.rsqrt(jnp.where(power > 0, power, 1))


def refine_peak(
    z: Complex[Array, "rows n"], t: Float[ArrayLike, "rows n"], start: Array, reach: float
) -> Array:
    """The f near `start` that maximises the product over rows of |Σ z·exp(−2πj·f·t)|², by Newton
    steps of at most `reach`. Differentiable in `z`."""
    scaled = jnp.asarray(t) * reach
    z = z * phasor(-start * t)
    powers = jnp.stack([jnp.ones_like(scaled), scaled, scaled**2], axis=-1)
    tiny = jnp.finfo(scaled.dtype).eps

    def height(x: Array) -> Array:
        return jnp.sum(jnp.log(abs2(jnp.sum(z * phasor(-x[0] * scaled), axis=-1)) + tiny))

    def newton(_: int, x: Array) -> Array:
        sums = jnp.einsum("rn,rnk->kr", jax.lax.stop_gradient(z) * phasor(-x * scaled), powers)
        first, second = sums[1:] * jnp.conj(sums[0]) / (abs2(sums[0]) + tiny)
        slope, bend = jnp.sum(first.imag), TAU * jnp.sum((second - first**2).real)
        return x + jnp.where(jnp.abs(slope) < bend, slope / bend, jnp.sign(slope))

    x = jax.lax.fori_loop(0, 5, newton, jnp.zeros((), scaled.dtype))
    return start + reach * at_maximum(height, x[None])[0]


def tone_frequency(
    z: Complex[Array, "rows n"], scales: ArrayLike | tuple[float, ...] = (1.0,)
) -> Array:
    """The frequency f in [−1/2, 1/2] at which the product of the rows' periodograms peaks, with
    row r read at scales[r]·f."""
    length, size = z.shape[-1], fft_size(4 * z.shape[-1])
    z, factors = unit_power(z), jnp.asarray(scales, float)[:, None]
    grid = wrap(jnp.arange(size) / size)
    spectra = power_spectrum(z, size) / length
    if len(z) > 1:
        spectra = jnp.take_along_axis(
            spectra, jnp.rint(factors * grid * size).astype(int) % size, 1
        )
    start = grid[jnp.argmax(jnp.prod(spectra, axis=0))]
    return refine_peak(z, factors * (jnp.arange(length) - (length - 1) / 2), start, 1 / size)


def band_or_all(band: Array | np.ndarray | None) -> Array | np.ndarray:
    """The band, or the widest one."""
    return np.array([-0.5, 0.5]) if band is None else band


def in_band(frequency: ArrayLike, band: Array) -> Array:
    """Whether frequencies from −1/2 to 1/2 lie within `band`."""
    frequency = jnp.asarray(frequency)
    return (frequency >= band[0]) & (frequency <= band[1])


def band_passed(y: Array, band: Array) -> Complex[Array, "*batch n"]:
    """The analytic signal of what lies within `band`."""
    length = y.shape[-1]
    size = fft_size(2 * length)
    gain = in_band(np.fft.fftfreq(size), band) * (1 if jnp.iscomplexobj(y) else 2)
    return jnp.fft.ifft(jnp.fft.fft(y, size) * gain)[..., :length]


def analytic(y: Float[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
    """The signal with no negative frequencies whose real part is `y`; complex input as it is."""
    if jnp.iscomplexobj(y):
        return y
    length = y.shape[-1]
    size = fft_size(length + min(length, 256))  # Padding keeps the two ends apart.
    k = jnp.arange(size)
    gain = jnp.where(k % (size // 2) == 0, 1, jnp.where(k < size // 2, 2, 0))
    return jnp.fft.ifft(jnp.fft.fft(y, size) * gain)[..., :length]
