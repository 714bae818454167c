"""The likelihood polish, applied to the polynomial model of one record."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...engines.polish import polish
from ...models import basis
from ...models.aliasing import phase_of, reduce_coeffs
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import (
    carrier,
    magnitude,
    phasor,
    residual,
    scaled,
    stored,
    turned_back,
    turns,
    wrap,
)
from ...models.sums import totals
from ..records import Records

Coeffs = Float[Array, " terms"]


def waveform(coeffs: Array, length: int, real: bool = False) -> Array:
    """The signal of unit amplitude."""
    return carrier(phase_of(coeffs, jnp.arange(length, dtype=float)), real)


def demodulate(y: Array, coeffs: Array) -> Array:
    """y times the conjugate of the waveform."""
    return turned_back(y, waveform(coeffs, y.shape[-1]))


def climb(
    coeffs: Coeffs,
    y: Array,
    weights: Array,
    noise: AbstractNoise | None = None,
    amplitude: Array | None = None,
    tolerance: float = 1e-7,
) -> tuple[Coeffs, Array]:
    """The coefficients and amplitude at the nearest maximum of the likelihood, which is Gaussian
    by default. Without `amplitude`, it and the constant phase start from a projection."""
    order, length, y = len(coeffs) - 1, len(y), stored(y)
    coeffs = reduce_coeffs(jax.lax.stop_gradient(coeffs))
    base, design = wrap(phase_of(coeffs, jnp.arange(length))), basis.orthonormal(order, length)
    start = jnp.zeros(order + 1)
    if amplitude is None:
        turned = scaled(weights, turned_back(y, phasor(base)))
        along, across, mass = totals(turned.real, turned.imag, weights)
        gain = jax.lax.complex(along / mass, across / mass)
        start = start.at[0].set(turns(gain))
        amplitude = magnitude(gain) * (1 if jnp.iscomplexobj(y) else 2)
    change, amplitude = polish(
        lambda x: (base + design @ x, design),
        start,
        amplitude,
        y,
        weights,
        noise or GaussianNoise(1.0),
        tolerance,
    )
    change = change.at[0].add(jnp.where(amplitude < 0, 0.5, 0))
    return coeffs + basis.to_monomial(order, length) @ change, jnp.abs(amplitude)


def maximise_likelihood(coeffs: Coeffs, record: Records) -> tuple[Coeffs, Array]:
    """`climb` under the record's own noise model, whose unknown parameters are fitted in turn."""
    y, weights = record.samples, record.weights
    found = climb(coeffs, y, weights * record.limiter())
    if record.gaussian:
        return found

    def again(found: tuple[Coeffs, Array], _: None) -> tuple[tuple[Coeffs, Array], None]:
        coeffs, amplitude = found
        noise = record.noise.fit(
            residual(y, amplitude, waveform(coeffs, len(y), record.real)), weights
        )
        return climb(coeffs, y, weights, noise, amplitude), None

    return jax.lax.scan(again, found, length=1 if record.noise.known else 2)[0]
