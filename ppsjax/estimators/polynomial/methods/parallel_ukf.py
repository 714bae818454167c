"""The parallel UKF for impulsive noise, its EKF baseline, and the single filters it replaces.

Equation numbers are those of Djeddi and Benidir, and the steps are those of their Table 1. The
state (5) is the amplitude, then the phase's derivatives over k!.
"""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ....engines import kalman
from ....engines.kalman import Innovation, Triangle, Vector
from ....engines.linalg import finite_inverse
from ....models import basis
from ....models.aliasing import phase_of
from ....models.checks import (
    Parameter,
    parameter,
    require_choice,
    require_positive,
    require_range,
    require_scalar,
)
from ....models.noise import AbstractNoise, GaussianNoise, ImpulsiveNoise
from ....models.numerics import abs2, carrier, channels, logarithm, stored, wrap
from ...records import Records
from ...verdict.covariance import unit_information
from ..refine import maximise_likelihood
from ..search.plan import search_slow
from ..streaming.filter import AbstractFilter, Start
from ..streaming.running import Cycle, Sample, Setting
from ..streaming.state import InitialState

_WILD = 200.0  # A squared innovation, in units of the widest variance, that no component explains.
_FADED = 0.1  # Below this share of its first value, the amplitude no longer scales the lock test.


def transition(order: int) -> np.ndarray:
    """(12): the amplitude stays, and the phase's coefficients move on by one sample."""
    matrix = np.eye(order + 2)
    matrix[1:, 1:] = basis.shift_matrix(order, 1)
    return matrix


def merge(noise: ImpulsiveNoise, quiet: Innovation, loud: Innovation) -> tuple[Innovation, Array]:
    """Table 1's "MMSE state estimation": the two filters' updates as one, and the chance α₂ that
    the sample is an impulse."""
    # α_j ∝ λ_j·β_j, from logarithms, since β₁ underflows on an impulse.
    log_quiet, log_loud = noise.log_shares()
    log_quiet += stored(quiet.log_density)  # Three results read each.
    log_loud += stored(loud.log_density)
    lesser_odds = jnp.exp(-jnp.abs(log_loud - log_quiet))
    impulse = jnp.where(log_loud > log_quiet, 1, lesser_odds) / (1 + lesser_odds)
    log_density = jnp.maximum(log_quiet, log_loud) + logarithm(1 + lesser_odds)

    gap = [b - a for a, b in zip(quiet.score, loud.score)]
    score = tuple(a + impulse * difference for a, difference in zip(quiet.score, gap))

    def precision(i: int, j: int) -> Array:
        mixed = (1 - impulse) * quiet.precision[i][j] + impulse * loud.precision[i][j]
        # The spread of the two means. The paper prints it outside the weighted sum.
        return mixed - impulse * (1 - impulse) * gap[i] * gap[j]

    return Innovation(score, kalman.symmetric(len(gap), precision), log_density), impulse


