"""How well anything can do: the Cramér-Rao bound, the twin floor, and LSU's variance."""

import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float

from .basis import unit_covariance
from .checks import require_integer
from .noise import AbstractNoise, require_noise
from .numerics import TAU, X64_REMEDY, own_settings, widen, widest_float
from .signal import AbstractSignal

Signal = TypeVar("Signal", bound=AbstractSignal)


@own_settings
def crb(signal: Signal, noise: AbstractNoise, num_samples: int) -> Signal:
    """The Cramér-Rao bound: `signal` with each unknown replaced by its least variance.

    The Fisher information is Re(JᴴJ)·i, where J is the autodiff Jacobian of the waveform and i
    is the noise's information for a shift. It is inverted through a QR factorisation of J, which
    squares no condition number. Differentiable in the signal's and the noise's parameters.
    """
    require_noise(noise, known=True)
    values = signal.unknown_values()
    sizes = [math.prod(v.shape[len(signal.batch_shape) :]) for v in values.values()]
    require_integer("num_samples", num_samples, max(sizes))
    if widest_float() == np.float32 and (
        max(sizes) > 4 or float(num_samples) ** (2 * max(sizes) - 1) > 1e30
    ):
        raise ValueError(f"this bound is beyond float32: {X64_REMEDY}")
    signal = signal.with_values(values)
    return signal.with_values(_variances(signal, jax.tree.map(widen, noise), num_samples))


@eqx.filter_jit
def _variances(signal: AbstractSignal, noise: AbstractNoise, length: int) -> dict[str, Array]:
    n = jnp.arange(length, dtype=float)
    real = not jnp.iscomplexobj(jax.eval_shape(signal, n))

    def for_unit_information(values: dict[str, Array]) -> dict[str, Array]:
        vector, unravel = ravel_pytree(values)
        jacobian = jax.jacfwd(lambda v: signal.with_values(unravel(v))(n).ravel())(vector)
        if not real:
            jacobian = jnp.concatenate([jacobian.real, jacobian.imag])
        norms = jax.lax.stop_gradient(jnp.max(jnp.abs(jacobian), axis=0))
        factor = jnp.linalg.qr(jacobian / norms, mode="r")
        inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(vector)))
        variances = jnp.sum(inverse**2, axis=1) / norms**2
        return unravel(jnp.where(jnp.any(norms == 0), jnp.inf, variances))

    for _ in signal.batch_shape:
        for_unit_information = jax.vmap(for_unit_information)
    leaves, structure = jax.tree.flatten(noise)
    each = jnp.vectorize(lambda _, *p: jax.tree.unflatten(structure, p).information(real))
    information = each(0, *leaves)
    return jax.tree.map(
        lambda v: v / information[(..., *[None] * (v.ndim - len(signal.batch_shape)))],
        for_unit_information(signal.unknown_values()),
    )


def q_function(x: Array) -> Array:
    """The upper tail of the standard normal distribution."""
    return erfc(x / math.sqrt(2)) / 2


def from_db(decibels: ArrayLike) -> Array:
    """A power ratio."""
    return 10 ** (widen(decibels) / 10)


@own_settings
def twin_floor(order: int, num_samples: int, snr_db: ArrayLike) -> Array:
    """About the least outlier rate of any estimator when the coefficients may lie anywhere in the
    region: 2·Q(√(2·N·SNR)·sin(π/2^(order+1))), the chance of preferring one of two twins."""
    require_integer("order", order, 1)
    require_integer("num_samples", num_samples, 1)
    distance = jnp.sqrt(2 * num_samples * from_db(snr_db)) * math.sin(math.pi / 2 ** (order + 1))
    return 2 * q_function(distance)


@own_settings
def lsu_variance(order: int, num_samples: int, snr_db: ArrayLike) -> Float[Array, "... terms"]:
    """The asymptotic variance of each of LSU's coefficients: σ²/(1 − f(−1/2))² times the diagonal
    of (XᵀX)⁻¹, where f is the density of the wrapped phase noise and σ² its variance in cycles².

    Source: McKilliam, Quinn, Clarkson, Moran and Vellambi, "Polynomial phase estimation by least
    squares phase unwrapping". The exact (XᵀX)⁻¹ stands for their limiting Hilbert matrix.
    """
    require_integer("order", order, 0)
    require_integer("num_samples", num_samples, order + 1)
    snr = from_db(snr_db)[..., None]

    def density(cycles: ArrayLike) -> Array:
        along = jnp.sqrt(snr) * jnp.cos(TAU * cycles)
        return jnp.exp(-snr) + math.sqrt(math.pi) * along * jnp.exp(along**2 - snr) * erfc(-along)

    reach = jnp.minimum(0.5, 1.5 / jnp.sqrt(snr))
    nodes, weights = np.polynomial.legendre.leggauss(96)
    cycles = reach * nodes
    variance = jnp.sum(reach * weights * cycles**2 * density(cycles), axis=-1, keepdims=True)
    return variance / (1 - density(0.5)) ** 2 * np.diag(unit_covariance(order, num_samples))
