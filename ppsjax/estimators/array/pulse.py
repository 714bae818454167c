"""The one model with a steering vector: `estimate` finds the pulse in the loudest beam, and its
direct path is then fitted on all the sensors."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...engines import curves
from ...engines.curves import Stretch
from ...engines.peak import band_passed
from ...models import basis
from ...models.aliasing import mean_frequency, phase_of, reduce_coeffs
from ...models.array import angles_of
from ...models.checks import Parameter
from ...models.noise import AbstractNoise
from ...models.numerics import abs2, wrap
from ...runtime.batching import choose, each, take
from ...runtime.compiling import compiled
from ...runtime.escalation import as_answer
from ...runtime.precision import needing_float64
from ..polynomial.estimate import estimate
from ..polynomial.methods.maximum_likelihood import MaximumLikelihood
from ..polynomial.result import Fit
from ..records import Records, with_status
from ..status import Status, either, first_fault
from ..verdict.detection import statistic
from ..verdict.explain import Levels
from .beams import Channels, loudest_beam
from .inputs import array_record
from .method import Geometry
from .result import ArrayFit
from .steering import steer

PULSE_GROWTH = 1024  # The working memory, over that of the samples.
_ONSET = 0.3  # Of a beam's energy.


@needing_float64
def fit_pulses(
    y: Array,
    noise: AbstractNoise,
    plain: ArrayFit | None,
    order: int,
    geometry: Geometry,
    band: Parameter | None,
    is_steady: bool,
) -> ArrayFit:
    """A flat batch. `plain` is its fit under the paper's model, if the sensors are on a line."""
    beams = _for_each(_beams, (y, noise), (order, geometry, band))
    method = MaximumLikelihood(plain=is_steady)
    chirps = estimate(beams, order, method, band=jax.lax.stop_gradient(band))
    return _for_each(_fit, (y, noise, chirps, plain), (geometry, band))


@compiled
def _for_each(function: Callable[..., PyTree], batch: tuple, shared: tuple) -> PyTree:
    return each(lambda *record: function(*record, *shared), *batch, most=1, growth=PULSE_GROWTH)


def _channels(record: Records, order: int, geometry: Geometry) -> Channels:
    """Without each sensor's offset. A tone keeps it, since it may be one."""
    mass = jnp.sum(record.weights, axis=-1, keepdims=True)
    offsets = jnp.sum(record.samples, axis=-1, keepdims=True) / jnp.maximum(mass, 1)
    y = record.samples - (order >= 2) * offsets * record.weights
    return Channels(y, geometry.places, geometry.carrier)


def _beams(
    y: Array, noise: AbstractNoise, order: int, geometry: Geometry, band: Array | None
) -> Array:
    """The loudest beam, and its onset alone, where a pulse stands clear of its reverberation."""
    record = array_record(y, noise, order)
    channels = jax.lax.stop_gradient(_channels(record, order, geometry))
    beam = loudest_beam(channels, jax.lax.stop_gradient(band))
    energy = jnp.cumsum(abs2(jnp.diff(beam, prepend=beam[0])))  # A hum counts for little.
    is_kept = energy <= energy[-1] * np.array([[jnp.inf], [_ONSET]])
    return jnp.where(is_kept & jnp.any(record.weights > 0, axis=0), beam, jnp.nan)


class _Guess(NamedTuple):
    """The chirp in the beam."""

    coeffs: Array  # With its true frequency.
    extent: Stretch
    status: Array


