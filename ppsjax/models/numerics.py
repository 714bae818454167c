"""Arithmetic on phases in cycles, and the JAX settings under which the package is traced."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

P = ParamSpec("P")
T = TypeVar("T")

TAU = 2 * math.pi
X64_REMEDY = 'call jax.config.update("jax_enable_x64", True) at the start of your program'


def own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with NumPy's promotion rules and full-precision products (no TF32).

    The caller's settings, strict ones too, are back in force when it returns.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return wrapped


def widest_float() -> np.dtype:
    """Float64 if x64 is on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def widen(x: Any) -> Array:
    """`x` as the widest real or complex type available."""
    return jnp.asarray(x, complex if jnp.iscomplexobj(x) else float)


def wrap(cycles: Array) -> Array:
    """The distance from the nearest integer, in [-1/2, 1/2]."""
    return cycles - jnp.rint(cycles)


def wrap_angle(radians: Array) -> Array:
    """The same angle in [-π, π]."""
    return radians - TAU * jnp.rint(radians / TAU)


def abs2(x: Array) -> Array:
    """|x|², differentiable at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def inner(a: Array, b: Array) -> Array:
    """Re(conj(a) b), elementwise."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def magnitude(x: Array) -> Array:
    """|x|, with a zero derivative at zero."""
    power = abs2(x)
    return jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)


def turns(z: Array) -> Array:
    """The angle of `z` in cycles, with a zero derivative at zero."""
    return jnp.angle(jnp.where(abs2(z) > 0, z, 1)) / TAU


def horner(coeffs: Any, x: Any) -> Array:
    """Σ coeffs[k] x^k, where `coeffs[k]` broadcasts against `x`."""
    total = coeffs[-1] + 0 * x
    for k in range(len(coeffs) - 2, -1, -1):
        total = total * x + coeffs[k]
    return total


_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(11)]


@jax.custom_jvp
@jax.jit
def phasor(cycles: Array) -> Array:
    """exp(2πj·cycles), to rounding error.

    A series for the half angle, because XLA's CPU backend vectorises polynomials but calls the
    C library once for each sine. The whole cycles are removed first, and exactly.
    """
    x = wrap(cycles)
    terms = 11 if x.dtype == jnp.float64 else 7
    sine, cosine = x * horner(_SINE[:terms], x * x), horner(_COSINE[:terms], x * x)
    return jax.lax.complex(1 - 2 * sine * sine, 2 * sine * cosine)


@phasor.defjvp
def _phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z, turn = phasor(*primals), TAU * tangents[0]
    return z, jax.lax.complex(-z.imag * turn, z.real * turn)


def carrier(cycles: Array, real: bool) -> Array:
    """The waveform of unit amplitude: exp(2πj·cycles), or its real part."""
    return phasor(cycles).real if real else phasor(cycles)


def carrier_and_slope(cycles: Array, real: bool) -> tuple[Array, Array]:
    """`carrier` and its derivative in the phase, by autodiff."""
    return jax.jvp(lambda x: carrier(x, real), (cycles,), (jnp.ones_like(cycles),))
