"""An extended Kalman filter on the constant parameters of any signal model."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..engines import kalman
from ..models.noise import AbstractNoise, require_noise
from ..models.numerics import inner, own_settings, widen
from ..models.signal import AbstractSignal
from .records import as_samples

Signal = TypeVar("Signal", bound=AbstractSignal)
# Parameters (state, lanes) and each lane's time to the noiseless channels (channels, lanes).
Snapshot = Callable[[Array, Array], Array]


class Belief(NamedTuple):
    """A Gaussian in information form, with one filter in each lane of the last axis."""

    mean: Float[Array, "state lanes"]
    information: Float[Array, "state state lanes"]
    log_likelihood: Float[Array, " lanes"]


def run(
    snapshot: Snapshot, belief: Belief, times: Array, y: Array, weights: Array, variance: Array
) -> tuple[Belief, tuple[Array, Array]]:
    """Filter `y` (time, channels, lanes). Returns the last belief, and for each time the mean and
    the share of the predicted power that the samples bore out.

    The information form inverts a matrix the size of the state, never of the channels, so a step
    costs time linear in their number. Its log-determinants telescope, and are added at the end.
    """
    per_sample = 1 if jnp.iscomplexobj(y) else 0.5
    precision = 2 * per_sample / variance

    def step(belief: Belief, now: tuple[Array, ...]) -> tuple[Belief, tuple[Array, Array]]:
        time, sample, weight = now
        predicted, linear = jax.linearize(lambda x: snapshot(x, time), belief.mean)
        size = len(belief.mean)
        axes = np.eye(size + 1, size)[..., None] * jnp.ones_like(belief.mean)
        last = np.eye(size + 1)[:, size:]
        rows = jax.vmap(linear, out_axes=1)(axes) + last * (sample - predicted)[:, None]
        mean, information, distance = kalman.inform(
            belief.mean, belief.information, rows, weight * precision
        )
        borne, power = (jnp.sum(weight * inner(predicted, x), axis=0) for x in (sample, predicted))
        log_likelihood = belief.log_likelihood - distance / 2
        return Belief(mean, information, log_likelihood), (mean, jnp.stack([borne, power]))

    last, history = jax.lax.scan(step, belief, (times, y, weights))
    constant = per_sample * jnp.sum(weights, axis=(0, 1)) * jnp.log(jnp.pi / per_sample * variance)
    gained = _log_determinant(last.information) - _log_determinant(belief.information)
    return last._replace(log_likelihood=last.log_likelihood - constant - gained / 2), history


def _log_determinant(matrix: Array) -> Array:
    result = jnp.zeros_like(matrix[0, 0])
    while len(matrix):
        result += jnp.log(matrix[0, 0])
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return result


def filter_parameters(
    start: Signal, variances: Signal, y: ArrayLike, noise: AbstractNoise
) -> tuple[Signal, Float[Array, ""]]:
    """Refine the unknowns of any signal model on one record, by an EKF with autodiff Jacobians.

    `start` is the prior mean and `variances` its variances in the same form, as `crb` returns
    them. NaN samples are skipped. Returns the final signal and the log marginal likelihood. Use
    `jax.vmap` for a batch.
    """
    require_noise(noise, known=True)
    y = as_samples(y, "y", ("samples",))
    start = start.with_values(start.unknown_values())
    expected = jax.eval_shape(start, jnp.arange(y.shape[-1], dtype=float)).shape
    if start.batch_shape or y.shape != expected:
        raise ValueError(f"y must be one record of shape {expected}, not {y.shape}; use jax.vmap")
    return _filter(start, variances.as_vector()[0], y, widen(noise.power))


@eqx.filter_jit
@own_settings
def _filter(start: Any, variances: Array, y: Array, variance: Array) -> tuple[Any, Array]:
    vector, rebuild = start.as_vector()
    y = widen(y).reshape(-1, y.shape[-1]).T[..., None]
    belief = Belief(vector[:, None], jnp.diag(1 / variances)[..., None], jnp.zeros(1))
    times, present = jnp.arange(len(y), dtype=float)[:, None], jnp.isfinite(y)

    def snapshot(x: Array, time: Array) -> Array:
        return rebuild(x[:, 0])(time).reshape(-1, 1)

    last, _ = run(
        snapshot, belief, times, jnp.where(present, y, 0), present.astype(float), variance
    )
    return rebuild(last.mean[:, 0]), last.log_likelihood[0]
