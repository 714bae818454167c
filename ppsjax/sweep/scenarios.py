"""What a study simulates, how it calls a method, and how it scores the answer.

The noise is fixed and the SNR sets the amplitude: A² = SNR·E|w|².
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from ..engines.linalg import smooth
from ..estimators.array.estimate import estimate_array
from ..estimators.array.maximum_likelihood import ArrayMaximumLikelihood
from ..estimators.polynomial.estimate import estimate
from ..estimators.polynomial.limits import MAX_SAMPLES, require_length
from ..estimators.polynomial.methods.maximum_likelihood import MaximumLikelihood
from ..estimators.sequence.track import track_phase
from ..models import scans
from ..models.aliasing import is_outlier, reduce_coeffs
from ..models.array import AbstractArray, ArraySignal, SensorArray, UniformLinearArray
from ..models.bounds import crb
from ..models.checks import (
    parameter,
    require_choice,
    require_integer,
    require_positive,
    require_range,
    whole,
)
from ..models.noise import AbstractNoise
from ..models.numerics import TAU, phasor, scaled, wrap, wrap_angle
from ..models.signal import AbstractSignal, PolynomialPhase
from ..models.simulation import random_coeffs, random_walk, simulate
from .floor import Floor

_TOLD = ("known", "unknown", "in-phase", "quadrature", "magnitude", "average")
_AVERAGED = 5  # Samples in the moving average of the magnitude.
_FOR_REAL_SIGNALS = {"slow": "positive", "in-band": "in-band-positive"}


class Trial(NamedTuple):
    """One simulated record, what is true of it, and whatever else the method is told."""

    y: Array
    truth: Any
    extra: Any = None


class Score(NamedTuple):
    """A batch of trials, scored. An estimate that is not finite counts as zero, and an outlier."""

    errors: Array  # (trials, parameters).
    squares: Array
    outlier: Array
    status: Array


class AbstractScenario(eqx.Module):
    """The base of a study's `signal`."""

    samples: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_integer("samples", self.samples, 2, MAX_SAMPLES)

    @abc.abstractmethod
    def parameters(self) -> list[str]:
        """The names of what is scored. The last is the one of most interest."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, amplitude: Array, noise: AbstractNoise) -> Trial:
        """One trial."""

    @abc.abstractmethod
    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        """The method's result for a batch of trials."""

    @abc.abstractmethod
    def score(self, result: Any, trials: Trial) -> Score:
        """Compare a batch of results with the truth."""

    @abc.abstractmethod
    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        """The Cramér-Rao bound of each parameter in one trial."""

    def predicted(self, method: Any, snr_db: float) -> Array | None:
        """The MSE that theory predicts for this method, if any."""
        return None

    def has_curves(self, method: Any) -> bool:
        """Whether `curves` has something to show for this method."""
        return False

    def curves(self, result: Any, trial: Trial) -> tuple[str, Array, Array]:
        """For one trial's picture: a quantity's name, and its true and estimated course."""
        raise NotImplementedError


def scored(errors: Array, truth: Array, outlier: Array, status: Array) -> Score:
    """The score of these errors. One that is not finite counts as an estimate of zero."""
    failed = ~jnp.isfinite(errors)
    errors = jnp.where(failed, -truth, errors)
    return Score(errors, errors**2, outlier | jnp.any(failed, axis=-1), status)


def _coeffs_or_region(value: Any) -> Any:
    return value if isinstance(value, str) else parameter(value)


def _terms(count: int) -> list[str]:
    return [f"u{k}" for k in range(count)]


