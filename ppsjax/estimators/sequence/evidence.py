"""What one sample z = A·exp(jφ) + w says about φ, with A known or Rayleigh."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, i0e
from jaxtyping import Array, Complex, Float

from ...engines.trellis import forward_backward
from ...models.numerics import TAU, abs2, logarithm, magnitude

_NARROWEST = 0.6  # Levels: a Gaussian of a smaller deviation is not sampled faithfully.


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

    def matched(self) -> Complex[Array, "batch time"]:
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


def log_shape(matched: Array, phases: np.ndarray, fading: bool) -> Array:
    """log p(z | φ), less what does not depend on φ. `matched` and `phases` broadcast.

    With the amplitude known it is the part x of `matched` along φ, as in (31). With a Rayleigh
    amplitude integrated out it is log(1 + √π·x·exp(x²)·erfc(−x)).
    """
    x = matched.real * np.cos(phases) + matched.imag * np.sin(phases)
    if not fading:
        return x
    near = jnp.maximum(x, -4)  # Beyond this the terms cancel, and the asymptote takes over.
    inside = jnp.exp(-(near**2)) + math.sqrt(math.pi) * near * erfc(-near)
    return near**2 + logarithm(inside * (2 * near**2 + 3) / (2 * x**2 + 3))


def log_ceiling(matched: Array, fading: bool) -> Array:
    """A cheap bound that `log_shape` passes at no phase, even by rounding."""
    x = jnp.abs(matched.real) + jnp.abs(matched.imag)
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


def over_their_mean(log_likelihoods: Array, axis: int) -> Array:
    """The likelihoods, scaled to a mean of one. Without the barrier, XLA spends many minutes on how
    to fuse whatever made them into a GPU's softmax kernel."""
    shares = jax.nn.softmax(jax.lax.optimization_barrier(log_likelihoods), axis)
    return log_likelihoods.shape[axis] * shares


def on_the_grid(matched: Array, fading: bool, levels: int) -> tuple[Array, Array]:
    """Each level's likelihood over their mean, with time first; and the concentration held back.

    A likelihood much narrower than the grid would snap to it, so each is widened. The caller gives
    back what was held.
    """
    concentration = 2 * abs2(matched) if fading else magnitude(matched)
    sharpest = (levels / (TAU * _NARROWEST)) ** 2
    kept = sharpest / jnp.maximum(concentration, sharpest)
    matched = jnp.moveaxis(matched * (jnp.sqrt(kept) if fading else kept), -1, 0)
    shapes = log_shape(matched[..., None], grid(levels, kept.dtype), fading)
    return over_their_mean(shapes, axis=-1), concentration * (1 - kept)


def true_moves(levels: int, step_variance: Array) -> Array:
    """`log_moves`, but with the right variance even for steps narrower than the grid."""
    hop = step_variance * (levels / TAU) ** 2
    reach = np.abs(np.arange(levels) - (levels - 1) // 2)
    hops = jnp.where(reach == 0, 1 - hop, jnp.where(reach == 1, hop / 2, 0))
    is_narrow = hop < _NARROWEST**2
    return jnp.where(is_narrow, jnp.log(jnp.abs(hops) + 1e-35), log_moves(levels, step_variance))


def mean_phasor(probabilities: Float[Array, "time trials levels"]) -> Complex[Array, "trials time"]:
    """E exp(jφ)."""
    phases = grid(probabilities.shape[-1], probabilities.dtype)
    return jax.lax.complex(probabilities @ np.cos(phases), probabilities @ np.sin(phases)).T


def posterior(matched: Array, fading: bool, levels: int, step_variance: Array) -> tuple[Array, ...]:
    """Forward-backward on the grid: the mean of exp(jφ) at each sample, the log-likelihood ratio
    of the walk against independent phases, and each sample's concentration that was held back."""
    likelihoods, held = on_the_grid(matched, fading, levels)
    probabilities, log_ratio = forward_backward(likelihoods, true_moves(levels, step_variance))
    return mean_phasor(probabilities), log_ratio, held
