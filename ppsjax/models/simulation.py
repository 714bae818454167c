"""Records drawn from a signal and a noise model, and the likelihood of a record under them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..runtime.precision import in_float64
from ..runtime.tracing import own_settings, widen
from .aliasing import phase_of
from .basis import derivative, integrated_legendre, to_monomial
from .checks import as_times, require_choice, require_integer, require_range
from .noise import AbstractNoise, require_noise
from .signal import AbstractSignal


class _Family(NamedTuple):
    """Where a random frequency law lies, in cycles per sample."""

    low: float
    width: float
    least_share: float  # Of the width, that it sweeps.
    most_share: float


_FAMILIES = {
    "slow": _Family(-0.49, 0.98, 0.1, 0.9),
    "positive": _Family(0.02, 0.46, 0.1, 0.9),
    "in-band": _Family(-0.45, 0.9, 1 / 9, 1.0),
    "in-band-positive": _Family(0.025, 0.45, 1 / 9, 1.0),
}


def _aligned(noise: AbstractNoise, trailing: int) -> AbstractNoise:
    """Noise whose parameters broadcast against the batch axes of a record."""
    return jax.tree.map(lambda p: widen(p).reshape(np.shape(p) + (1,) * trailing), noise)


@own_settings
def random_walk(key: PRNGKeyArray, shape: tuple[int, ...], step_variance: ArrayLike) -> Array:
    """A Gaussian random walk along the last axis that starts at zero."""
    require_range("step_variance", step_variance, 0)
    steps = jnp.sqrt(widen(step_variance)) * jax.random.normal(key, shape)
    return jnp.cumsum(steps.at[..., 0].set(0), axis=-1)


@in_float64
@own_settings
def simulate(
    key: PRNGKeyArray,
    signal: AbstractSignal,
    noise: AbstractNoise,
    num_samples: int,
    trials: int | None = None,
    *,
    amplitude_step_variance: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> Array:
    """Signal plus noise at n = 0 … num_samples − 1, or at other times.

    Args:
        key: A JAX random key.
        signal: Any signal model, which may have batch axes.
        noise: Any noise model, with its parameters given.
        num_samples: The length of a record.
        trials: If given, a leading axis of independent draws.
        amplitude_step_variance: If given, the amplitude is a random walk from `signal.amplitude`,
            with steps of this variance.
        times: Of the samples, in order. Coloured noise and the walk go by the samples' numbers.

    Returns:
        The records, (trials, ..., num_samples), real or complex as the signal is.

    Examples:
        >>> signal, noise = pps.PolynomialPhase([0.0, 0.1]), pps.GaussianNoise(0.1)
        >>> pps.simulate(jax.random.key(0), signal, noise, 100, trials=5).shape
        (5, 100)
    """
    num_samples = require_integer("num_samples", num_samples, 1)
    require_noise(noise, known=True)
    signal.check_precision(num_samples)
    n = widen(as_times(times, num_samples))
    clean = signal(n)
    trailing = clean.ndim - len(signal.batch_shape)
    noise = _aligned(noise, trailing)
    shape = np.broadcast_shapes(clean.shape, *(p.shape for p in jax.tree.leaves(noise)))
    if trials is not None:
        shape = (require_integer("trials", trials, 1), *shape)
    if amplitude_step_variance is not None:
        steps = (*shape[:-trailing], *(1,) * (trailing - 1), num_samples)
        walk = random_walk(jax.random.fold_in(key, 1), steps, amplitude_step_variance)
        clean = clean + walk * signal.with_values({"amplitude": jnp.ones(signal.batch_shape)})(n)
    return clean + noise.sample(key, shape, clean.dtype)


@in_float64
@own_settings
def log_likelihood(
    signal: AbstractSignal, noise: AbstractNoise, y: ArrayLike, *, times: ArrayLike | None = None
) -> Array:
    """The log density of records under a signal and a noise.

    Args:
        signal: Any signal model.
        noise: Any noise model, with its parameters given.
        y: The records, (..., samples). NaN samples are left out.
        times: Of the samples, in order; 0, 1, 2 and so on by default.

    Returns:
        log p(y | signal, noise) for each record, (...).

    Examples:
        >>> tone = pps.PolynomialPhase([0.0, 0.1])
        >>> density = pps.log_likelihood(tone, pps.GaussianNoise(1.0), tone(np.arange(10)))
        >>> print(round(float(density), 3))
        -11.447
    """
    require_noise(noise, known=True)
    y = widen(y)
    clean = signal(widen(as_times(times, y.shape[-1])))
    trailing = clean.ndim - len(signal.batch_shape)
    missing = jnp.isnan(y)
    error = jnp.where(missing, 0, y) - clean
    if not noise.white:  # It must know where its memory is broken.
        error = jnp.where(missing, jnp.nan, error)
    terms = _aligned(noise, trailing).log_prob(error)
    return jnp.sum(jnp.where(missing, 0, terms), axis=tuple(range(-trailing, 0)))


@own_settings
def random_coeffs(
    key: PRNGKeyArray,
    order: int,
    num_samples: int,
    region: str = "slow",
    trials: int | None = None,
) -> Array:
    """Random coefficients from one of four families.

    Args:
        key: A JAX random key.
        order: The degree of the phase.
        num_samples: The length of the records that they are for.
        region: "anywhere" is uniform over the identifiable region. In "slow" the frequency stays
            within ±0.49 and sweeps 10% to 90% of that band, mostly along a line; "positive" is the
            same from 0.02 to 0.48, for real signals. "in-band" is harder: the frequency is
            Σ g_k/k·P_k, for Legendre polynomials P_k and standard normal g_k, and sweeps 0.1 to 0.9
            cycles per sample within ±0.45. "in-band-positive" halves that, from 0.025 to 0.475.
        trials: If given, a leading axis of independent draws.

    Returns:
        Coefficients, (trials, order + 1), in cycles per sample^k.

    Examples:
        >>> pps.random_coeffs(jax.random.key(0), 3, 199, "in-band", trials=10).shape
        (10, 4)
    """
    order = require_integer("order", order, 0)
    num_samples = require_integer("num_samples", num_samples, order + 1)
    require_choice("region", region, (*_FAMILIES, "anywhere"))
    batch = () if trials is None else (require_integer("trials", trials, 0),)
    unit = jax.random.uniform(key, (*batch, order + 3))
    terms = unit[..., : order + 1] - 0.5
    k = np.arange(order + 1)
    if region == "anywhere" or order == 0:
        return terms / np.cumprod(np.maximum(k, 1))

    if region.startswith("in-band"):
        shape = jax.random.normal(jax.random.fold_in(key, 1), (*batch, order))
        shape = shape * (k[:-1] > 0) / np.maximum(k[:-1], 1)
        bend = shape @ integrated_legendre(order, num_samples).T
    else:
        bend = (terms * (k > 1) / np.maximum(k, 1) ** 2) @ to_monomial(order, num_samples).T

    low, width, least, most = _FAMILIES[region]
    sweep = width * (least + (most - least) * unit[..., -1:]) * (order > 1)
    frequency = phase_of(derivative(bend), np.linspace(0, num_samples - 1, 256))
    lowest = frequency.min(axis=-1, keepdims=True)
    gain = sweep / jnp.maximum(frequency.max(axis=-1, keepdims=True) - lowest, 1e-30)
    offset = low + (width - sweep) * unit[..., -2:-1] - gain * lowest
    return (gain * bend).at[..., 1].add(offset[..., 0]).at[..., 0].set(terms[..., 0])
