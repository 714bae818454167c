"""The smooth part of the phase, under a Gaussian prior whose precision is λ·Laplacianᵖ.

The prior is diagonal in the cosine transform. There λ, p and the noise level are chosen by
Whittle's likelihood, and the same transform preconditions the fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.images import grids
from ...engines.images.grids import Image
from ...engines.images.solvers import conjugate_gradients
from .edges import data_term

_POWERS = np.array([1.5, 2.0, 2.5, 3.0, 4.0, 6.0])  # From rough ground to a polished lens.
_CUTOFFS = np.geomspace(1e-5, 60, 96)  # The eigenvalue at which the signal falls to the noise.
_RINGS = 160
_ROUNDS = 4
_STEPS = 6
_LEVELS = np.geomspace(1e-3, 1e2, 24)  # Of the mean concentration, at which the variance is tabled.
_THIN_PLATE = 2.0


class Prior(NamedTuple):
    """The precision (eigenvalue / cutoff)^power, in units of the mean concentration."""

    cutoff: Array
    power: Array
    noise: Array  # The variance of one pixel's phase at the mean concentration.

    def precision(self, spectrum: Array) -> Array:
        return jnp.minimum((spectrum / self.cutoff) ** self.power, 1e12)


class _Rings(NamedTuple):
    """Cosine coefficients, grouped by their eigenvalue."""

    eigenvalue: Array
    size: Array  # How many it holds.
    power: Array  # Summed.


def _rings(coefficients: Image) -> _Rings:
    spectrum = grids.laplacian_spectrum(coefficients)
    least = (np.pi / max(spectrum.shape)) ** 2 / 2
    place = jnp.log(spectrum / least + 1e-9) * (_RINGS / float(np.log(8.01 / least)))
    ring = jnp.where(spectrum > 0, place, _RINGS).astype(jnp.int32).ravel()
    terms = jnp.stack([spectrum, 1 + 0 * spectrum, coefficients**2], axis=-1).reshape(-1, 3)
    total, count, power = jax.ops.segment_sum(terms, ring, _RINGS).T
    return _Rings(jnp.where(count > 0, total / jnp.maximum(count, 1), 1), count, power)


def _likeliest_prior(rings: _Rings, noise: Array, known: bool, smoothness: Array | None) -> Prior:
    """`noise` is what the concentrations say. Unless it is `known`, the spectrum has the
    last word."""
    dtype = rings.power.dtype
    if smoothness is not None:
        return Prior(
            (smoothness * noise) ** (-1 / _THIN_PLATE), jnp.asarray(_THIN_PLATE, dtype), noise
        )
    powers = jnp.asarray(np.repeat(_POWERS, len(_CUTOFFS)), dtype)
    cutoffs = jnp.asarray(np.tile(_CUTOFFS, len(_POWERS)), dtype)
    log_shape = jax.nn.softplus(powers[:, None] * jnp.log(cutoffs[:, None] / rings.eigenvalue))
    total = jnp.sum(rings.size)
    scaled = jnp.exp(-log_shape) @ rings.power / total + 1e-14
    level = noise + 0 * scaled if known else scaled
    best = jnp.argmin(log_shape @ rings.size / total + jnp.log(level) + scaled / level)
    return Prior(cutoffs[best], powers[best], level[best])


class Smoothed(NamedTuple):
    """The posterior."""

    phase: Image
    variance: Image
    prior: Prior


def smooth(
    start: Image,
    relief: Image,
    angle: Image,
    concentration: Image,
    known: bool,
    smoothness: Array | None,
) -> Smoothed:
    """Maximise Σ concentration·cos(angle − phase) plus the log prior of phase − `relief`."""
    mean = jnp.mean(concentration)
    spectrum = grids.laplacian_spectrum(start)

    def improve(coefficients: Image, _: None) -> tuple[Image, Prior]:
        phase = relief + grids.from_cosines(coefficients)
        curvature, score = data_term(phase, angle, concentration / mean)
        score = grids.to_cosines(score)
        # One step of the likelihood alone gives the signal in white noise.
        slope = jnp.mean(concentration / mean * jnp.cos(angle - phase))
        prior = _likeliest_prior(
            _rings(coefficients + score / slope), 1 / (mean * slope), known, smoothness
        )
        precision = prior.precision(spectrum) * slope

        def matrix(x: Image) -> Image:
            return grids.to_cosines(curvature * grids.from_cosines(x)) + precision * x

        # The step starts from what even weights would give, so that no stiff term is large.
        guess = (slope * coefficients + score) / (slope + precision)
        target = score + grids.to_cosines(curvature * grids.from_cosines(coefficients - guess))
        target -= precision * guess
        return guess + conjugate_gradients(
            matrix, target, lambda r: r / (slope + precision), _STEPS
        ), prior

    coefficients, priors = jax.lax.scan(
        jax.checkpoint(improve), grids.to_cosines(start - relief), length=_ROUNDS
    )
    prior = jax.tree.map(lambda history: history[-1], priors)
    variance = _variance(prior, _rings(coefficients), concentration / mean)
    return Smoothed(relief + grids.from_cosines(coefficients), variance, prior)


def _variance(prior: Prior, rings: _Rings, concentration: Image) -> Image:
    """Each pixel's, were the whole image as reliable as its surroundings are."""
    dtype = concentration.dtype
    precision = prior.precision(rings.eigenvalue)
    levels = jnp.asarray(_LEVELS, dtype)
    table = (1 / levels + (1 / (levels[:, None] + precision)) @ rings.size) / concentration.size

    # The surroundings are as wide as the smoothing. A border pixel has only half of them.
    kept = (1 + (1 / (1 + precision)) @ rings.size) / concentration.size
    spectrum = grids.laplacian_spectrum(concentration)
    near = grids.from_cosines(
        grids.to_cosines(concentration) * jnp.exp(-spectrum / (8 * jnp.pi * kept))
    )
    variance = jnp.exp(
        jnp.interp(jnp.log(jnp.maximum(near, _LEVELS[0])), jnp.log(levels), jnp.log(table))
    )
    for axis, size in enumerate(concentration.shape):
        inward = jnp.minimum(jnp.arange(size), jnp.arange(size)[::-1]).astype(dtype) + 0.5
        variance *= jnp.expand_dims(1 + jnp.exp(-8 * kept * inward**2), 1 - axis)
    return prior.noise * variance
