"""An extended Kalman filter on the constant parameters of any signal model."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..engines import kalman
from ..engines.information import Evidence, Informed, evidence, inform
from ..engines.kalman import Vector
from ..models.checks import as_times
from ..models.noise import AbstractNoise, require_noise, require_white
from ..models.signal import AbstractSignal
from ..runtime.compiling import compiled
from ..runtime.precision import in_float64
from ..runtime.scanning import scan
from ..runtime.tracing import own_settings, widen
from .arguments import as_samples

Signal = TypeVar("Signal", bound=AbstractSignal)


class Belief(NamedTuple):
    """A Gaussian in information form, for each filter of a batch."""

    mean: Float[Array, "lanes state"]
    information: Float[Array, "lanes state state"]
    log_likelihood: Float[Array, " lanes"]


class Step(NamedTuple):
    """What a filter reports at each time. Every entry is (time, lanes)."""

    mean: Vector
    first_score: Array  # Of the first parameter at the prediction, for noise of unit precision,
    first_information: Array  # and its information.


class Snapshot(NamedTuple):
    """All the channels at one time."""

    time: Array
    samples: Array  # (channels, lanes).
    precision: Array  # Of each real part's noise; zero where a sample is missing.


Update = Callable[[Informed, Snapshot], tuple[Informed, Evidence]]


def linearised(function: Callable[[Vector], Array], mean: Vector) -> tuple[Array, Vector]:
    """`function(mean)`, (channels, lanes), and by autodiff its slope in each unknown."""

    def slope(k: int) -> Array:
        def along(x: Array) -> Array:
            return function((*mean[:k], x, *mean[k + 1 :]))

        return jax.jvp(along, (mean[k],), (jnp.ones_like(mean[k]),))[1]

    return function(mean), tuple(map(slope, range(len(mean))))


def observed(model: Callable[[Vector, Array], Array], mean: Vector, now: Snapshot) -> Evidence:
    """For any function from the mean and the time to the noiseless channels."""
    predicted, jacobian = linearised(lambda x: model(x, now.time), mean)
    return evidence(jacobian, now.samples - predicted, now.precision)


def run(
    update: Update, belief: Belief, times: Array, y: Array, weights: Array, variance: Array
) -> tuple[Belief, Step]:
    """Filter `y`, (time, channels, lanes). Returns the last belief, and every step.

    The information form inverts a matrix the size of the state, never of the channels, so a step
    costs time linear in their number. Its log-determinants telescope, and are added at the end.
    """
    per_sample = 1 if jnp.iscomplexobj(y) else 0.5
    precision = 2 * per_sample / variance

    def step(prior: Informed, now: tuple[Array, Array, Array]) -> tuple[Informed, Step]:
        time, sample, weight = now
        posterior, new = update(prior, Snapshot(time, sample, weight * precision))
        first = (new.score[0] / precision, new.information[0][0] / precision)
        return posterior, Step(posterior.mean, *first)

    start = kalman.from_arrays(belief.mean, belief.information)
    last, steps = scan(step, Informed(*start, 0 * belief.log_likelihood), (times, y, weights))
    mean, information = kalman.to_arrays(kalman.Belief(last.mean, last.information))

    constant = per_sample * jnp.sum(weights, axis=(0, 1)) * jnp.log(jnp.pi / per_sample * variance)
    gained = _log_determinant(information.T) - _log_determinant(belief.information.T)
    log_likelihood = belief.log_likelihood - constant - (last.distance + gained) / 2
    return Belief(mean, information, log_likelihood), steps


def _log_determinant(matrix: Array) -> Array:
    result = jnp.zeros_like(matrix[0, 0])
    while len(matrix):
        result += jnp.log(matrix[0, 0])
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return result


@in_float64
def filter_parameters(
    start: Signal,
    variances: Signal,
    y: ArrayLike,
    noise: AbstractNoise,
    *,
    times: ArrayLike | None = None,
    trace: bool = False,
) -> tuple[Signal, Array] | tuple[Signal, Array, Signal]:
    """Refine the unknowns of any signal model on one record, by an EKF with autodiff Jacobians.

    Args:
        start: The prior mean.
        variances: Its variances in the same form, as `crb` returns them.
        y: One record, (..., samples), as `start` would give it. NaN samples are skipped. Use
            `jax.vmap` for a batch.
        noise: White, with its parameters given.
        times: Of the samples, in order; 0, 1, 2 and so on by default.
        trace: Return the estimates after each sample too.

    Returns:
        The final signal, and the log marginal likelihood. With `trace`, a third item is a signal
        whose unknowns have a leading axis of samples.

    Examples:
        >>> y = pps.PolynomialPhase([0.0, 0.1])(np.arange(50))
        >>> start = pps.PolynomialPhase([0.0, 0.101])
        >>> spread = pps.PolynomialPhase([1e-3, 1e-5], 0.1)
        >>> found, _ = pps.filter_parameters(start, spread, y, pps.GaussianNoise(0.01))
        >>> print(round(float(found.coeffs[1]), 4))
        0.1
    """
    require_noise(noise, known=True)
    require_white(noise, "filter_parameters")
    y = as_samples(y, "y", ("samples",))
    start = start.with_values(start.unknown_values())
    times = widen(as_times(times, y.shape[-1]))
    expected = jax.eval_shape(start, times).shape
    if start.batch_shape or y.shape != expected:
        raise ValueError(f"y must be one record of shape {expected}, not {y.shape}; use jax.vmap")
    return _filter(start, variances.as_vector()[0], widen(y), times, widen(noise.power), trace)


@compiled
@own_settings
def _filter(
    start: Signal, variances: Array, y: Array, times: Array, variance: Array, trace: bool
) -> tuple:
    vector, rebuild = start.as_vector()
    y = y.reshape(-1, y.shape[-1]).T[..., None]
    belief = Belief(vector[None], jnp.diag(1 / variances)[None], jnp.zeros(1))
    present = jnp.isfinite(y)

    def snapshot(x: Vector, time: Array) -> Array:
        return rebuild(jnp.concatenate(x))(time).reshape(-1, 1)

    def update(prior: Informed, now: Snapshot) -> tuple[Informed, Evidence]:
        new = observed(snapshot, prior.mean, now)
        return inform(prior, new), new

    y, weights = jnp.where(present, y, 0), present.astype(float)
    last, steps = run(update, belief, times[:, None], y, weights, variance)
    found = rebuild(last.mean[0]), last.log_likelihood[0]
    if not trace:
        return found
    means = jax.vmap(lambda mean: rebuild(mean).unknown_values())(jnp.hstack(steps.mean))
    return *found, start.with_values(means)
