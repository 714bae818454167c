"""The Kalman smoother of a line's phase, frequency and chirp rate, linearised about a rough phase.

The frequency or the chirp rate is a random walk. A bank of filters gives the marginal likelihood of
each size of step, and a trellis picks one for each time. So the bandwidth comes from the data, and
opens where the line turns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines import kalman
from ...engines.curves import moving_mean
from ...engines.trellis import best_path
from ...models.numerics import TAU, magnitude, phasor, turned_back, turns, unwrapped
from ...runtime.batching import regroup
from ...runtime.scanning import scan_lanes
from .ridge import Ridge

_TRANSITION = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])
_VAGUE = np.array([1.0, 1e-2, 1e-4])  # The variances of a line that is not yet known.
# The smoother's time constants that are tried, in windows of the ridge, and the cost of a change.
_MEMORIES = np.geomspace(1 / 64, 16, 24)
_CHANGES = np.array([-3.0, 0, -3.0])
_TEMPERATURE = 8.0  # No walk is the truth, so their mean is better than the likeliest alone.
_ROUNDS = 3
_NOISE_MEMORY = 96  # Independent values, from which the noise at each time is measured.


class Followed(NamedTuple):
    """At each sample."""

    frequency: Array
    variance: Array
    amplitude: Array


class _Reading(NamedTuple):
    phase: Array
    weight: Array  # Its inverse variance.
    is_absent: Array  # What was known of the line is then forgotten.
    steps: tuple[Array, Array]  # The variances of the frequency's and of the rate's.


def _step(_: None, __: None, belief: kalman.Belief, now: _Reading) -> tuple[kalman.Belief, tuple]:
    """Returns the posterior; and the prior with the reading's log density."""
    steps = (0 * now.phase, *now.steps)
    process = kalman.symmetric(3, lambda i, j: (i == j) * (steps[i] + now.is_absent * _VAGUE[i]))
    kept = jax.tree.map(lambda entry: entry * (1 - now.is_absent), belief.covariance)
    prior = kalman.predict(belief._replace(covariance=kept), _TRANSITION, process)
    error, slope = now.phase - prior.mean[0], jnp.sqrt(now.weight)
    belief, log_density = kalman.correct_first(prior, (slope * error,), (slope,), 1.0)
    # While it is absent the state follows the rough phase, so that it starts afresh from there.
    phase, frequency, rate = belief.mean
    mean = (phase + now.is_absent * error, frequency, rate * (1 - now.is_absent))
    return belief._replace(mean=mean), (prior, log_density)


def _filtered(readings: _Reading) -> tuple[kalman.Belief, Array]:
    """A filter in each lane: (lanes, samples)."""
    readings = jax.tree.map(lambda x: jnp.broadcast_to(x, readings.steps[0].shape), readings)
    first = readings.phase[:, 0]
    zero = 0 * first  # XLA aborts if it can fold a fused loop's start into it.
    vague = kalman.symmetric(3, lambda i, j: zero + (i == j) * _VAGUE[i])
    return scan_lanes(_step, None, None, kalman.Belief((first, zero, zero), vague), readings)[1]


def _hypotheses(readings: _Reading, window: Array) -> tuple[tuple[Array, Array], Array]:
    """The steps at each time, (4, samples), and the cost of their changes: for each kind of walk,
    the likeliest steady size and the likeliest sequence of sizes. A walk in the k-th derivative,
    with steps of variance r/T^(2k + 2) for readings of variance r, gives a memory of T."""
    usual = jnp.sum(readings.weight > 0) / (jnp.sum(readings.weight) + 1e-30)
    variances = usual / (window * _MEMORIES[:, None]) ** np.array([4, 6])
    count, size = len(_MEMORIES), len(readings.phase)

    def steps_of(levels: Array | np.ndarray) -> tuple[Array, Array]:
        """The two kinds take turns along the first axis."""
        walk = np.arange(len(levels))[:, None] % 2
        steps = jnp.broadcast_to(variances[levels, walk], (len(levels), size))
        return steps * (1 - walk), steps * walk

    bank = readings._replace(steps=steps_of(np.arange(count).repeat(2)[:, None]))
    scores = _filtered(bank)[1].T.reshape(size, count, 2)
    steady = jnp.argmax(scores.sum(0), axis=0) + np.zeros((size, 1), int)
    scores = jnp.pad(scores, ((0, 0), (0, 1), (0, 0)), constant_values=-1e30)  # It is no circle.
    levels = jnp.hstack([steady, best_path(lambda now: now, scores, jnp.asarray(_CHANGES))]).T
    return steps_of(levels), -_CHANGES[0] * jnp.abs(jnp.diff(levels)).sum(1)


