"""Random moves of the noise that leave its distribution as it is.

Each is reversible. So if it is kept only when the trial still fails, it also leaves the
distribution of the failures as it is. A `reach` of 0 is no move, and 1 is a fresh draw.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...models.colour import ColouredNoise
from ...models.noise import AbstractNoise, GaussianNoise, ImpulsiveNoise, standard_normal
from ...models.numerics import magnitude, scaled, turned_back


def can_move(noise: AbstractNoise) -> bool:
    """Whether it is Gaussian, or has independent samples."""
    return noise.white or isinstance(noise, ColouredNoise)


def moved(key: PRNGKeyArray, w: Array, noise: AbstractNoise, reach: Array) -> Array:
    """Samples `w` of the noise, with a share of reach² of their power renewed."""
    drawing, choosing, nudging = jax.random.split(key, 3)
    fresh = noise.sample(drawing, w.shape, w.dtype)
    memory = jnp.sqrt(1 - reach**2)
    if isinstance(noise, GaussianNoise | ColouredNoise):
        return scaled(memory, w) + scaled(reach, fresh)
    is_redrawn = jax.random.uniform(choosing, w.shape) >= memory
    return jnp.where(is_redrawn, fresh, _nudged(nudging, w, noise, reach))


def _nudged(key: PRNGKeyArray, w: Array, noise: AbstractNoise, reach: Array) -> Array:
    """A step of Metropolis's for each sample alone, as in Au and Beck's subset simulation. It is
    taken in the logarithm, so that it suits an impulse as well as a quiet sample."""
    stepping, judging = jax.random.split(key)
    step = scaled(reach / 2, standard_normal(stepping, w.shape, w.dtype))
    proposed = w * jnp.exp(step)
    log_jacobian = step.real * (2 if jnp.iscomplexobj(w) else 1)
    log_odds = noise.log_prob(proposed) - noise.log_prob(w) + log_jacobian
    return jnp.where(-jax.random.exponential(judging, w.shape) < log_odds, proposed, w)


def riding(w: Array, clean: Array, noise: AbstractNoise) -> Array:
    """The noise turned by the signal's phase, where that leaves its distribution as it is. Noise
    that defeats one signal then tends to defeat another, so a trial's signal can be redrawn."""
    if not (jnp.iscomplexobj(w) and isinstance(noise, GaussianNoise | ImpulsiveNoise)):
        return w
    size = magnitude(clean)
    return jnp.where(size > 0, scaled(1 / size, turned_back(w, clean.conj())), w)
