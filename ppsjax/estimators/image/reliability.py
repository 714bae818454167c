"""How far each pixel's angle can be trusted, and where there is any signal at all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ...engines.images.grids import Image, blur, local_mean, pairs
from ...models.numerics import TAU, abs2, magnitude, turned_back, turns

# An angle's concentration grows as |z| for a steady amplitude, and as |z|² for one that fades.
_EXPONENTS = np.array([1.0, 1.5, 2.0])
_LOCAL = 6.0  # Pixels over which the coherence is judged. Its own noise is then about 10%.
_FINE = 2.5  # The same for finding a band of noise.
_NEAREST = 1.2  # And for finding a cliff.
_EVEN = 0.25  # The scatter of its logarithm that is put down to that noise.
_HEARD_SHARE = 0.035  # Of the power, that the fringe filter must keep. Of noise it keeps 0.5%.
_ALONG_SHARE = 0.3  # Of the usual coherence: a stretch with less is noise.
_EDGE_SHARE = 0.75  # Noise has a coherence of one half with what the filter keeps of it.
_RIPPLE = 6.0  # Pixels: what is narrower may be noise.
_MOST_BARE_RIPPLE = 0.25  # Radians RMS. A larger one that is smooth is taken for relief.
_RIPPLE_SHARE = 0.35  # That it holds of noise which is correlated over a few pixels.


class Coherence(NamedTuple):
    """The image against its filtered self."""

    turned: Complex[Array, "rows columns"]  # Each pixel, less the filtered phase.
    heard: Array  # Whether there is a signal.
    trust: Image  # In the filtered phase, from 0 to 1.


def coherence_of(z: Array, filtered: Array, present: Image) -> Coherence:
    """`present` is one or zero."""
    size = magnitude(filtered)
    turned = turned_back(z, filtered) / (size + 1e-12)
    cosine = turned.real / (magnitude(z) + 1e-20)
    rows = jax.lax.stop_gradient(jnp.stack([abs2(filtered), abs2(z), cosine, present]))
    kept, power = blur(rows[:2], _LOCAL)
    near_power, along, mass = blur(rows[1:], _FINE)
    strong = kept > _HEARD_SHARE * power
    usual = jnp.sum(kept * along) / (jnp.sum(kept * mass) + 1e-20)
    # The filter carries fringes on into the noise beside them, so more is asked there.
    beside_noise = blur(~strong * present, 2 * _LOCAL) > 0.003
    least = usual * jnp.where(beside_noise, _EDGE_SHARE, _ALONG_SHARE)
    heard = strong & (along > least * mass) & (present > 0)
    strength = jax.lax.stop_gradient(size) * jax.lax.rsqrt(near_power / (mass + 1e-20) + 1e-20)
    return Coherence(
        turned, heard, present * jnp.minimum(strength, 1) ** 2 * jnp.where(heard, 1, 0.05)
    )


def agreement(z: Array, phase: Image, heard: Array) -> Image:
    """From 0 to 1, how well the pixels bear out a filtered phase, beside how well they usually do.
    A filter bridges a thin cliff with smooth fringes, and only the pixels show it."""
    misfit = local_mean(1 - jnp.cos(TAU * turns(z) - phase), magnitude(z), _NEAREST)
    usual = jnp.sum(heard * misfit) / (jnp.sum(heard, dtype=misfit.dtype) + 1)
    return (1 + misfit / (usual + 1e-6)) ** -2


def _concentration_of(cosine: Array) -> Array:
    """The von Mises concentration with this mean cosine, by the formula of Banerjee and others."""
    cosine = jnp.clip(cosine, 0.02, 1 - 1e-6)
    return cosine * (2 - cosine**2) / (1 - cosine**2)


def estimated_concentration(z: Array, turned: Array, weights: Image, has_amplitude: bool) -> Image:
    """Each angle's concentration, from how the angles scatter about the filtered phase."""
    size = magnitude(z)
    present = (weights > 0).astype(size.dtype)
    loss = 1 - turned.real / (size + 1e-20)  # 1 − cos, whose mean is about 1/(2·concentration).
    relative = size / (local_mean(size, present, _LOCAL) + 1e-20)

    def shape(exponent: Array) -> Image:
        return weights * (relative + 1e-6) ** exponent if has_amplitude else weights

    def misfit(exponent: Array) -> Array:
        """Less the log likelihood at the best scale, with a weak pixel's angle taken as uniform."""
        form = shape(exponent)
        scale = jnp.sum(present) / (2 * jnp.sum(form * loss) + 1e-20)
        concentration = scale * form
        return jnp.sum(
            present * (concentration * loss + jnp.log(jax.scipy.special.i0e(concentration)))
        )

    exponents = jnp.asarray(_EXPONENTS, size.dtype)
    form = shape(exponents[jnp.argmin(jax.lax.stop_gradient(jax.lax.map(misfit, exponents)))])

    # The scale may change across the image, with the coherence. Small changes are only noise.
    local = jnp.log(_concentration_of(1 - local_mean(loss, form, _LOCAL)))
    typical = jnp.sum(present * local) / jnp.sum(present)
    away = local - typical
    scale = jnp.exp(typical + away * away**2 / (away**2 + 4 * _EVEN**2))
    return scale * form / (local_mean(form, present, _LOCAL) + 1e-20)


def correlated_variance(level: Array, residual: Image, heard: Image) -> Image:
    """The variance of noise that neighbours share, which smoothing takes for signal.

    Noise is circular, so it moves the amplitude as much as the phase, and with the same
    correlation. The lesser of their two ripples bounds it. Where the amplitude is constant, any
    small ripple is suspect. `residual` is the unwrapped angle, less its steps.
    """

    def ripple(values: Image) -> Image:
        for _ in range(2):  # The second pass takes out what a curved surface leaves.
            values -= local_mean(values, heard, _RIPPLE)
        return heard * values

    size = magnitude(level)
    phase = ripple(residual)
    amplitude = ripple(size / (local_mean(size, heard, _RIPPLE) + 1e-20))
    is_bare = jnp.mean(amplitude**2) < 1e-10
    first, second = pairs(jnp.sign(jnp.where(is_bare, phase, amplitude)))
    amplitude = jnp.where(is_bare, _MOST_BARE_RIPPLE, amplitude)
    products = jnp.append(*jax.tree.map(jnp.multiply, first, second))
    alike = jnp.sum(products) / (jnp.sum(jnp.abs(products)) + 1)
    correlation = jnp.sin(jnp.pi / 2 * jnp.maximum(alike, 0))  # The arcsine law.
    least = jnp.minimum(*(local_mean(x**2, heard, 2 * _LOCAL) for x in (phase, amplitude)))
    return correlation**4 * least / _RIPPLE_SHARE
