"""Searches on one window of each record, and the filter that carries a window's fit outwards."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ....engines import dechirp, kalman
from ....engines.lattice import VARIANTS, centre, lattice, lattices
from ....models import basis
from ....models.aliasing import phase_of, reduce_coeffs
from ....models.numerics import TAU, magnitude, phasor, turned_back
from ....runtime.batching import take
from ....runtime.scanning import scan_lanes
from ..refine import climb
from .unwrapping import LONGEST_WINDOW, unwrap, unwrap_weighted

# Where each thorough try puts its window, as a share of the room that it has.
PLACES = (0.5, 0.0, 1.0, 0.5, 0.25, 0.75, 0.1, 0.9, 0.4, 0.6, 0.0, 1.0)
_QUICK_SAMPLES = 12  # For each order: enough to carry a fit outwards from about 6 dB.
_QUICK_SURVIVORS = 8


class Searched(NamedTuple):
    """What a search looks at."""

    z: Complex[Array, "batch samples"]  # Analytic, if the record is real.
    weights: Array  # At most one.
    first: Array  # The first and last samples that are present.
    last: Array


class _Outer(NamedTuple):
    """A sample outside the window."""

    time: Array  # From the window's middle.
    real: Array  # Over the amplitude.
    imag: Array
    weight: Array


def _cut(values: Array, start: Array, size: int) -> Array:
    return jax.vmap(lambda row, at: jax.lax.dynamic_slice_in_dim(row, at, size))(values, start)


def _strongest(data: Searched, size: int) -> Array:
    """Where the window with the most signal starts, to a quarter of its size."""
    length = data.z.shape[-1]
    stride = max(1, size // 4)
    strength = (data.weights * magnitude(data.z))[:, : length // stride * stride]
    blocks = strength.reshape(len(strength), -1, stride).sum(-1)
    count = blocks.shape[1] - size // stride + 1
    totals = sum(blocks[:, k : k + count] for k in range(size // stride))
    return jnp.minimum(jnp.argmax(totals, axis=1) * stride, length - size)


def quick(data: Searched, order: int) -> Float[Array, "batch terms"]:
    """A small K-best search on the strongest short window."""
    size = min(data.z.shape[-1], _QUICK_SAMPLES * order)
    start = _strongest(data, size)
    coeffs, _ = unwrap(_cut(data.z, start, size), lattice(order, size), _QUICK_SURVIVORS)
    return _extend(basis.shift(coeffs[:, 0], size // 2 - centre(order, size)), data, start, size)


def thorough(data: Searched, order: int, attempt: Array) -> Float[Array, "batch terms"]:
    """A large K-best search weighted by |y|, on this try's window and lattice basis."""
    length = data.z.shape[-1]
    size = min(length, LONGEST_WINDOW)
    room = jnp.maximum(data.last - data.first + 1 - size, 0)
    start = jnp.minimum(data.first + jnp.array(PLACES)[attempt] * room, length - size).astype(int)
    tables = take(lattices(order, size), attempt % VARIANTS)
    survivors = 32 if length > size else 64  # A short record has fewer windows to try.
    z, weights = _cut(data.z, start, size), _cut(data.weights, start, size)
    coeffs = unwrap_weighted(z, weights, tables, survivors)[:, 0]
    return _extend(basis.shift(coeffs, size // 2 - centre(order, size)), data, start, size)


def dechirped(data: Searched) -> Float[Array, "batch 3"]:
    """The coherent search for a linear chirp, on the strongest window that it can afford."""
    if data.z.shape[-1] <= dechirp.LONGEST:
        return jax.vmap(dechirp.dechirp)(data.z * data.weights)
    size = dechirp.LONGEST
    start = _strongest(data, size)
    z, weights = _cut(data.z, start, size), _cut(data.weights, start, size)
    rough = jax.vmap(dechirp.dechirp)(z * weights)
    coeffs, _ = jax.vmap(functools.partial(climb, tolerance=1e-3))(rough, z, weights)
    return _extend(basis.shift(coeffs, size // 2), data, start, size)


def _outwards(start: Array, size: int, length: int) -> Array:
    """The indices outside each window: from either side in turn, and then from the longer side."""
    k = jnp.arange(length - size)
    before = start[:, None]
    after = length - before - size
    paired = k < 2 * jnp.minimum(before, after)
    leftwards = jnp.where(paired, k % 2 == 0, before > after)
    distance = jnp.where(paired, k // 2, k - jnp.minimum(before, after))
    return jnp.where(leftwards, before - 1 - distance, before + size + distance)


def _absorb(_: None, __: None, belief: kalman.Belief, sample: _Outer) -> tuple[kalman.Belief, None]:
    powers = tuple(sample.time**k for k in range(len(belief.mean)))
    wave = phasor(kalman.dot(powers, belief.mean))
    error = (sample.imag * wave.real - sample.real * wave.imag) / TAU
    return kalman.correct_linear(belief, powers, error, sample.weight), None


def _extend(coeffs: Array, data: Searched, start: Array, size: int) -> Array:
    """Carry a window's fit over the whole record with an EKF that works outwards from it.

    `coeffs` are about the window's middle, the result about sample 0.
    """
    length = data.z.shape[-1]
    middle = start + size // 2
    if size == length:
        return basis.shift(coeffs, -(size // 2))

    inside = _cut(data.weights, start, size)
    wave = phasor(phase_of(coeffs, jnp.arange(size, dtype=float) - size // 2))
    mass = jnp.sum(inside, axis=-1) + 1e-30
    gain = jnp.sum(inside * turned_back(_cut(data.z, start, size), wave), axis=-1)
    amplitude = (magnitude(gain) / mass + 1e-15)[:, None]
    unit = basis.unit_covariance(coeffs.shape[-1] - 1, size, size // 2)
    belief = kalman.from_arrays(coeffs, unit * (size / mass)[:, None, None])

    index = _outwards(start, size, length)
    z, weights = (jnp.take_along_axis(x, index, axis=1) for x in (data.z, data.weights))
    time = (index - middle[:, None]).astype(float)
    outer = _Outer(time, z.real / amplitude, z.imag / amplitude, weights)
    belief, _ = scan_lanes(_absorb, None, None, belief, outer)
    return basis.shift(reduce_coeffs(jnp.stack(belief.mean, axis=-1)), -middle)