class Chirps(AbstractScenario):
    """Polynomial-phase signals, for the methods of `estimate`.

    These have no envelope or offset, so in white noise the default keeps to the plain model, which
    compiles far sooner. Name `MaximumLikelihood()` to study the whole of it.

    Args:
        order: The degree of the phase.
        samples: The length of a record.
        coeffs: A fixed list, of which the first `order` + 1 are used; or "slow", "in-band" or
            "anywhere", a family of `random_coeffs` to draw from in each trial.
        real: Cosines in real noise.
        amplitude_step_variance: The amplitude is a random walk with steps of this variance. Its
            last value is scored, against the posterior bound.

    Examples:
        >>> pps.Chirps(3, 199, "in-band").parameters()
        ['amplitude', 'u0', 'u1', 'u2', 'u3']
    """

    order: int = eqx.field(static=True, converter=whole)
    samples: int = eqx.field(static=True, converter=whole)
    coeffs: Any = eqx.field(default="slow", converter=_coeffs_or_region)
    real: bool = eqx.field(default=False, static=True)
    amplitude_step_variance: Any = eqx.field(default=None, converter=parameter)

    def __check_init__(self) -> None:
        require_integer("samples", self.samples, 1, MAX_SAMPLES)
        require_length(self.order, (self.samples,), check_precision=False)
        require_choice("real", self.real, (False, True))
        require_range("amplitude_step_variance", self.amplitude_step_variance, 0)
        if isinstance(self.coeffs, str):
            require_choice("coeffs", self.coeffs, ("slow", "in-band", "anywhere"))
        elif self.coeffs.ndim != 1 or len(self.coeffs) <= self.order:
            raise ValueError(
                f"coeffs must list at least {self.order + 1} numbers for order {self.order}"
            )

    def parameters(self) -> list[str]:
        return ["amplitude", *_terms(self.order + 1)]

    def draw(self, key: PRNGKeyArray, amplitude: Array, noise: AbstractNoise) -> Trial:
        shape, wander, hiss = jax.random.split(key, 3)
        if isinstance(self.coeffs, str):
            region = _FOR_REAL_SIGNALS.get(self.coeffs, self.coeffs) if self.real else self.coeffs
            coeffs = random_coeffs(shape, self.order, self.samples, region)
        else:
            coeffs = self.coeffs[: self.order + 1]
        envelope = amplitude[None]
        if self.amplitude_step_variance is not None:
            envelope += random_walk(wander, (self.samples,), self.amplitude_step_variance)
        clean = envelope * PolynomialPhase(coeffs, 1.0, self.real)(jnp.arange(self.samples))
        y = clean + noise.sample(hiss, clean.shape, clean.dtype)
        return Trial(y, PolynomialPhase(coeffs, amplitude, self.real), envelope)

    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        if isinstance(method, Floor):
            return method.fit(trials.y, trials.truth.coeffs, noise)
        if method is None and (noise is None or noise.white):
            method = MaximumLikelihood(plain=True)
        if self.amplitude_step_variance is None or not getattr(method, "follows_amplitude", False):
            return estimate(trials.y, self.order, method, noise)
        # The last amplitude is scored, and it is in the trace whether or not the user keeps one.
        fit = estimate(trials.y, self.order, dataclasses.replace(method, trace=True), noise)
        return dataclasses.replace(fit, amplitude=fit.trace.amplitude[:, -1])

    def score(self, result: Any, trials: Trial) -> Score:
        truth = jnp.column_stack([trials.extra[:, -1], reduce_coeffs(trials.truth.coeffs)])
        error = reduce_coeffs(result.coeffs - trials.truth.coeffs)
        outlier = is_outlier(error, self.samples)
        if self.real:  # −u is the same cosine.
            mirrored = reduce_coeffs(-result.coeffs - trials.truth.coeffs)
            flip = outlier & ~is_outlier(mirrored, self.samples)
            error, outlier = jnp.where(flip[:, None], mirrored, error), outlier & ~flip
        errors = jnp.column_stack([result.amplitude - truth[:, 0], error])
        return scored(errors, truth, outlier, result.status.code)

    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        wander = self.amplitude_step_variance if noise.white else None
        bound = crb(trial.truth, noise, self.samples, amplitude_step_variance=wander)
        return jnp.append(bound.amplitude, bound.coeffs)

    def has_curves(self, method: Any) -> bool:
        return getattr(method, "trace", False)

    def curves(self, result: Any, trial: Trial) -> tuple[str, Array, Array]:
        return "amplitude", jnp.broadcast_to(trial.extra, trial.y.shape), result.trace.amplitude