class AbstractAmplitudeFilter(AbstractFilter):
    """A filter on amplitude and phase, with h(x) = A·cos θ or A·exp(jθ)."""

    amplitude_step_variance: Parameter = eqx.field(default=0.0, converter=parameter)
    window: int = eqx.field(default=128, static=True)
    initial: InitialState | None = None
    trace: bool = eqx.field(default=False, static=True)

    follows_amplitude: ClassVar[bool] = True
    _moments: eqx.AbstractClassVar[Callable[..., kalman.Moments]]

    @abc.abstractmethod
    def _weigh(
        self, error: Vector, spread: Triangle, noise: AbstractNoise
    ) -> tuple[Innovation, Array]:
        """The innovation, and the chance that the sample is an impulse."""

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

    # The initial conditions. The paper gives none, so they come from a robust fit.

    def _start_from_data(self, head: Records, order: int) -> Start:
        return jax.vmap(self._start_from_fit)(search_slow(head, order), head)

    def _start_from_fit(self, rough: Array, head: Records) -> Start:
        order, length = len(rough) - 1, head.length
        coeffs, amplitude = maximise_likelihood(rough, head)
        amplitude = jnp.maximum(amplitude if head.amplitude is None else head.amplitude, 1e-15)
        phase = phase_of(coeffs, jnp.arange(length, dtype=float))
        wave = carrier(phase, head.real)
        noise = head.noise.fit(head.samples - amplitude * wave, head.weights)
        information = noise.information(head.real)

        # A walk's last value differs from its mean by a third of its whole variance.
        wander = self.amplitude_step_variance / head.scale**2 * length / 3
        amplitude_variance = 1 / (information * (abs2(wave) @ head.weights)) + wander
        design = basis.orthonormal(order, length)
        unit, _ = finite_inverse(unit_information(phase, design, head.weights, head.real))
        to_state = basis.to_monomial(order, length, origin=length)
        phase_covariance = to_state @ unit @ to_state.T / (information * amplitude**2)

        mean = jnp.append(amplitude, wrap(basis.shift(coeffs, length)))
        covariance = block_diag(amplitude_variance, phase_covariance)
        return Start(mean[None], covariance[None], amplitude[None], noise)

    def _start_as_given(self, initial: InitialState, scale: Array) -> tuple[Array, Array]:
        mean = jnp.append(initial.signal.amplitude / scale, initial.signal.coeffs)
        deviations = jnp.append(initial.amplitude_std / scale, initial.coeffs_std)
        return mean, jnp.diag(deviations**2)

    def _process_covariance(self, order: int, scale: Array) -> Array:
        """G·Gᵀ·σ_w² of (19): only the amplitude is driven."""
        return (
            jnp.zeros((order + 2, order + 2)).at[0, 0].set(self.amplitude_step_variance / scale**2)
        )

    def _cycle(self, prior: kalman.Belief, sample: Sample, setting: Setting) -> Cycle:
        real = len(sample.channels) == 1
        noise = setting.noise

        def measurement(amplitude: Array, phase: Array) -> Vector:  # (13)
            return tuple(amplitude * part for part in channels(carrier(phase, real)))

        # The filtering step: (20) to (22) for the unscented filters.
        expected, cross, spread = type(self)._moments(measurement, prior)
        error = tuple(y - h for y, h in zip(sample.channels, expected))
        wild = too_wild(error, noise, setting.amplitude)
        error = tuple(stored(jnp.where(wild, 0, part)) for part in error)
        present = jnp.where(wild, 0, sample.present)
        innovation, impulse = self._weigh(error, spread, noise)
        posterior = kalman.correct(prior, cross, innovation, present)

        # The prediction step. The dynamics (11) are linear, so it needs no sigma points.
        predicted = kalman.predict(posterior, transition(len(prior.mean) - 2), setting.process)
        amplitude, *phase = predicted.mean
        predicted = predicted._replace(mean=(amplitude, *map(wrap, phase)))

        cleaned = [h + e * (1 - impulse) for h, e in zip(expected, error)]
        level = jnp.maximum(jnp.abs(amplitude), _FADED * setting.amplitude)
        return Cycle(
            updated=posterior.mean,
            predicted=predicted,
            log_evidence=innovation.log_density,
            amplitude=amplitude,
            impulse=jnp.where(wild, 1, impulse * present),
            along=kalman.dot(expected, cleaned) * (2 if real else 1) / (setting.amplitude * level),
            present=present,
        )


def too_wild(error: Vector, noise: AbstractNoise, amplitude: Array) -> Array:
    """Whether a sample is too large even for an impulse. Such a one is skipped."""
    if not isinstance(noise, ImpulsiveNoise):
        return jnp.zeros_like(amplitude, bool)
    widest = jnp.maximum(noise.variance, noise.impulse_variance) + amplitude**2
    return kalman.dot(error, error) > _WILD * widest


class AbstractParallelFilter(AbstractAmplitudeFilter):
    """Two filters, one for each Gaussian of the noise (4), merged after every sample."""

    def default_noise(self) -> AbstractNoise:
        return ImpulsiveNoise()

    def _weigh(
        self, error: Vector, spread: Triangle, noise: AbstractNoise
    ) -> tuple[Innovation, Array]:
        if not isinstance(noise, ImpulsiveNoise):
            return kalman.weigh(error, spread, noise.power / len(error)), jnp.zeros_like(error[0])
        quiet = kalman.weigh(error, spread, noise.variance / len(error))
        loud = kalman.weigh(error, spread, noise.impulse_variance / len(error))
        return merge(noise, quiet, loud)


