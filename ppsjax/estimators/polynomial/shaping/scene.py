"""One record, and what is in it besides its chirps: an offset and noise."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ....engines.smoothing import Stretch
from ....models import colour
from ....models.colour import ColouredNoise, Lattice
from ....models.noise import AbstractNoise, GaussianNoise
from ....models.numerics import abs2, inner
from ....runtime.staging import padded_length
from ...records import Records

_OFFSET_LOG_ODDS = 10.5  # White noise gives such a mean about once in 30,000 records.
# No model is trusted beyond this share of the record's power: 80 dB. It keeps rounding errors and
# the splines' own from passing for signals.
_LEAST_NOISE = 1e-8


class Scene(eqx.Module):
    """What is known of one record before anything is fitted."""

    y: Array
    weights: Array
    noise: AbstractNoise
    band: Array
    whitens: bool = eqx.field(static=True)  # The colour of the noise is to be estimated.
    offsets: bool = eqx.field(static=True)  # A constant is a nuisance.

    @staticmethod
    def of(record: Records, band: ArrayLike, whitens: bool, offsets: bool) -> "Scene":
        """`whitens` says whether a white noise model may be overruled."""
        coloured = not record.noise.white and not record.noise.known
        whitens = coloured or (whitens and record.gaussian)
        return Scene(
            record.samples, record.weights, record.noise, jnp.asarray(band), whitens, offsets
        )

    @property
    def real(self) -> bool:
        return not jnp.iscomplexobj(self.y)

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def present(self) -> Array:
        return self.weights > 0

    @property
    def gaussian(self) -> bool:
        return isinstance(self.noise, GaussianNoise | ColouredNoise)

    def span(self) -> Stretch:
        """From the first sample that is present to the last."""
        n = jnp.arange(self.size, dtype=float)
        return Stretch(jnp.min(jnp.where(self.present, n, n[-1])), jnp.max(n * self.present) + 1)


class Background(NamedTuple):
    """The offset and the noise, as fitted to what the chirps leave."""

    offset: Array
    has_offset: Array
    lags: Array  # The order of the autoregression; zero for white noise.
    reflections: Array
    variance: Array  # Of a whitened sample.
    precision: Array  # Each whitened sample's information for a shift along one real axis.
    log_likelihood: Array
    price: Array  # The log odds that the offset and the colour have been charged.

    @property
    def score(self) -> Array:
        """The penalised log likelihood, by which fits are compared."""
        return self.log_likelihood - self.price


def whitened(rows: Array, scene: Scene, reflections: Array) -> tuple[Array, Array]:
    """`colour.whiten`, skipped for white noise."""
    rows = jnp.where(scene.present, rows, 0)
    if not len(reflections):
        return rows, jnp.ones(scene.size)

    def through_the_lattice() -> tuple[Array, Array]:
        return colour.whiten(rows, reflections, scene.present)

    return jax.lax.cond(
        jnp.any(reflections != 0), through_the_lattice, lambda: (rows, jnp.ones(scene.size))
    )


def fit_background(
    scene: Scene, left: Array, kept: Background | None = None, white: Array | bool = False
) -> Background:
    """From `left`, the record less its chirps. With `kept`, its choices stand and only the values
    are fitted again. `white` rules out colour for now."""
    half_dimension = 0.5 if scene.real else 1.0
    weights = scene.weights
    mass = jnp.sum(weights)
    floor = _LEAST_NOISE * jnp.sum(weights * abs2(scene.y)) / mass + 1e-30

    mean = jnp.sum(weights * left) / mass
    scatter = jnp.sum(weights**2 * abs2(left - mean)) / mass + floor
    log_odds = half_dimension * abs2(mean) * mass / scatter
    has_offset = (log_odds > _OFFSET_LOG_ODDS) & scene.offsets if kept is None else kept.has_offset

    lags, reflections, price = _colour(scene, left - has_offset * mean, kept, white)
    (error, ones), share = whitened(jnp.stack([left, jnp.ones_like(left)]), scene, reflections)
    offset = has_offset * jnp.sum(weights * jnp.conj(ones) * error) / jnp.sum(weights * abs2(ones))
    error -= offset * ones
    price += has_offset * _OFFSET_LOG_ODDS / 2

    if not scene.gaussian:  # Reweighted least squares, under the user's own model.
        noise = scene.noise.fit(error, weights)
        precision = (
            2 * half_dimension * weights * noise.precision(error) * mass / jnp.sum(weights**2)
        )
        log_likelihood = jnp.sum(weights * noise.log_prob(error))
        return Background(
            offset, has_offset, lags, reflections, noise.power, precision, log_likelihood, price
        )

    power = jnp.sum(weights * abs2(error)) / mass + floor
    variance = power
    # Uneven weights need not be right, so the precision follows the scatter of the weighted sum.
    scatter = jnp.sum(weights**2 * abs2(error)) / mass + floor * jnp.max(weights)
    if scene.noise.known and not scene.whitens:
        variance = scene.noise.power + floor
        scatter = variance * jnp.sum(weights**2) / mass
    terms = power / variance + jnp.log(math.pi / half_dimension * variance * share)
    log_likelihood = -half_dimension * jnp.sum(weights * terms)
    precision = 2 * half_dimension * weights / scatter
    return Background(
        offset, has_offset, lags, reflections, variance, precision, log_likelihood, price
    )


def _colour(
    scene: Scene, left: Array, kept: Background | None, white: Array | bool
) -> tuple[Array, Array, Array]:
    """The order, the reflection coefficients, and their price."""
    free = jnp.zeros(())
    if isinstance(scene.noise, ColouredNoise) and scene.noise.known:
        reflections = scene.noise.lattice().reflections.astype(left.dtype)
        return jnp.int32(len(reflections)), reflections, free
    most = colour.lags_for(padded_length(scene.size)) if scene.whitens else 0
    nothing = (jnp.int32(0), jnp.zeros(most, left.dtype), free)
    if not scene.whitens:
        return nothing

    def estimated() -> tuple[Array, Array, Array]:
        reflections, gains = colour.burg(left, scene.present, most)
        lags, price = colour.best_order(gains, scene.real) if kept is None else (kept.lags, free)
        return lags.astype(jnp.int32), jnp.where(jnp.arange(most) < lags, reflections, 0), price

    skipped = jnp.asarray(white) if kept is None else kept.lags == 0
    return jax.lax.cond(skipped, lambda: nothing, estimated)


def noise_model(scene: Scene, background: Background, left: Array) -> AbstractNoise:
    """The noise in the form that the user asked for."""
    error = left - background.offset
    if scene.noise.known:
        return scene.noise
    if not scene.gaussian:
        return scene.noise.fit(error, scene.weights)
    power = jnp.sum(scene.weights * inner(error, error)) / jnp.sum(scene.weights) + 1e-30
    if scene.noise.white:
        return GaussianNoise(power)
    spare = colour.MOST_LAGS - len(background.reflections)
    return ColouredNoise.of(Lattice(jnp.pad(background.reflections, (0, spare)), power))
