"""The one score: the log likelihood of the residual, less a penalty for each thing that was chosen.

A penalty is about the logarithm of the number of values that the choice could have taken. So the
best that noise alone can offer gains no more than it pays.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...models import colour
from ...models.colour import ColouredNoise
from ...models.noise import AbstractNoise
from ...models.numerics import abs2, logarithm
from ..verdict.detection import FALSE_ALARM
from .model import Background, Component, Mixture, Scene

COMPONENT_PENALTY = -math.log(FALSE_ALARM)  # For there being one at all.
_OFFSET_PENALTY = 10.5  # White noise gives such a mean about once in 30,000 records.
# Of the record's power. Any lower, and colour would predict a clean tone as well as a tone does.
_LEAST_INNOVATION = 1e-6
_OFFSET_SHARE = 1e-6  # Of its power, that counts as the record's. An offset is taken out exactly.
_WHITE = np.random.default_rng(0).choice([-1.0, 1.0], 4096)  # A stand-in for that least noise.


def least_noise(scene: Scene, coloured: ArrayLike) -> Array:
    """The least variance of the noise's innovations."""
    mean = scene.offsets * jnp.sum(scene.weights * scene.y) / jnp.sum(scene.weights)
    power = jnp.sum(scene.weights * abs2(scene.y - mean)) / jnp.sum(scene.weights)
    power += _OFFSET_SHARE * abs2(mean)
    return jnp.where(coloured, _LEAST_INNOVATION, scene.least_noise) * power + 1e-30


def _colour(scene: Scene, residual: Array) -> tuple[Array, Array, Array]:
    """The order of the autoregression, its reflection coefficients, and their penalty. They are
    fitted with the least noise added, or a clean tone would get a notch of unlimited depth."""
    if scene.whitens:
        floor = jnp.sqrt(least_noise(scene, True)) * jnp.resize(_WHITE, (scene.size,))
        return colour.fitted_order(residual + floor, scene.present)
    known = jnp.zeros(0) if scene.noise.white else scene.noise.lattice().reflections  # type: ignore[attr-defined]
    return jnp.int32(len(known)), known.astype(residual.dtype), jnp.zeros(())


def trust_in(scene: Scene, residual: Array) -> Array:
    """The weights of reweighted least squares under the scene's own noise model."""
    if scene.gaussian:
        return scene.weights
    return scene.weights * scene.noise.fit(residual, scene.weights).precision(residual)


def fitted_offset(trust: Array, residual: Array, ones: Array) -> Array:
    """By least squares, from a `residual` and a constant that were whitened alike."""
    return jnp.sum(trust * jnp.conj(ones) * residual, -1) / jnp.sum(trust * abs2(ones), -1)


def scored(scene: Scene, mixture: Mixture) -> Mixture:
    """The same components, with the offset and the noise that suit them best, and the score. Each
    pair of rows here is for the fitted colour and for white noise."""
    residual = mixture.residual(scene)
    weights, trust = scene.weights, mixture.background.trust
    mass = jnp.sum(weights)
    plain = jnp.stack([residual, jnp.ones_like(residual)])
    centred = residual - scene.offsets * fitted_offset(trust, *plain)
    lags, reflections, colour_penalty = _colour(scene, centred)
    whitened, share = colour.whiten(plain, reflections, scene.present, lags)
    errors, ones = jnp.stack([whitened, plain], axis=1)
    shares = jnp.stack([share, jnp.ones_like(share)])
    least = least_noise(scene, jnp.array([lags > 0, False]))

    offsets = fitted_offset(trust, errors, ones)
    scatter = abs2(errors - offsets[:, None] * ones) @ trust**2 / jnp.sum(trust)
    scatter += least / shares.min(1)
    gain = scene.half_dimension * abs2(offsets) * (abs2(ones) @ trust) / scatter
    has_offset = scene.offsets & (gain > _OFFSET_PENALTY)
    errors -= (has_offset * offsets)[:, None] * ones

    if scene.gaussian:
        power = jnp.maximum(abs2(errors) @ weights / mass, known_power(scene))
        variances = shares * power[:, None] + least[:, None]
        terms = shares * abs2(errors) / variances + logarithm(variances)
        log_likelihoods = -scene.half_dimension * terms @ weights
    else:
        log_likelihoods = weights @ scene.noise.fit(errors[1], weights).log_prob(errors[1])
    penalties = has_offset * _OFFSET_PENALTY + jnp.sum(mixture.components.penalty)
    score, white_score = log_likelihoods - penalties
    is_white = scene.whitens & (white_score > score - colour_penalty)
    offset = (has_offset * offsets)[is_white.astype(int)]
    trust = trust_in(scene, errors[1])
    background = Background(offset, ~is_white * lags, ~is_white * reflections, scatter[0], trust)
    score = jnp.where(is_white, white_score, score - colour_penalty)
    return Mixture(mixture.components, background, score, white_score)


def empty_mixture(scene: Scene, slots: int) -> Mixture:
    """Noise alone."""
    components = jax.tree.map(lambda x: jnp.stack([x] * slots), Component.absent(scene))
    nothing = jnp.zeros(())
    background = Background(nothing, nothing, nothing, nothing, scene.weights)
    return scored(scene, Mixture(components, background, nothing, nothing))


def known_power(scene: Scene) -> Array | float:
    """The noise that the user gave. Whatever is not yet fitted may add to it."""
    return scene.noise.power if scene.noise.known and not scene.whitens else 0.0


def noise_model(scene: Scene, residual: Array) -> AbstractNoise:
    """The noise in the form that the user asked for. `residual` has no offset."""
    noise = scene.noise.fit(residual, scene.weights)
    if scene.noise.known or not isinstance(noise, ColouredNoise):
        return noise
    spare = jnp.zeros(colour.MOST_LAGS - len(noise.coefficients), residual.dtype)
    return ColouredNoise((*noise.coefficients, *spare), noise.variance)