class ArrayChirps(AbstractScenario):
    """One chirp on an array of sensors, for the methods of `estimate_array`.

    An outlier has a wrong phase or alias, or is more than half a beam off. As for `Chirps`, the
    default looks for no envelope.

    Args:
        coeffs: In cycles per sample^k.
        direction_deg: In degrees from +y towards +x: for a line, from broadside.
        sensors: How many.
        samples: The length of a record.
        sample_rate: In Hz.
        array: The geometry; the array paper's by default.
        carrier: As for `estimate_array`.
        real: Real channels.
        exact_delays: As for `ArraySignal`.
        elevation_deg: For a `SensorArray` with three coordinates.

    Examples:
        >>> signal = pps.ArrayChirps([0.1, 0.8, 0.0016], 40.0, 10, 256, sample_rate=250.0)
    """

    coeffs: Any = eqx.field(converter=parameter)
    direction_deg: Any = eqx.field(converter=parameter)
    sensors: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    sample_rate: Any = eqx.field(converter=parameter)
    array: AbstractArray = eqx.field(default_factory=lambda: UniformLinearArray(1.5, 1500.0))
    carrier: Any = eqx.field(default=None, converter=parameter)
    real: bool = eqx.field(default=False, static=True)
    exact_delays: bool = eqx.field(default=False, static=True)
    elevation_deg: Any = eqx.field(default=None, converter=parameter)

    def __check_init__(self) -> None:
        widest = 360 if isinstance(self.array, SensorArray) else 90
        require_range("direction_deg", self.direction_deg, -widest, widest)
        require_range("elevation_deg", self.elevation_deg, -90, 90)
        require_positive("sample_rate", self.sample_rate)
        require_integer("sensors", self.sensors, 2, MAX_SAMPLES // self.samples)
        require_length(np.size(self.coeffs) - 1, (self.samples,), check_precision=False)

    def parameters(self) -> list[str]:
        angles = ["elevation"] * self.array.hears_elevation + ["direction"]
        return ["amplitude", *_terms(len(self.coeffs)), *angles]

    def _columns(self, of: Any) -> Array:
        """The parameters of a signal, a fit or a bound."""
        angles = [of.elevation] * self.array.hears_elevation + [of.direction]
        return jnp.concatenate([of.amplitude[..., None], of.coeffs, jnp.stack(angles, -1)], -1)

    def draw(self, key: PRNGKeyArray, amplitude: Array, noise: AbstractNoise) -> Trial:
        signal = ArraySignal(
            self.coeffs,
            self.direction_deg * (np.pi / 180),
            amplitude,
            array=self.array,
            sample_rate=self.sample_rate,
            sensors=self.sensors,
            carrier=0.0 if self.carrier is None else self.carrier,
            real=self.real,
            exact_delays=self.exact_delays,
            elevation=None if self.elevation_deg is None else self.elevation_deg * (np.pi / 180),
        )
        return Trial(simulate(key, signal, noise, self.samples), signal)

    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        settings = {"array": self.array, "sample_rate": self.sample_rate, "carrier": self.carrier}
        method = ArrayMaximumLikelihood(plain=True) if method is None else method
        return estimate_array(
            trials.y, len(self.coeffs) - 1, method=method, noise=noise, **settings
        )

    def score(self, result: Any, trials: Trial) -> Score:
        truth, terms = self._columns(trials.truth), len(self.coeffs)
        errors = self._columns(result) - truth
        errors = errors.at[:, 1].set(wrap(errors[:, 1]))
        errors = errors.at[:, -1].set(wrap_angle(errors[:, -1]))
        apart = jnp.abs(jnp.sin(result.direction) - jnp.sin(truth[:, -1]))
        if isinstance(self.array, SensorArray):
            apart = jnp.linalg.norm(errors[:, terms + 1 :], axis=-1)
        is_wrong = is_outlier(errors[:, 1 : terms + 1], self.samples, reduce=False)
        return scored(errors, truth, is_wrong | (apart > 1 / self.sensors), result.status.code)

    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        return self._columns(crb(trial.truth, noise, self.samples))


class PhaseScans(AbstractScenario):
    """Phase sequences, for the methods of `track_phase`.

    The bound is that of one sample, which a tracker can beat. An outlier has an RMS error over π/4.

    Args:
        samples: The length of a scan.
        phase: "walk", "constant", "tactical" or "tactical-correlated".
        step_variance: Of the walk, in rad².
        roughness: The standard deviation, in radians, of the tactical profile's roughness.
        fading: Rayleigh amplitudes.
        coherence: The samples for which each amplitude is held.
        amplitude: What the tracker is told: "known"; "unknown"; the truth with "in-phase" or
            "quadrature" errors; each sample's "magnitude"; or the "average" of five magnitudes.
        amplitude_error: The variance of those errors.

    Examples:
        >>> signal = pps.PhaseScans(100, "tactical", fading=True)
    """

    samples: int = eqx.field(default=100, static=True)
    phase: str = eqx.field(default="walk", static=True)
    step_variance: Any = eqx.field(default=0.1, converter=parameter)
    roughness: Any = eqx.field(default=0.31, converter=parameter)
    fading: bool = eqx.field(default=False, static=True)
    coherence: int = eqx.field(default=1, static=True)
    amplitude: str = eqx.field(default="known", static=True)
    amplitude_error: Any = eqx.field(default=0.0, converter=parameter)

    def __check_init__(self) -> None:
        require_choice("phase", self.phase, ("walk", "constant", "tactical", "tactical-correlated"))
        require_choice("amplitude", self.amplitude, _TOLD)
        require_choice("fading", self.fading, (False, True))
        require_integer("coherence", self.coherence, 1, MAX_SAMPLES)
        for name in ("step_variance", "roughness", "amplitude_error"):
            require_range(name, getattr(self, name), 0)

    def parameters(self) -> list[str]:
        return ["phase"]

    def draw(self, key: PRNGKeyArray, amplitude: Array, noise: AbstractNoise) -> Trial:
        (course, fade, hiss, doubt), shape = jax.random.split(key, 4), (self.samples,)
        if self.phase == "walk":
            phase = scans.wrapped_walk(course, shape, self.step_variance)
        elif self.phase == "constant":
            phase = scans.constant_phase(course, shape)
        else:
            phase = scans.tactical_phase(course, shape, self.roughness, self.phase != "tactical")
        level = jnp.full(shape, amplitude)
        if self.fading:
            level *= scans.rayleigh_amplitude(fade, shape, coherence=self.coherence)
        y = scaled(level, phasor(phase / TAU)) + noise.sample(hiss, shape, complex)
        told = None if self.amplitude == "unknown" else level
        if self.amplitude in ("in-phase", "quadrature"):
            across = self.amplitude_error if self.amplitude == "quadrature" else None
            told = scans.perturb_amplitude(doubt, level, self.amplitude_error, across)
        elif self.amplitude == "magnitude":
            told = jnp.abs(y)
        elif self.amplitude == "average":
            box = (1.0,) * _AVERAGED
            told = smooth(jnp.abs(y), box) / smooth(jnp.ones(shape), box)
        return Trial(y, (phase, amplitude), told)

    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        return track_phase(trials.y, method, trials.extra, noise)

    def score(self, result: Any, trials: Trial) -> Score:
        errors = wrap_angle(jnp.nan_to_num(result.phase) - trials.truth[0])
        squares = jnp.mean(errors**2, axis=-1, keepdims=True)
        outlier = squares[:, 0] > (np.pi / 4) ** 2
        return Score(errors.mean(axis=-1, keepdims=True), squares, outlier, result.status.code)

    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        return (noise.power / (2 * trial.truth[1] ** 2))[None]

    def predicted(self, method: Any, snr_db: float) -> Array | None:
        return method.predicted_mse(snr_db, self.fading)

    def has_curves(self, method: Any) -> bool:
        return True

    def curves(self, result: Any, trial: Trial) -> tuple[str, Array, Array]:
        return "phase (rad)", trial.truth[0], result.phase


class CustomSignals(AbstractScenario):
    """Your own signal model. A method is a function from one record to a signal of the same class.

    An outlier is more than six of the bound's deviations off.

    Args:
        model: An `AbstractSignal`. The SNR sets its `amplitude` field if it has one, and otherwise
            scales the noise as for a signal of unit amplitude.
        samples: The length of a record.

    Examples:
        >>> pps.CustomSignals(pps.PolynomialPhase([0.0, 0.1]), 50).parameters()
        ['amplitude', 'coeffs0', 'coeffs1']
    """

    model: AbstractSignal
    samples: int = eqx.field(static=True)

    def parameters(self) -> list[str]:
        return [
            name + (str(k) if value.ndim else "")
            for name, value in sorted(self.model.unknown_values().items())
            for k in range(value.size)
        ]

    def draw(self, key: PRNGKeyArray, amplitude: Array, noise: AbstractNoise) -> Trial:
        signal = self.model.with_values(self.model.unknown_values())
        if hasattr(signal, "amplitude"):
            signal = signal.with_values({"amplitude": amplitude})
        else:
            noise = noise.rescaled(1 / amplitude)
        bound = ravel_pytree(crb(signal, noise, self.samples).unknown_values())[0]
        return Trial(simulate(key, signal, noise, self.samples), signal.as_vector()[0], bound)

    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        return jax.vmap(lambda y: method(y).as_vector()[0])(trials.y)

    def score(self, result: Any, trials: Trial) -> Score:
        errors = result - trials.truth
        outlier = jnp.any(errors**2 > 36 * trials.extra, axis=-1)
        return scored(errors, trials.truth, outlier, jnp.zeros(len(errors), int))

    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        return trial.extra
