"""Operations on one image: differences, blurs and the cosine transform."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Image = Float[Array, "rows columns"]

_LONGEST_PRODUCT = 256  # Up to this, a cosine transform is quicker as a product than as an FFT.


class Links(NamedTuple):
    """A value for each pair of neighbouring pixels."""

    down: Float[Array, "rows-1 columns"]
    right: Float[Array, "rows columns-1"]


def pairs(image: Array) -> tuple[Links, Links]:
    """The first and the second pixel of every link."""
    return Links(image[:-1], image[:, :-1]), Links(image[1:], image[:, 1:])


def gradient(image: Array) -> Links:
    """Each link's second pixel less its first."""
    return jax.tree.map(lambda first, second: second - first, *pairs(image))


def gathered(links: Links, sign: int = -1) -> Image:
    """The transpose of `gradient`; with a sign of +1, the sum over each pixel's links."""
    down = jnp.pad(links.down, ((1, 1), (0, 0)))
    right = jnp.pad(links.right, ((0, 0), (1, 1)))
    return down[:-1] + right[:, :-1] + sign * (down[1:] + right[:, 1:])


def around(image: Array, is_open: Links, otherwise: int) -> Array:
    """Each pixel's four neighbours along a first axis, where the link to them is open."""
    first, second = (
        jax.tree.map(lambda link, end: jnp.where(link, end, otherwise), is_open, ends)
        for ends in pairs(image)
    )
    sides = (first.down, second.down, first.right, second.right)
    pads = (((1, 0), (0, 0)), ((0, 1), (0, 0)), ((0, 0), (1, 0)), ((0, 0), (0, 1)))
    return jnp.stack([jnp.pad(x, pad, constant_values=otherwise) for x, pad in zip(sides, pads)])


def laplacian(weights: Links, image: Image) -> Image:
    """The slope of Σ weights·gradient²/2."""
    return gathered(jax.tree.map(jnp.multiply, weights, gradient(image)))


def blur(image: Array, deviation: float) -> Array:
    """About a Gaussian blur of the last two axes, with zeros beyond the edges: two box filters."""
    width = 2 * round((math.sqrt(6 * deviation**2 + 1) - 1) / 2) + 1
    ones = (1,) * image.ndim
    for window in [(*ones[2:], width, 1), (*ones[2:], 1, width)] * 2:
        image = jax.lax.reduce_window(image, 0.0, jax.lax.add, window, ones, "SAME") / width
    return image


def local_mean(values: Array, weights: Array, deviation: float) -> Array:
    """The weighted mean around each pixel; zero where nothing is near."""
    total, mass = blur(jnp.stack([weights * values, weights]), deviation)
    return total / (mass + 1e-6 * jnp.mean(weights) + 1e-30)


@functools.cache
def _cosines(size: int) -> np.ndarray:
    k, n = np.ogrid[:size, :size]
    return np.cos(np.pi * k * (n + 0.5) / size) * np.sqrt(np.where(k == 0, 1, 2) / size)


def _along_rows(image: Image, inverse: bool) -> Image:
    """The orthonormal transform of each row, transposed. A long one is by Makhoul's FFT."""
    size = image.shape[1]
    if size <= _LONGEST_PRODUCT:
        matrix = _cosines(size).astype(image.dtype)
        return (matrix.T if inverse else matrix) @ image.T
    half = size // 2 + 1
    k = np.arange(half)
    scale = np.sqrt(np.where(np.arange(size) == 0, 1, 2) / size).astype(image.dtype)
    twiddle = np.exp(-0.5j * np.pi * k / size).astype(np.result_type(image.dtype, np.complex64))
    shuffle = np.r_[np.arange(0, size, 2), np.arange(1, size, 2)[::-1]]
    if not inverse:
        spectrum = jnp.fft.rfft(jnp.hstack([image[:, ::2], image[:, 1::2][:, ::-1]])) * twiddle
        return (
            jnp.hstack([spectrum.real, -spectrum.imag[:, 1 : size - half + 1][:, ::-1]]) * scale
        ).T
    plain = image / scale
    mirrored = jnp.pad(plain[:, ::-1][:, : half - 1], ((0, 0), (1, 0)))
    spectrum = jax.lax.complex(plain[:, :half], -mirrored) * np.conj(twiddle)
    return jnp.fft.irfft(spectrum, size).T[np.argsort(shuffle)]


def to_cosines(image: Image) -> Image:
    """The orthonormal two-dimensional DCT. It makes the Laplacian diagonal."""
    return _along_rows(_along_rows(image, False), False)


def from_cosines(coefficients: Image) -> Image:
    """The inverse of `to_cosines`."""
    return _along_rows(_along_rows(coefficients, True), True)


def laplacian_spectrum(like: Image) -> Image:
    """The eigenvalues of the unweighted `laplacian`, from 0 to 8."""
    down, right = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in like.shape)
    return jnp.asarray(down, like.dtype)[:, None] + jnp.asarray(right, like.dtype)