def _guess(chirp: Fit, plain: ArrayFit | None, channels: Channels, geometry: Geometry) -> _Guess:
    """The pulse is taken to be in the band, unless the paper's model has resolved another alias."""
    length = channels.y.shape[-1]
    start, stop = jnp.where(chirp.extent[1] > 0, chirp.extent, np.array([0, length])).astype(float)
    in_band_at = jnp.rint((start + stop) / 2) if geometry.offset is None else start
    coeffs = reduce_coeffs(basis.shift(jnp.nan_to_num(chirp.coeffs), in_band_at))
    # A phase that an echo disturbs is judged afresh, on the direct path.
    is_disturbed = (chirp.status == Status.LOST_LOCK) | (chirp.status == Status.WANDERS)
    status = chirp.status.code * ~is_disturbed
    guess = _Guess(basis.shift(coeffs, -in_band_at), Stretch(start, stop), status)
    if plain is None:
        return guess

    plain = jax.lax.stop_gradient(plain)
    hub = (channels.places - channels.from_hub())[0, 0] * jnp.sin(plain.direction)
    whole = Stretch(0 * start, 0 * start + length)
    aliased = _Guess(
        basis.shift(plain.coeffs, jax.lax.stop_gradient(hub)), whole, plain.status.code
    )
    is_aliased = plain.ok & (jnp.abs(mean_frequency(plain.coeffs, start, stop)) > 0.5)
    # Sensors so close that they would serve the next alias too cannot rule it out by themselves.
    may_alias = (plain.status == Status.TEMPORAL_ALIAS) & (geometry.pitch < 1)
    code = either(status, first_fault((may_alias, Status.TEMPORAL_ALIAS)))
    return choose(is_aliased, aliased, guess._replace(status=code))


def _fit(
    y: Array,
    noise: AbstractNoise,
    chirps: Fit,
    plain: ArrayFit | None,
    geometry: Geometry,
    band: Array | None,
) -> ArrayFit:
    credit = (chirps.status != Status.NO_SIGNAL) * (1 + chirps.ok)
    energies = credit * chirps.amplitude**2 * jnp.diff(chirps.extent)[:, 0]
    chirp = as_answer(take(chirps, jnp.argmax(jnp.nan_to_num(energies))))
    order = len(chirp.coeffs) - 1
    record = array_record(y, noise, order)
    channels = _channels(record, order, geometry)
    heard = channels.y if band is None else band_passed(channels.y, band)
    heard = heard.real if record.real else heard
    guess = _guess(chirp, plain, channels, geometry)
    phase = phase_of(guess.coeffs, jnp.arange(record.length, dtype=float))
    found = steer(channels._replace(y=heard), phase, guess.extent, order)

    def at_the_origin(series: Array, direction: Array) -> Array:
        """The coefficients, then the direction and the elevation."""
        middle = channels.live @ channels.places / jnp.sum(channels.live) @ direction
        coeffs = basis.shift(guess.coeffs, found.lead)
        coeffs = basis.shift(coeffs + curves.to_powers(found.extent, order) @ series, -middle)
        return jnp.append(coeffs.at[0].add(-channels.carrier * middle), angles_of(direction))

    values = at_the_origin(found.series, found.direction)
    in_series, in_direction = jax.jacfwd(at_the_origin, (0, 1))(found.series, found.direction)
    covariance = in_series @ found.series_covariance @ in_series.T
    covariance += in_direction @ found.direction_covariance @ in_direction.T

    residual, weights = (found.residual + channels.y - heard).ravel(), record.weights.ravel()
    noise = record.noise.fit(residual, weights)
    levels = Levels(found.amplitude, noise, weights @ noise.log_prob(residual))
    snr = weights @ abs2(record.samples.ravel()) / (weights @ abs2(residual) + 1e-30) - 1
    failed = first_fault((~jnp.isfinite(jnp.sum(covariance)), Status.NO_SIGNAL))
    verdict = either(guess.status, either(failed, found.status))
    fit = ArrayFit(
        **levels.in_user_units(record)._asdict(),
        coeffs=values[:-2].at[0].set(wrap(values[0])),
        covariance=((covariance + covariance.T) / 2)[:-2, :-2],
        statistic=statistic(jnp.maximum(snr, 0), jnp.sum(weights), order + 4, record.real),
        misfit=found.misfit,
        status=Status(verdict),
        trace=None,
        direction=values[-2],
        direction_variance=covariance[-2, -2],
        extent=jnp.stack(found.extent).astype(jnp.int32),
        elevation=values[-1],
        elevation_variance=covariance[-1, -1],
        alone=chirp.alone,
        mirrored=jnp.any(channels.front() != 0),
    )
    fit = with_status(fit, record, verdict)
    if plain is None or band is not None:
        return fit
    # With no pulse found, the paper's model has the best guess, but not a trusted one.
    guessed = dataclasses.replace(plain, status=Status(either(plain.status.code, verdict)))
    return choose(verdict == Status.NO_SIGNAL, guessed, fit)
