"""The parallel UKF for impulsive noise, its EKF baseline, and the single filters it replaces.

The state is the amplitude, then the phase's Taylor coefficients. The amplitude is a random walk.

Source: Djeddi and Benidir, "A robust estimator for polynomial phase signals in non Gaussian noise
using parallel unscented Kalman filters", Table 1.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ...engines import kalman
from ...engines.linalg import finite_inverse
from ...models import basis
from ...models.aliasing import phase_of
from ...models.checks import (
    parameter,
    require_choice,
    require_positive,
    require_range,
    require_scalar,
)
from ...models.noise import AbstractNoise, GaussianNoise, ImpulsiveNoise
from ...models.numerics import abs2, carrier, wrap
from ..records import Records
from .filter_state import InitialState, Lanes, Seen, next_lanes
from .filtering import AbstractFilter
from .precision import unit_information
from .refine import maximise_likelihood
from .search import search

_WILD = 200.0  # A squared innovation, in units of the widest variance, that no component explains.

Update = tuple[Array, Array, Array, Array]  # Pull, shrink, log evidence, impulse probability.


def _parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag]) if jnp.iscomplexobj(z) else z[None]


class AbstractAmplitudeFilter(AbstractFilter):
    """A filter on amplitude and phase, with h(x) = A·cos θ or A·exp(jθ)."""

    amplitude_step_variance: Any = eqx.field(default=0.0, converter=parameter)
    window: int = eqx.field(default=128, static=True)
    initial: InitialState | None = None
    trace: bool = eqx.field(default=False, static=True)

    _moments: eqx.AbstractClassVar[Callable[..., kalman.Moments]]

    @abc.abstractmethod
    def _weigh(self, error: Array, spread: Array, noise: Any) -> Update:
        """Turn an innovation into an update."""

    def __check_init__(self) -> None:
        require_scalar("amplitude_step_variance", self.amplitude_step_variance)
        require_range("amplitude_step_variance", self.amplitude_step_variance, 0)

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        super().check(order, length, noise)
        if not isinstance(noise, GaussianNoise | ImpulsiveNoise):
            raise TypeError(
                f"noise must be GaussianNoise or ImpulsiveNoise for {type(self).__name__}; "
                "the default method takes any model"
            )

    def _begin(self, head: Records, order: int) -> tuple[Array, Array, Array, AbstractNoise]:
        length, design = head.length, basis.orthonormal(order, head.length)
        convert = basis.to_monomial(order, length, length)

        def settle(rough: Array, head: Records) -> tuple[Array, Array, Array, AbstractNoise]:
            coeffs, amplitude = maximise_likelihood(rough, head)
            amplitude = jnp.maximum(amplitude if head.amplitude is None else head.amplitude, 1e-15)
            phase = phase_of(coeffs, jnp.arange(length, dtype=float))
            wave = carrier(phase, head.real)
            noise = head.noise.fit(head.samples - amplitude * wave, head.weights)
            information = noise.information(head.real)
            bound = finite_inverse(unit_information(phase, design, head.weights, head.real))[0]
            wander = self.amplitude_step_variance / head.scale**2 * length / 3
            covariance = block_diag(
                1 / (information * (abs2(wave) @ head.weights)) + wander,
                convert @ bound @ convert.T / (information * amplitude**2),
            )
            mean = jnp.append(amplitude, wrap(basis.shift(coeffs, length)))
            return mean[None], covariance[None], amplitude[None], noise

        return jax.vmap(settle)(search(head, order, thorough=False), head)

    def _begin_given(
        self, initial: InitialState, scale: Array, noise: AbstractNoise
    ) -> tuple[Array, Array]:
        deviations = jnp.append(initial.amplitude_std / scale, initial.coeffs_std)
        mean = jnp.append(initial.signal.amplitude / scale, initial.signal.coeffs)
        return mean, jnp.diag(deviations**2)

    def _step(
        self,
        amplitude: Array,
        scale: Array,
        noise: Any,
        lanes: Lanes,
        sample: Array,
        present: Array,
    ) -> tuple[Lanes, Seen]:
        real, size = not jnp.iscomplexobj(sample), len(lanes.mean)

        def measure(x: Array) -> Array:
            return _parts(x[0] * carrier(x[1], real))

        predicted, cross, spread = type(self)._moments(measure, lanes.mean, lanes.covariance)
        error = _parts(sample) - predicted
        if isinstance(noise, ImpulsiveNoise):
            widest = jnp.maximum(noise.variance, noise.impulse_variance) + amplitude**2
            wild = jnp.sum(error**2, axis=0) > _WILD * widest
            error, present = jnp.where(wild, 0, error), present * ~wild
        pull, shrink, evidence, impulse = self._weigh(error, spread, noise)
        if isinstance(noise, ImpulsiveNoise):
            impulse = jnp.where(wild, 1, impulse * present)
        now, covariance = kalman.correct(
            lanes.mean, lanes.covariance, cross, pull * present, shrink * present
        )
        transition = np.eye(size)
        transition[1:, 1:] = basis.shift_matrix(size - 2, 1)
        mean, covariance = kalman.predict(now, covariance, transition)
        is_amplitude = np.arange(size)[:, None] == 0
        covariance += (
            (is_amplitude[:, None] & is_amplitude) * self.amplitude_step_variance / scale**2
        )
        along = jnp.sum(predicted * (predicted + error * (1 - impulse)), axis=0)
        along *= (2 if real else 1) / (amplitude * jnp.maximum(jnp.abs(now[0]), amplitude / 10))
        mean = jnp.where(is_amplitude, mean, wrap(mean))
        lanes = next_lanes(lanes, mean, covariance, evidence, along, present * (1 - impulse))
        return lanes, Seen(now[1:], now[0], impulse, lanes.log_likelihood, lanes.coherence)


class AbstractParallelFilter(AbstractAmplitudeFilter):
    """Two filters, one for each Gaussian of the noise, merged after every sample."""

    def default_noise(self) -> AbstractNoise:
        return ImpulsiveNoise()

    def _weigh(self, error: Array, spread: Array, noise: Any) -> Update:
        innovation = functools.partial(kalman.innovation, error, spread)
        pull, shrink, evidence = innovation(noise.variance / len(error))
        if isinstance(noise, GaussianNoise):
            return pull, shrink, evidence, jnp.zeros_like(evidence)
        loud_pull, loud_shrink, loud_evidence = innovation(noise.impulse_variance / len(error))
        quiet, loud = (share + e for share, e in zip(noise.log_shares(), (evidence, loud_evidence)))
        impulse, gap = jax.nn.sigmoid(loud - quiet), loud_pull - pull
        # The last term is the spread of the two means, which belongs inside the weighted sum.
        shrink += impulse * (loud_shrink - shrink - (1 - impulse) * gap[:, None] * gap)
        return pull + impulse * gap, shrink, jnp.logaddexp(quiet, loud), impulse


class AbstractSingleFilter(AbstractAmplitudeFilter):
    """One filter, which ignores impulses, or clips or skips innovations past a threshold."""

    impulses: str = eqx.field(default="ignore", static=True)
    threshold: Any = eqx.field(default=3.0, converter=parameter)

    def __check_init__(self) -> None:
        require_choice("impulses", self.impulses, ("ignore", "clip", "freeze"))
        require_positive("threshold", self.threshold)

    def _weigh(self, error: Array, spread: Array, noise: Any) -> Update:
        variance = noise.power if self.impulses == "ignore" else noise.variance
        pull, shrink, evidence = kalman.innovation(error, spread, variance / len(error))
        if self.impulses == "ignore":
            return pull, shrink, evidence, jnp.zeros_like(evidence)
        excess = jnp.maximum(jnp.sum(pull * error, axis=0) / self.threshold**2, 1)
        impulse = (excess > 1).astype(error.dtype)
        if self.impulses == "clip":
            return pull * jax.lax.rsqrt(excess), shrink, evidence, impulse
        return pull * (1 - impulse), shrink * (1 - impulse), evidence, impulse


class PUKF(AbstractParallelFilter):
    """The parallel unscented Kalman filter, for `ImpulsiveNoise`.

    - `amplitude_step_variance`: of the amplitude's random walk, in the units of the samples.
    - `window`: the start is a robust fit to this many samples, whose frequency must stay within
      the band. Noise that is not given is estimated from them.
    - `initial`: an `InitialState`, to start from instead.
    - `trace`: keep the amplitude and the probability of an impulse at each sample in `fit.trace`.
    """

    _moments: ClassVar = kalman.unscented


class PEKF(AbstractParallelFilter):
    """`PUKF` with the extended Kalman update: the paper's baseline."""

    _moments: ClassVar = kalman.extended


class UKF(AbstractSingleFilter):
    """One unscented filter, with the settings of `PUKF`. `impulses` is "ignore", "clip" (limit
    the innovation to `threshold` standard deviations) or "freeze" (skip such samples)."""

    _moments: ClassVar = kalman.unscented


class EKF(AbstractSingleFilter):
    """`UKF` with the extended Kalman update."""

    _moments: ClassVar = kalman.extended
