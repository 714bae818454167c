"""The first look at an image: a filter that follows its fringes, however steep they are.

Within a small window, fringes are a plane wave, and so a peak in the window's spectrum. Keeping the
peaks and dropping the noise is Kemao's windowed Fourier filter.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ...engines.images.grids import Image, blur, gradient
from ...engines.spectrogram import rough_floor
from ...models.numerics import abs2, turns, wrap

_WINDOWS = (12, 32)  # The small one follows tight curves; the large one finds fainter fringes.
_OVERLAP = 3  # Windows over each pixel, along each axis.
_THRESHOLD = 3.5  # Times the noise: what a bin must pass. Noise then keeps under 1% of its power.
_CLIP = 2.5  # Times the noise: the most that a bin adds to its estimate.

# Rough ground has no fringes wider than a few pixels. It gets a small window, and keeps a share of
# what that drops.
_ROUGH_WINDOW = 6
_ROUGH_SHARE = 0.3
_RESIDUE_DEVIATION = 12.0  # Pixels, over which residues are counted.
_FEW_RESIDUES = 1e-3  # For a pixel. So few do no harm.
_KEPT_DEVIATION = 6.0
_NOISE_KEPT = 0.006  # Of the power over so many pixels: more than that window ever keeps of noise.
_WORSE = (0.7, 1.4)  # The usual filter's residues over the light one's: where they change places.


def _background(power: Array) -> Array:
    """The clipped mean of each window's spectrum. Unlike `noise_floor`, it lets the broad skirts of
    rough ground raise it. If they are kept as fringes, more cycles slip."""

    def improve(_: int, level: Array) -> Array:
        clipped = jnp.minimum(power, _CLIP * level)
        return jnp.mean(clipped, axis=-1, keepdims=True) / (1 - math.exp(-_CLIP)) + 1e-30

    return jax.lax.fori_loop(0, 3, improve, rough_floor(power, axis=-1))


def _filtered(z: Complex[Array, "rows columns"], window: int) -> Array:
    step = window // _OVERLAP
    window = step * _OVERLAP
    taper = np.sin(np.pi * (np.arange(window) + 0.5) / window).astype(z.real.dtype)
    taper = taper[:, None] * taper
    rows, columns = (-(-size // window) + 1 for size in z.shape)
    spare = [
        (window, (count + 1) * window - window - size)
        for count, size in zip((rows, columns), z.shape)
    ]
    padded = jnp.pad(z, spare)

    def add_one_tiling(total: Array, offset: Array) -> tuple[Array, None]:
        tiled = jax.lax.dynamic_slice(padded, offset, (rows * window, columns * window))
        tiles = tiled.reshape(rows, window, columns, window).swapaxes(1, 2)
        spectra = jnp.fft.fft2(tiles * taper)
        power = abs2(spectra).reshape(rows, columns, -1)
        noise = _background(power)
        gain = jnp.maximum(power - _THRESHOLD * noise, 0) / (power + noise + 1e-15)
        tiles = jnp.fft.ifft2(spectra * gain.reshape(spectra.shape)) * taper
        tiled = tiles.swapaxes(1, 2).reshape(tiled.shape)
        tiled += jax.lax.dynamic_slice(total, offset, tiled.shape)
        return jax.lax.dynamic_update_slice(total, tiled, offset), None

    offsets = step * (1 + np.argwhere(np.ones((_OVERLAP, _OVERLAP))).astype(np.int32))
    total, _ = jax.lax.scan(jax.checkpoint(add_one_tiling), jnp.zeros_like(padded), offsets)
    return total[window : window + z.shape[0], window : window + z.shape[1]] * (2 / _OVERLAP) ** 2


def fringe_filter(z: Complex[Array, "rows columns"]) -> Array:
    """The part of the image that is locally coherent. It is near zero where there is only noise."""
    small, large = (_filtered(z, window) for window in _WINDOWS)
    return (small + large) / 2


def _residues(z: Array, present: Image) -> Image:
    """How densely the phase fails to close round four pixels, near each one."""
    down, right = map(wrap, gradient(turns(z)))
    curl = jnp.abs(jnp.diff(down, axis=1) - jnp.diff(right, axis=0))
    held = present[1:, 1:] * present[:-1, 1:] * present[1:, :-1] * present[:-1, :-1]
    return blur(jnp.pad(curl * held, ((0, 1), (0, 1))), _RESIDUE_DEVIATION)


def light_filter(z: Array, filtered: Array, present: Image) -> tuple[Array, Image]:
    """The image lightly filtered, and from 0 to 1 where that is the better guide. A filter that
    smooths true roughness away leaves more residues than one that leaves some noise."""
    even = z * (abs2(z) + 1e-12) ** -0.25  # In so small a window, one bright pixel would rule.
    light = _filtered(even, _ROUGH_WINDOW)
    usual, other = (_residues(jax.lax.stop_gradient(x), present) for x in (filtered, light))
    worse = usual / (other + _FEW_RESIDUES)
    share = jnp.clip((worse - _WORSE[0]) / (_WORSE[1] - _WORSE[0]), 0, 1)
    kept, power = blur(jax.lax.stop_gradient(jnp.stack([abs2(light), abs2(even)])), _KEPT_DEVIATION)
    share *= jnp.clip(kept / (_NOISE_KEPT * power + 1e-20) - 1, 0, 1)
    return light + _ROUGH_SHARE * even, share