def _smoothed(readings: _Reading) -> tuple[Array, Array, Array]:
    """For each lane, the state's mean and covariance from a filter that runs each way, and the log
    likelihood."""
    shape = readings.steps[0].shape
    both = jax.tree.map(
        lambda x: jnp.vstack([x := jnp.broadcast_to(x, shape), x[:, ::-1]]), readings
    )
    priors, log_densities = _filtered(both)
    means, covariances = regroup(kalman.to_arrays(priors), 1, (2, -1))
    forward, error = kalman.from_arrays(means[0], covariances[0]), readings.phase - means[0, ..., 0]
    forward = kalman.correct_linear(forward, (1.0, 0.0, 0.0), error, readings.weight)  # type: ignore[arg-type]
    mean, covariance = kalman.to_arrays(forward)

    mirror = np.array([1, -1, 1])  # Backwards, the frequency has the other sign.
    rows = jnp.moveaxis(covariance + covariances[1, :, ::-1] * np.outer(mirror, mirror), -2, 0)
    adjugate = jnp.stack([jnp.cross(rows[k - 2], rows[k - 1]) for k in range(3)], axis=-2)
    gain = covariance @ adjugate / jnp.sum(rows[0] * adjugate[..., 0, :], -1)[..., None, None]
    mean += (gain @ (means[1, :, ::-1] * mirror - mean)[..., None])[..., 0]
    return mean, covariance - gain @ covariance, log_densities[: shape[0]].sum(1)


def follow(z: Array, weights: Array, ridge: Ridge) -> Followed:
    """The line near a ridge. Each round measures the phase against the last round's."""
    weights, near = weights * ridge.present, 2 * (ridge.window // 32) + 1

    def mean_over(width: Array, values: Array) -> Array:
        return moving_mean(weights * values, width) / jnp.maximum(moving_mean(weights, width), 1e-3)

    def noise_near(left: Array) -> Array:
        """The variance that white noise would need, to match that about the line. It is measured
        along the line's phase, where the smoother absorbs none and the amplitude a tenth."""
        power = mean_over(_NOISE_MEMORY * near, mean_over(near, left) ** 2)
        return 10 / 9 * power * 3 * near**3 / (2 * near**2 + 1) + 1e-14

    def one_round(phase: Array, _: None) -> tuple[Array, Followed]:
        turned = turned_back(z, phasor(phase))
        amplitude = magnitude(mean_over(ridge.window, turned))
        slope, noise = jax.lax.stop_gradient(
            (TAU * amplitude + 1e-30, noise_near(turned.real - amplitude))
        )
        # Other lines in the band would pass for a quick wander, so only what is near is kept.
        measured = phase + (weights > 0) * mean_over(near, turned.imag) / slope
        readings = _Reading(
            measured, weights * slope**2 / noise, 1.0 - ridge.present, (slope, slope)
        )
        steps, costs = _hypotheses(jax.lax.stop_gradient(readings), ridge.window)
        means, covariances, scores = _smoothed(readings._replace(steps=steps))
        chances = jax.nn.softmax(jax.lax.stop_gradient(scores - costs) / _TEMPERATURE)
        frequency = chances @ means[..., 1]
        variance = chances @ (covariances[..., 1, 1] + (means[..., 1] - frequency) ** 2)
        track = Followed(frequency, variance, amplitude)
        return jnp.where(ridge.present, chances @ means[..., 0], phase), track

    rough = jnp.cumsum(ridge.frequency)
    rough += unwrapped(turns(mean_over(ridge.window / 2, turned_back(z, phasor(rough)))))
    tracks = jax.lax.scan(one_round, jax.lax.stop_gradient(rough), length=_ROUNDS)[1]
    return jax.tree.map(lambda x: x[-1], tracks)
