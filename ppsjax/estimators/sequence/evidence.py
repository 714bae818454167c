"""What one sample z = A·exp(jφ) + w says about φ, with A known or Rayleigh."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, i0e
from jaxtyping import Array, Complex, Float

from ...engines.trellis import forward_backward
from ...models.numerics import TAU, abs2, magnitude


class Scans(eqx.Module):
    """What a tracker is given: a flat batch at unit scale, zero where a sample is missing."""

    samples: Complex[Array, "batch time"]
    weights: Float[Array, "batch time"]
    amplitude: Float[Array, "batch time"] | None
    power: Float[Array, "batch 1"]  # E[A²].
    variance: Float[Array, "batch 1"]  # E|w|².

    @property
    def fading(self) -> bool:
        return self.amplitude is None

    def pull(self) -> Complex[Array, "batch time"]:
        """The likelihood of φ depends only on the part of this vector that lies along φ."""
        if self.amplitude is not None:
            return self.samples * (2 * self.weights * self.amplitude / self.variance)
        gain = jnp.sqrt(self.power / (self.variance * (self.power + self.variance)))
        return self.samples * (jnp.sqrt(self.weights + 1e-30) * gain)

    def log_marginal(self) -> Float[Array, " batch"]:
        """Σ log p(z) for independent uniform phases."""
        if self.amplitude is None:
            total = self.power + self.variance
            terms = -abs2(self.samples) / total - jnp.log(math.pi * total)
        else:
            size, level = magnitude(self.samples), jnp.abs(self.amplitude)
            terms = jnp.log(i0e(2 * size * level / self.variance) / (math.pi * self.variance))
            terms -= (size - level) ** 2 / self.variance
        return jnp.sum(self.weights * terms, axis=-1)


def grid(levels: int, dtype: np.dtype) -> Float[np.ndarray, " levels"]:
    """Equally spaced phases that include zero."""
    return (TAU * (np.arange(levels) - (levels - 1) // 2) / levels).astype(dtype)


def log_shape(pull: Array, phases: np.ndarray, fading: bool) -> Array:
    """log p(z | φ), less what does not depend on φ. `pull` and `phases` broadcast.

    With the amplitude known it is the part x of `pull` along φ, as in (31). With a Rayleigh
    amplitude integrated out it is log(1 + √π·x·exp(x²)·erfc(−x)).
    """
    x = pull.real * np.cos(phases) + pull.imag * np.sin(phases)
    if not fading:
        return x
    near = jnp.maximum(x, -4)  # Beyond this the terms cancel, and the asymptote takes over.
    inside = jnp.exp(-(near**2)) + math.sqrt(math.pi) * near * erfc(-near)
    return near**2 + jnp.log(inside * (2 * near**2 + 3) / (2 * x**2 + 3))


def log_ceiling(pull: Array, fading: bool) -> Array:
    """A cheap bound that `log_shape` passes at no phase, even by rounding."""
    x = jnp.abs(pull.real) + jnp.abs(pull.imag)
    return (1.01 * x + 4) * x + 1e-3 if fading else x


def log_moves(levels: int, step_variance: Array) -> Float[Array, " levels"]:
    """The wrapped Gaussian of (14), sampled on the grid and normalised as in (16)."""
    dtype = step_variance.dtype
    squares = (grid(levels, np.dtype(float)) + TAU * np.arange(-6, 7)[:, None]) ** 2
    nearest, farther = squares.min(0).astype(dtype), (squares - squares.min(0)).astype(dtype)
    # No exponent is positive, so nothing overflows. By a variance of 40 the moves are uniform.
    rate = 1 / (2 * jnp.clip(step_variance, 1e-25, 40))
    moves = jnp.log(jnp.sum(jnp.exp(-rate * farther), axis=0)) - rate * nearest
    return moves - jnp.log(jnp.sum(jnp.exp(moves)))


def posterior(pull: Array, fading: bool, levels: int, step_variance: Array) -> tuple[Array, ...]:
    """Forward-backward on the grid: the mean of exp(jφ) at each sample, the log-likelihood ratio
    of the walk against independent phases, and each sample's concentration that was held back.

    A likelihood much narrower than the grid would snap to it, so each is widened to 0.6 of a
    level. The caller gives back what was held.
    """
    phases, spacing = grid(levels, step_variance.dtype), TAU / levels
    sharpest = 1 / (0.6 * spacing) ** 2
    concentration = 2 * abs2(pull) if fading else magnitude(pull)
    kept = sharpest / jnp.maximum(concentration, sharpest)
    pull = pull * (jnp.sqrt(kept) if fading else kept)
    likelihoods = levels * jax.nn.softmax(log_shape(pull.T[..., None], phases, fading), axis=-1)
    # Sampling a Gaussian narrower than the grid loses its variance, so those steps hop one level.
    hop = jnp.minimum(step_variance / spacing**2, 0.5)
    reach = np.abs(np.rint(phases / spacing))
    hops = jnp.log(jnp.where(reach == 0, 1 - hop, jnp.where(reach == 1, hop / 2, 0)) + 1e-35)
    moves = jnp.where(step_variance * sharpest < 1, hops, log_moves(levels, step_variance))
    probabilities, log_ratio = forward_backward(likelihoods, moves)
    resultant = jax.lax.complex(probabilities @ np.cos(phases), probabilities @ np.sin(phases))
    return resultant.T, log_ratio, concentration * (1 - kept)
