"""Photon counts at several phase steps, as a time-of-flight sensor or an interferometer gives them.

Step k of K counts a Poisson number of photons with the mean b·(1 + m·cos(φ − 2πk/K)), for a mean
count b and a contrast m. Steps lie along the first axis.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from ..runtime.tracing import own_settings, widen
from .checks import require_integer, require_range
from .numerics import TAU, abs2

# Each count is weighed by one over its expected value plus this. With few photons the expected
# values are themselves noisy, and even weights do better.
_WEIGHT_FLOOR = 6.0
_REWEIGHINGS = 2
_FAINT = 1e-6  # For equal counts, which say nothing of the phase but are no mask.


def _design(steps: int) -> np.ndarray:
    """Each step's mean is its row times (b, b·m·cos φ, b·m·sin φ)."""
    angles = TAU * np.arange(require_integer("steps", steps, 3)) / steps
    return np.stack([np.ones(steps), np.cos(angles), np.sin(angles)], axis=-1)


@own_settings
def expected(phase: ArrayLike, mean: ArrayLike, contrast: ArrayLike = 1.0, steps: int = 4) -> Array:
    """The mean count at each step, (steps, ...), for a `phase` in radians and `mean`
    photons a step.

    Args:
        phase: In radians, of any shape.
        mean: Photons at each step, on average.
        contrast: The depth of the modulation, from 0 to 1.
        steps: How many phase steps, from 3.

    Returns:
        The means, (steps, ...).

    Examples:
        >>> print(pps.photons.expected(0.0, mean=10.0, contrast=0.5).round(1))
        [15. 10.  5. 10.]
    """
    require_range("mean", mean, 0)
    require_range("contrast", contrast, 0, 1)
    phase, mean, contrast = jnp.broadcast_arrays(*map(widen, (phase, mean, contrast)))
    parts = mean * jnp.stack([1 + 0 * phase, contrast * jnp.cos(phase), contrast * jnp.sin(phase)])
    return jnp.maximum(jnp.tensordot(_design(steps), parts, 1), 0)


@own_settings
def simulate(
    key: PRNGKeyArray, phase: ArrayLike, mean: ArrayLike, contrast: ArrayLike = 1.0, steps: int = 4
) -> Array:
    """Poisson counts about `expected`, (steps, ...).

    Args:
        key: A JAX random key.
        phase: In radians, of any shape.
        mean: Photons at each step, on average.
        contrast: The depth of the modulation, from 0 to 1.
        steps: How many phase steps, from 3.

    Returns:
        Whole numbers, (steps, ...).

    Examples:
        >>> pps.photons.simulate(jax.random.key(0), np.zeros((8, 8)), mean=10.0).shape
        (4, 8, 8)
    """
    return jax.random.poisson(key, expected(phase, mean, contrast, steps))


@own_settings
def bound(phase: ArrayLike, mean: ArrayLike, contrast: ArrayLike = 1.0, steps: int = 4) -> Array:
    """The Cramér-Rao bound on one pixel's phase, in rad², with its mean and contrast unknown. The
    Fisher information is Σ ∇μ·∇μᵀ/μ over the steps' means μ, by autodiff.

    Args:
        phase: In radians, of any shape.
        mean: Photons at each step, on average.
        contrast: The depth of the modulation, from 0 to 1.
        steps: How many phase steps, from 3.

    Returns:
        The variance in rad², in the shape of the arguments.

    Examples:
        >>> print(round(float(pps.photons.bound(0.0, mean=50.0, contrast=0.5)), 3))
        0.04
    """
    expected(phase, mean, contrast, steps)  # It checks the arguments.

    def means(parameters: Array) -> Array:
        return expected(parameters[0], parameters[1], parameters[2], steps)

    def of_one(*parameters: Array) -> Array:
        # Just under full contrast, so that no mean is zero.
        at = jnp.stack(parameters).at[2].min(1 - 1e3 * jnp.finfo(parameters[0].dtype).eps ** 0.75)
        slopes = jax.jacfwd(means)(at) / jnp.sqrt(means(at))[:, None]
        return _inverse(slopes.T @ slopes)[0, 0]

    return jnp.vectorize(of_one)(*map(widen, (phase, mean, contrast)))


def _inverse(matrix: Float[Array, "3 3 ..."]) -> Array:
    """Of symmetric matrices, by cofactors."""
    cofactors = jnp.stack([jnp.cross(matrix[k - 2], matrix[k - 1], axis=0) for k in range(3)])
    return cofactors / jnp.sum(matrix[0] * cofactors[0], axis=0)


@own_settings
def phasor(counts: Float[ArrayLike, "steps ..."]) -> Complex[Array, "..."]:
    """Counts as complex samples for `track_phase` or `track_image`, in noise of unit variance.

    The angle is the Poisson model's estimate of the phase, by reweighted least squares, and 2·|z|²
    is that estimate's Fisher information. A pixel with no photons gives 0, which masks it.

    Args:
        counts: (steps, ...), with three or more steps. NaN masks a pixel.

    Returns:
        The samples, (...).

    Examples:
        >>> print(round(float(np.angle(pps.photons.phasor([100, 200, 100, 0]))), 4))
        1.5708
    """
    if np.ndim(counts) == 0 or np.shape(counts)[0] < 3 or jnp.iscomplexobj(counts):
        raise ValueError(
            "counts must be real, with three or more phase steps along the first axis, "
            f"not shape {np.shape(counts)}"
        )
    return _phasor(widen(counts))


@jax.jit
def _phasor(counts: Array) -> Array:
    design = _design(len(counts))
    valid = jnp.all(jnp.isfinite(counts), axis=0)
    counts = jnp.where(valid, counts, 0)
    weights = jnp.ones_like(counts)
    for _ in range(_REWEIGHINGS + 1):
        inverse = _inverse(jnp.einsum("ki,kj,k...->ij...", design, design, weights))
        gains = jnp.einsum("ij...,kj,k...->ik...", inverse, design, weights)
        parts = jnp.sum(gains * counts, axis=1)
        means = jnp.maximum(jnp.tensordot(design, parts, 1), 0)
        weights = 1 / (means + _WEIGHT_FLOOR)

    swing = jax.lax.complex(parts[1], parts[2])
    power = jnp.where(abs2(swing) > 1e-20 * parts[0] ** 2, abs2(swing), 0)
    across = parts[1] * gains[2] - parts[2] * gains[1]  # What each count adds across the phasor.
    variance = jnp.sum(across**2 * (means + 0.1 * jnp.mean(means, axis=0)), axis=0) / 1.1
    safe = jnp.where(power > 0, variance / jnp.where(power > 0, power, 1), 1)
    silent = jnp.where(parts[0] > 0, _FAINT, 0).astype(swing.dtype)
    return jnp.where(valid, jnp.where(power > 0, swing * jax.lax.rsqrt(2 * safe), silent), jnp.nan)
