"""From a point near a peak to the maximum of the likelihood, under the record's own noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.polish import at_maximum
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import magnitude
from ...models.sums import total
from ...runtime.tracing import frozen
from ..records import Records
from .cover import Cover
from .family import Family, Point
from .local import as_recorded, linearised, stepped, stride
from .search import limited, wrapped

_MOST_STEPS = 40
_TOLERANCE = 1e-7  # Radians RMS.
_SAFE_STRIDE = 1e-4  # Below this, rounding can hide the gain of a step.


class Summit(NamedTuple):
    point: Point
    gain: Array
    is_at_an_edge: Array
    metric: Array  # See `Local`.

    @property
    def vector(self) -> Array:
        """The point, and then the gain's two parts."""
        return jnp.concatenate([self.point, self.gain.real[None], self.gain.imag[None]])


class _Climb(NamedTuple):
    trial: Point
    best: Point
    gain: Array
    metric: Array
    trust: Array  # The weights that the noise gives the best fit's samples.
    height: Array
    stride: Array
    steps: Array


def _climbed(
    family: Family, cover: Cover, y: Array, weights: Array, noise: AbstractNoise, climb: _Climb
) -> _Climb:
    """Gauss-Newton steps on reweighted least squares. One that goes downhill is halved."""
    tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(weights.dtype).eps))

    def step(climb: _Climb) -> _Climb:
        local = linearised(family, wrapped(cover, climb.trial), y, climb.trust)
        ahead = stepped(local, climb.trial, cover.has_edges, 1e-12)
        moved = stride(local.metric, ahead - climb.trial)
        trust, height = weights, local.explained
        if not isinstance(noise, GaussianNoise):
            error = y - as_recorded(local.gain * local.wave, y)
            trust, height = weights * noise.precision(error), total(weights * noise.log_prob(error))
            moved += magnitude(local.gain - climb.gain) / magnitude(local.gain)
        is_uphill = (height >= climb.height) | (climb.stride < _SAFE_STRIDE)
        best = (climb.trial, local.gain, local.metric, trust, height)
        onward = _Climb(ahead, *best, moved, climb.steps)
        back = climb._replace(trial=(climb.trial + climb.best) / 2)
        chosen = jax.tree.map(lambda up, down: jnp.where(is_uphill, up, down), onward, back)
        return chosen._replace(steps=climb.steps + 1)

    def is_moving(climb: _Climb) -> Array:
        return (climb.stride > tolerance) & (climb.steps < _MOST_STEPS)

    far = jnp.full((), jnp.inf, weights.dtype)
    climb = climb._replace(trial=climb.best, height=-far, stride=far, steps=jnp.int32(0))
    return jax.lax.while_loop(is_moving, step, climb)


def _found(record: Records, family: Family, cover: Cover, start: Point) -> _Climb:
    """Least squares on limited samples first. The noise's unknowns are then fitted in turn."""
    y, weights = record.samples, record.weights
    start = jnp.where(cover.has_edges, jnp.clip(start, 0, 1), start)
    climb = _Climb(
        start, start, jnp.zeros((), complex), jnp.eye(len(start)), weights, *jnp.zeros(3)
    )
    climb = _climbed(family, cover, limited(record), weights, GaussianNoise(1.0), climb)
    if record.gaussian:
        return climb

    def again(climb: _Climb, _: None) -> tuple[_Climb, None]:
        error = y - as_recorded(climb.gain * family.wave(wrapped(cover, climb.best)), y)
        noise = record.noise.fit(error, weights)
        climb = climb._replace(trust=weights * noise.precision(error))
        return _climbed(family, cover, y, weights, noise, climb), None

    return jax.lax.scan(again, climb, length=1 if record.noise.known else 2)[0]


def summit(record: Records, family: Family, cover: Cover, start: Point) -> Summit:
    """Its derivative is that of the maximum, in the record and in the model's known fields. An
    unknown at the edge of its range stays there."""
    y, weights = record.samples, record.weights
    climb = _found(*frozen((record, family, cover, start)))
    point = wrapped(cover, climb.best)
    is_at_an_edge = cover.has_edges & (jnp.abs(point - 0.5) > 0.5 - 1e-6)
    noise: AbstractNoise = GaussianNoise(1.0)
    if not record.gaussian:
        noise = record.noise.fit(y - as_recorded(climb.gain * family.wave(point), y), weights)

    found = jnp.concatenate([point, climb.gain.real[None], climb.gain.imag[None]])
    is_held = jnp.append(is_at_an_edge, np.array([False, record.real and family.is_real]))

    def log_likelihood(x: Array) -> Array:
        x, strayed = jnp.where(is_held, found, x), is_held * (x - found)
        error = y - as_recorded(jax.lax.complex(x[-2], x[-1]) * family.wave(x[:-2]), y)
        return total(weights * noise.log_prob(error)) - strayed @ strayed

    x = at_maximum(log_likelihood, found)
    return Summit(x[:-2], jax.lax.complex(x[-2], x[-1]), jnp.any(is_at_an_edge), climb.metric)
