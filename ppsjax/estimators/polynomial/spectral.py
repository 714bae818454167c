"""Searches that add samples coherently, for signals too weak to unwrap. Each takes one record."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...engines.linalg import pad_to, smooth, weighted_fit
from ...engines.peak import fft_size, power_spectrum, unit_power
from ...engines.trellis import best_path
from ...models import basis
from ...models.numerics import abs2, phasor, turns, wrap
from .refine import demodulate

# Standard deviations of the spectrogram's Gaussian window, over √N, in the order they are tried.
RIDGE_WIDTHS = (0.3, 0.15, 0.7)


def dechirp(z: Complex[Array, " samples"]) -> Float[Array, "3"]:
    """The best linear chirp that sweeps at most the sample rate: an FFT at each chirp rate."""
    length, size, together = len(z), fft_size(2 * len(z)), 8
    t = jnp.arange(length) - (length - 1) / 2
    count = together * (length // (2 * together) + 1)
    rates = (jnp.arange(count) - count // 2) * 2.0 / length**2
    z = unit_power(z).astype(jnp.complex64)

    def spectrum(rate: Array) -> Array:
        return power_spectrum(z * phasor((-rate[..., None] * t**2).astype(jnp.float32)), size)

    heights = jax.lax.map(lambda group: spectrum(group).max(-1), rates.reshape(-1, together))
    rate = rates[jnp.argmax(heights.ravel())]
    frequency = wrap(jnp.argmax(spectrum(rate)) / size).astype(float)
    return basis.shift(jnp.stack([0 * rate, frequency, rate]), -(length - 1) / 2)


def ridge(
    z: Complex[Array, "batch samples"], weights: Array, order: int, width: Array
) -> Float[Array, "batch terms"]:
    """Quasi maximum likelihood: follow the spectrogram's ridge, fit a polynomial to it, then
    unwrap what is left of the phase at a low rate. The ridge is the Viterbi path, which noise
    peaks cannot pull away, on a circle of frequencies, which lets it cross the band's edge."""
    length = z.shape[-1]
    hop, size = max(1, round(math.sqrt(length) / 2)), fft_size(4 * math.sqrt(length))
    frames = -(-length // hop)
    padded = pad_to(jnp.pad(unit_power(z * weights), ((0, 0), (size // 2, 0))), frames * hop + size)
    taper = jnp.exp(-0.5 * ((jnp.arange(size) - size // 2) / (width * math.sqrt(length))) ** 2)
    taper = taper / jnp.linalg.norm(taper)

    def spectrum(frame: Array) -> Array:
        part = jax.lax.dynamic_slice_in_dim(padded, frame * hop + hop // 2, size, axis=1)
        return power_spectrum(part * taper, size).T

    slope = 2.0 * hop * size / length  # Bins a frame, for a sweep of twice the sample rate.
    reach = min(size // 2 - 1, 16)
    moves = jnp.asarray(-0.5 * (np.arange(-reach, reach + 1) / slope) ** 2, jnp.float32)
    path = best_path(spectrum, jnp.arange(frames), 2 * moves).T.astype(float) / size
    mass = jnp.sum(pad_to(weights, frames * hop).reshape(-1, frames, hop), axis=-1)
    # Frame j is centred on sample j·hop + hop//2: this takes Gram coefficients in j to powers of n.
    to_samples = basis.shift_matrix(order, -(hop // 2)) / float(hop) ** np.arange(order + 1)
    to_samples = to_samples @ basis.to_monomial(order, frames)
    design = basis.orthonormal(order, frames)
    integrate = np.diag(1 / np.arange(1, order + 1), -1)

    def follow(z: Array, path: Array, mass: Array) -> Array:
        frequency = _unwrapped(path)

        def reweigh(trust: Array, _: None) -> tuple[Array, Array]:
            fitted = weighted_fit(design[:, :-1], frequency, trust)
            return mass / (1 + ((frequency - design[:, :-1] @ fitted) * size / 2) ** 2), fitted

        fitted = jax.lax.scan(reweigh, mass, length=3)[1][-1]
        coeffs = integrate @ to_samples[:, :-1] @ fitted

        def refine(coeffs: Array, smoothing: Array) -> tuple[Array, None]:
            slow = pad_to(demodulate(z, coeffs), frames * hop).reshape(frames, hop).sum(-1)
            slow = smooth(slow, jnp.exp(-0.5 * (np.arange(-6, 7) / smoothing) ** 2))
            change = weighted_fit(design, _unwrapped(turns(slow)), mass * jnp.sqrt(abs2(slow)))
            return coeffs + to_samples @ change, None

        return jax.lax.scan(refine, coeffs, width * jnp.array([3.0, 5.0]))[0]

    return jax.vmap(follow)(z * weights, path, mass)


def _unwrapped(cycles: Array) -> Array:
    return jnp.cumsum(wrap(jnp.diff(cycles, prepend=0)))
