"""Arithmetic on phases in cycles."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..runtime.devices import room

TAU = 2 * math.pi

_divided_by_one = jax.custom_jvp(lambda x: x / (0 * x + 1))
_divided_by_one.defjvp(lambda primals, tangents: (_divided_by_one(*primals), tangents[0]))
_stored = jax.jit(_divided_by_one)


def stored(x: Array) -> Array:
    """`x`, computed once on a CPU. There XLA fuses cheap arithmetic into whatever reads it, and
    then repeats it for every read; it never does so with a division. (`optimization_barrier` is
    dropped before fusion.) `x` must be finite. A complex `x` is kept as two real arrays."""
    if room():  # There arithmetic is cheap, and a kernel is not.
        return x
    if jnp.iscomplexobj(x):
        return jax.lax.complex(_stored(x.real), _stored(x.imag))
    return _stored(x)


def wrap(cycles: Array) -> Array:
    """The distance from the nearest integer, in [-1/2, 1/2]."""
    return cycles - jnp.rint(cycles)


def unwrapped(cycles: Array) -> Array:
    """The sequence that differs from `cycles` by integers, and takes no step of over a half."""
    return jnp.cumsum(wrap(jnp.diff(cycles, prepend=0)), axis=-1)


def wrap_angle(radians: Array) -> Array:
    """The same angle in [-π, π]."""
    return radians - TAU * jnp.rint(radians / TAU)


def abs2(x: Array) -> Array:
    """|x|², differentiable at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def inner(a: Array, b: Array) -> Array:
    """Re(conj(a) b), elementwise."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


# XLA's CPU backend does not vectorise a kernel that holds a complex number, but it drops one that
# is only put together and taken apart again. So the next four work on the parts.


def scaled(factor: Array, z: Array) -> Array:
    """factor·z, for a real factor."""
    return jax.lax.complex(factor * z.real, factor * z.imag) if jnp.iscomplexobj(z) else factor * z


def added(a: Array, b: Array) -> Array:
    """a + b, where both are real or both are complex."""
    return jax.lax.complex(a.real + b.real, a.imag + b.imag) if jnp.iscomplexobj(a) else a + b


def residual(y: Array, amplitude: Array, wave: Array) -> Array:
    """y − amplitude·wave, for a real amplitude."""
    if not jnp.iscomplexobj(y):
        return y - amplitude * wave
    return jax.lax.complex(y.real - amplitude * wave.real, y.imag - amplitude * wave.imag)


def turned_back(y: Array, wave: Array) -> Array:
    """y·conj(wave), for a complex wave."""
    if not jnp.iscomplexobj(y):
        return jax.lax.complex(y * wave.real, -y * wave.imag)
    return jax.lax.complex(inner(wave, y), y.imag * wave.real - y.real * wave.imag)


def magnitude(x: Array) -> Array:
    """|x|, with a zero derivative at zero."""
    power = abs2(x)
    return jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)


_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(11)]


@jax.custom_jvp
@jax.jit
def turns(z: Array) -> Array:
    """The angle of `z` in cycles, to rounding error, with a zero derivative at zero.

    A series, for the same reason as in `phasor`.
    """
    x, y = jnp.abs(z.real), jnp.abs(z.imag)
    larger = jnp.maximum(x, y)
    tangent = jnp.minimum(x, y) / jnp.where(larger > 0, larger, 1)
    for _ in range(2):  # Halve the angle.
        tangent = tangent / (1 + jnp.sqrt(1 + tangent * tangent))
    terms = _ARCTANGENT[: 11 if x.dtype == jnp.float64 else 5]
    octant = 4 / TAU * tangent * horner(terms, tangent * tangent)
    quadrant = jnp.where(y > x, 0.25 - octant, octant)
    half = jnp.where(z.real < 0, 0.5 - quadrant, quadrant)
    return stored(jnp.where(z.imag < 0, -half, half))


@turns.defjvp
def _turns_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z, power = primals[0], abs2(primals[0])
    across = z.real * tangents[0].imag - z.imag * tangents[0].real
    return turns(z), across / (TAU * jnp.where(power > 0, power, 1))


def quantile(values: Array, counted: Array, level: float) -> Array:
    """The `level` quantile of the `counted` values that are positive, along the last axis; zero
    if there are none. It bisects on their leading 32 bits, which is far quicker than a sort."""
    values = jnp.where(counted, values, 0)
    keys = jax.lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    keys = (keys >> 8 * (values.dtype.itemsize - 4)).astype(jnp.int32)

    def reaching(bound: Array) -> Array:
        return jnp.sum(keys >= bound, axis=-1, keepdims=True, dtype=jnp.int32)

    def narrow(k: Array, bound: Array) -> Array:
        higher = bound | (2**30 >> k).astype(jnp.int32)
        return jnp.where(reaching(higher) > above, higher, bound)

    above = jnp.floor((1 - level) * reaching(jnp.int32(1)))
    bound = jax.lax.fori_loop(0, 31, narrow, jnp.zeros(above.shape, jnp.int32))
    return jnp.max(jnp.where(keys <= bound, values, 0), axis=-1)


def horner(coeffs: Sequence[ArrayLike], x: ArrayLike) -> Array:
    """Σ coeffs[k] x^k, where `coeffs[k]` broadcasts against `x`."""
    total = jnp.asarray(coeffs[-1] + 0 * x)
    for k in range(len(coeffs) - 2, -1, -1):
        total = total * x + coeffs[k]
    return total


_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def _sine(x: Array) -> Array:
    """sin πx, from −1/2 to 1/2."""
    return x * horner(_SINE[: 11 if x.dtype == jnp.float64 else 7], x * x)


def cosine(cycles: Array) -> Array:
    """cos(2π·cycles), by the same series."""
    return _sine(0.5 - 2 * jnp.abs(wrap(cycles)))


def _half_angle(x: Array) -> Array:
    """sin πx, and cos πx as the sine of the complement. One kernel makes both."""
    is_first = np.array([True, False]).reshape(2, *[1] * x.ndim)
    return stored(_sine(jnp.where(is_first, x[None], 0.5 - jnp.abs(x[None]))))


@jax.custom_jvp
@jax.jit
def phasor(cycles: Array) -> Array:
    """exp(2πj·cycles), to rounding error.

    A series for the half angle, because XLA's CPU backend vectorises polynomials but calls the
    C library once for each sine. The whole cycles are removed first, and exactly.
    """
    sine, cosine = _half_angle(wrap(cycles))
    return jax.lax.complex(1 - 2 * sine * sine, 2 * sine * cosine)


@phasor.defjvp
def _phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z, turn = phasor(*primals), TAU * tangents[0]
    return z, jax.lax.complex(-z.imag * turn, z.real * turn)


_ATANH = [2 / (2 * k + 1) for k in range(11)]


@jax.custom_jvp
def logarithm(x: Array) -> Array:
    """log x for positive x, to rounding error. A series, for the same reason as in `phasor`."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into 2^exponent and a factor from √½ to √2.
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    factor = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (factor - 1) / (factor + 1)
    octaves = exponent.astype(jnp.int32).astype(jnp.float64)
    return ratio * horner(_ATANH, ratio * ratio) + math.log(2) * octaves + 0 * x


logarithm.defjvp(lambda primals, tangents: (logarithm(*primals), tangents[0] / primals[0]))


def channels(z: Array) -> tuple[Array, ...]:
    """The real and imaginary parts, or a real value alone."""
    return (z.real, z.imag) if jnp.iscomplexobj(z) else (z,)


def carrier(cycles: Array, real: bool) -> Array:
    """The waveform of unit amplitude: exp(2πj·cycles), or its real part."""
    return phasor(cycles).real if real else phasor(cycles)


def carrier_and_slope(cycles: Array, real: bool) -> tuple[Array, Array]:
    """`carrier` and its derivative in the phase, by autodiff."""
    return jax.jvp(lambda x: carrier(x, real), (cycles,), (jnp.ones_like(cycles),))
