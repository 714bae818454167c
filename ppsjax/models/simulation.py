"""Records drawn from a signal and a noise model, and the likelihood of a record under them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .aliasing import phase_of
from .basis import derivative, to_monomial
from .checks import require_choice, require_integer, require_range
from .noise import AbstractNoise, require_noise
from .numerics import own_settings, widen
from .signal import AbstractSignal


def _aligned(noise: AbstractNoise, trailing: int) -> AbstractNoise:
    """Noise whose parameters broadcast against the batch axes of a record."""
    return jax.tree.map(lambda p: widen(p).reshape(np.shape(p) + (1,) * trailing), noise)


@own_settings
def random_walk(key: PRNGKeyArray, shape: tuple[int, ...], step_variance: ArrayLike) -> Array:
    """A Gaussian random walk along the last axis that starts at zero."""
    require_range("step_variance", step_variance, 0)
    steps = jnp.sqrt(widen(step_variance)) * jax.random.normal(key, shape)
    return jnp.cumsum(steps.at[..., 0].set(0), axis=-1)


@own_settings
def simulate(
    key: PRNGKeyArray,
    signal: AbstractSignal,
    noise: AbstractNoise,
    num_samples: int,
    trials: int | None = None,
    *,
    amplitude_step_variance: ArrayLike | None = None,
) -> Array:
    """Signal plus noise at n = 0 … num_samples − 1, with a leading axis of `trials` if given.

    With `amplitude_step_variance`, the amplitude is a random walk from `signal.amplitude`.
    """
    require_integer("num_samples", num_samples, 1)
    require_noise(noise, known=True)
    signal.check_precision(num_samples)
    n = jnp.arange(num_samples, dtype=float)
    clean = signal(n)
    trailing = clean.ndim - len(signal.batch_shape)
    noise = _aligned(noise, trailing)
    shape = np.broadcast_shapes(clean.shape, *(p.shape for p in jax.tree.leaves(noise)))
    if trials is not None:
        require_integer("trials", trials, 1)
        shape = (trials, *shape)
    if amplitude_step_variance is not None:
        steps = (*shape[:-trailing], *(1,) * (trailing - 1), num_samples)
        walk = random_walk(jax.random.fold_in(key, 1), steps, amplitude_step_variance)
        clean = clean + walk * signal.with_values({"amplitude": jnp.ones(signal.batch_shape)})(n)
    return clean + noise.sample(key, shape, clean.dtype)


@own_settings
def log_likelihood(signal: AbstractSignal, noise: AbstractNoise, y: ArrayLike) -> Array:
    """log p(y | signal, noise) for each record. NaN samples are left out."""
    require_noise(noise, known=True)
    y = widen(y)
    clean = signal(jnp.arange(y.shape[-1], dtype=float))
    trailing = clean.ndim - len(signal.batch_shape)
    missing = jnp.isnan(y)
    terms = _aligned(noise, trailing).log_prob(jnp.where(missing, 0, y) - clean)
    return jnp.sum(jnp.where(missing, 0, terms), axis=tuple(range(-trailing, 0)))


@own_settings
def random_coeffs(
    key: PRNGKeyArray,
    order: int,
    num_samples: int,
    region: str = "slow",
    trials: int | None = None,
) -> Array:
    """Random coefficients, with a leading axis of `trials` if given.

    `region` is "anywhere" (uniform over the identifiable region), "slow" (the frequency stays
    between −1/2 and 1/2, and sweeps 10% to 90% of that band) or "positive" (the same between 0
    and 1/2, for real signals).
    """
    require_integer("order", order, 0)
    require_integer("num_samples", num_samples, order + 1)
    require_choice("region", region, ("slow", "positive", "anywhere"))
    batch = () if trials is None else (trials,)
    unit: Any = jax.random.uniform(key, (*batch, order + 3))
    terms = unit[..., : order + 1] - 0.5
    if region == "anywhere" or order == 0:
        return terms / np.cumprod(np.maximum(np.arange(order + 1), 1))
    low, width = (-0.49, 0.98) if region == "slow" else (0.02, 0.46)
    sweep = width * (0.1 + 0.8 * unit[..., -1:]) * (order > 1)
    bend = (terms * (np.arange(order + 1) > 1) / np.maximum(np.arange(order + 1), 1) ** 2) @ (
        to_monomial(order, num_samples).T
    )
    frequency = phase_of(derivative(bend), np.linspace(0, num_samples - 1, 256))
    lowest = frequency.min(axis=-1, keepdims=True)
    gain = sweep / jnp.maximum(frequency.max(axis=-1, keepdims=True) - lowest, 1e-30)
    offset = low + (width - sweep) * unit[..., -2:-1] - gain * lowest
    return (gain * bend).at[..., 1].add(offset[..., 0]).at[..., 0].set(terms[..., 0])