class AbstractSingleFilter(AbstractAmplitudeFilter):
    """One filter, which ignores impulses, or clips or skips innovations past a threshold."""

    impulses: str = eqx.field(default="ignore", static=True)
    threshold: Parameter = eqx.field(default=3.0, converter=parameter)

    def __check_init__(self) -> None:
        require_choice("impulses", self.impulses, ("ignore", "clip", "freeze"))
        require_positive("threshold", self.threshold)

    def _weigh(
        self, error: Vector, spread: Triangle, noise: AbstractNoise
    ) -> tuple[Innovation, Array]:
        if self.impulses == "ignore":
            return kalman.weigh(error, spread, noise.power / len(error)), jnp.zeros_like(error[0])
        quiet = noise.variance if isinstance(noise, ImpulsiveNoise) else noise.power
        score, precision, log_density = kalman.weigh(error, spread, quiet / len(error))
        excess = jnp.maximum(kalman.dot(score, error) / self.threshold**2, 1)
        impulse = (excess > 1).astype(excess.dtype)
        if self.impulses == "clip":
            score = tuple(part / jnp.sqrt(excess) for part in score)
        else:
            score, precision = jax.tree.map(lambda part: part * (1 - impulse), (score, precision))
        return Innovation(score, precision, log_density), impulse


class PUKF(AbstractParallelFilter):
    r"""The parallel unscented Kalman filter, for `ImpulsiveNoise`.

    Each sample updates one unscented filter for each Gaussian of the noise, and the two are merged
    with weights $\alpha_j \propto \lambda_j\,N(e;\,S + \sigma_j^2)$. It streams: see `init` and
    `update`. For several components at once, see `pps.track_components`.

    It departs from the paper in these ways. It starts from the data, and can estimate the noise.
    It takes complex samples too. The spread of the two means is inside the weighted sum. And it
    skips a sample whose squared innovation is over 200 times the impulses' variance plus A².

    Args:
        amplitude_step_variance: Of the amplitude's random walk, in the samples' unit squared.
        window: The start is a robust fit to this many samples, whose frequency must stay within
            the band. Noise that is not given is estimated from them.
        initial: An `InitialState`, to start from instead.
        trace: Keep the amplitude and the chance of an impulse at each sample in `fit.trace`.

    Examples:
        >>> method = pps.PUKF(amplitude_step_variance=0.01, trace=True)

    Reference:
        Djeddi and Benidir, "A robust estimator for polynomial phase signals in non Gaussian noise
        using parallel unscented Kalman filters".
    """

    _moments: ClassVar = kalman.unscented


class PEKF(AbstractParallelFilter):
    """`PUKF` with the extended Kalman update, by autodiff: the paper's baseline.

    Args:
        amplitude_step_variance: As for `PUKF`.
        window: As for `PUKF`.
        initial: As for `PUKF`.
        trace: As for `PUKF`.

    Examples:
        >>> method = pps.PEKF(window=64)
    """

    _moments: ClassVar = kalman.extended


class UKF(AbstractSingleFilter):
    """One unscented Kalman filter, with the remedies for impulses that the paper argues against.

    Args:
        amplitude_step_variance: As for `PUKF`.
        window: As for `PUKF`.
        initial: As for `PUKF`.
        trace: As for `PUKF`.
        impulses: "ignore", "clip" (limit the innovation) or "freeze" (skip the sample).
        threshold: The innovation at which to do so, in standard deviations.

    Examples:
        >>> method = pps.UKF(impulses="clip", threshold=3.0)
    """

    _moments: ClassVar = kalman.unscented


class EKF(AbstractSingleFilter):
    """`UKF` with the extended Kalman update, by autodiff.

    Args:
        amplitude_step_variance: As for `PUKF`.
        window: As for `PUKF`.
        initial: As for `PUKF`.
        trace: As for `PUKF`.
        impulses: As for `UKF`.
        threshold: As for `UKF`.

    Examples:
        >>> method = pps.EKF(impulses="freeze")
    """

    _moments: ClassVar = kalman.extended
