"""Studies of the user's own signal model."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...estimators.arguments import as_false_alarm
from ...estimators.general.family import Ranges, Shapes, as_family, by_name, labels_of, vector_of
from ...estimators.general.fit import fitted, task_for
from ...estimators.general.plan import refusal_of
from ...estimators.general.result import ModelFit
from ...estimators.general.stages import Task
from ...estimators.general.ziv_zakai import ziv_zakai
from ...estimators.polynomial.estimate import estimate
from ...estimators.polynomial.method import AbstractMethod
from ...estimators.status import Status, first_fault
from ...models.aliasing import phase_of
from ...models.bounds import covariance_root, crb, gain_slopes
from ...models.checks import as_times, parameter, require_choice, require_integer, whole
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import TAU, abs2, phasor, scaled, turned_back, turns, wrap
from ...models.signal import AbstractSignal
from ...runtime.compiling import compiled, on_the_host
from ...runtime.tracing import own_settings, widen
from .base import AbstractScenario, Draw, Score, Trial, scored

_TURNS = np.array([1, TAU, 360])  # In cycles, radians and degrees.
_CURVES = ["waveform", "instantaneous frequency"]
_OUTLIER_SIGMAS = 6.0
_LOST_SHARE = 0.5  # Of the signal's power: a baseline that misses this much is an outlier.


class Known(NamedTuple):
    """Of one trial, besides its unknowns."""

    wave: Array
    noise_scale: Array  # The factor on the study's noise.
    bounds: Array


class Answer(NamedTuple):
    """Of a method. A baseline has no values."""

    values: Array | None
    wave: Array
    status: Status


class CustomSignals(AbstractScenario):
    """Your own signal model. A method is None, for `fit_model`; or a function from one record to a
    model of the same class, or to a `ModelFit`; or a method of `estimate`, as a baseline.

    An outlier is more than six of the bound's deviations off. Angles are compared modulo a turn.
    Beside a baseline, every method is also scored on the "waveform", as a share of its power, and
    on its "instantaneous frequency". The grid may hold any other field, as "signal.model.rate".

    Args:
        model: An `AbstractSignal`. The SNR sets its `amplitude` field if it has one, and otherwise
            scales the noise as for a signal of unit amplitude.
        samples: The length of a record.
        ranges: (low, high) for each unknown. Each trial draws its values from them, and the bound
            allows for an unknown gain. None and baselines need them.
        times: Of the samples, if they are not 0, 1, 2 and so on.
        real: The record is the real part of the waveform, in real noise.
        false_alarm: The rate to which each method is held. The results then give the probability of
            detection.
        order: Of the polynomial that a baseline fits.

    Examples:
        >>> pps.CustomSignals(pps.PolynomialPhase([0.0, 0.1]), 50).parameters()
        ['amplitude', 'coeffs0', 'coeffs1']
    """

    model: AbstractSignal
    samples: int = eqx.field(static=True, converter=whole)
    ranges: Ranges | None = None
    times: Any = eqx.field(default=None, converter=parameter)
    real: bool = eqx.field(default=False, static=True)
    false_alarm: Any = eqx.field(default=None, converter=parameter)
    order: int = eqx.field(default=3, static=True, converter=whole)

    # These are worked out from the rest, while its values are still known.
    _shapes: Shapes = eqx.field(default=(), static=True, repr=False)
    _periods: tuple[float, ...] = eqx.field(default=(), static=True, repr=False)  # Or zeros.
    _task: Task | None = eqx.field(default=None, repr=False)
    _refusal: str | None = eqx.field(default=None, static=True, repr=False)

    @own_settings
    def __post_init__(self) -> None:
        if not isinstance(self.model, AbstractSignal):
            raise TypeError(f"model must be an instance of an AbstractSignal, not {self.model!r}")
        times = as_times(self.times, require_integer("samples", self.samples, 2))
        require_choice("real", self.real, (False, True))
        as_false_alarm(self.false_alarm)
        self._task, self._refusal = None, "fit_model needs ranges: give them to CustomSignals"
        if self.ranges is None:
            if self.real:
                raise ValueError("real needs ranges; without them, write a real model")
            values = sorted(self.model.unknown_values().items())
            self._shapes = tuple((name, value.shape) for name, value in values)
            example, widths = self.model, np.zeros(len(labels_of(self._shapes)))
        else:
            self._task = task_for(as_family(self.model, self.ranges, times), self.false_alarm)
            family, plan = self._task.family, self._task.plan
            self._shapes, self._refusal = family.shapes, refusal_of(plan)
            example = self.model.with_values(by_name(family.values(0.618), family.shapes))
            wraps = np.zeros(len(family.low), bool)
            wraps[np.delete(np.arange(len(wraps)), family.held)] = plan.cover.wraps
            widths = wraps * (family.high - family.low)
        turns = on_the_host(_turns_of, example, self._shapes, times)
        self._periods = tuple(np.where(turns > 0, turns, widths).tolist())

    def _curves(self) -> list[str]:
        return [] if self._task is None else _CURVES[: 1 if self._task.family.is_real else 2]

    def parameters(self) -> list[str]:
        return self._curves() + labels_of(self._shapes)

    def reported(self, method: Any, beside: Iterable[Any], plot: Iterable[str]) -> list[str]:
        if isinstance(method, AbstractMethod):
            return self._curves()
        has_baselines = any(isinstance(other, AbstractMethod) for other in beside)
        curves = [name for name in self._curves() if has_baselines or name in plot]
        return curves + labels_of(self._shapes)

    def _times(self) -> Array:
        return widen(as_times(self.times, self.samples))

    def draw(self, key: PRNGKeyArray, noise: AbstractNoise) -> Draw:
        values = vector_of(self.model, self._shapes)
        if self._task is not None:
            places = jax.random.uniform(jax.random.fold_in(key, 1), values.shape)
            values = self._task.family.values(places)
        return self.beside_noise(values, key, noise)

    def noiseless(self, signal: Any, amplitude: Array, noise: AbstractNoise) -> Trial:
        signal, scale = self.model.with_values(by_name(signal, self._shapes)), 1 / amplitude
        if "amplitude" in (self.ranges or ()):
            scale *= jnp.abs(signal.amplitude)
        elif hasattr(signal, "amplitude"):
            signal, scale = signal.with_values({"amplitude": amplitude}), jnp.ones(())
        wave = signal(self._times())
        known = Known(wave, scale, self._bounds(signal, noise.rescaled(scale)))
        return Trial(wave.real if self.real else wave, vector_of(signal, self._shapes), known)

    def plus(self, trial: Trial, noise: Array) -> Trial:
        return super().plus(trial, trial.extra.noise_scale * noise)

    def _bounds(self, signal: AbstractSignal, noise: AbstractNoise) -> Array:
        if self._task is None:
            return vector_of(crb(signal, noise, self.samples, times=self.times), self._shapes)

        def wave_of(values: Array) -> Array:
            return signal.with_values(by_name(values, self._shapes))(self._times())

        values = vector_of(signal, self._shapes)
        wave, absorbed = wave_of(values), self._task.report.absorbed  # type: ignore[attr-defined]
        of_the_gain = [x for x, field in zip(gain_slopes(wave), absorbed) if field is None]
        slopes = jnp.vstack([jax.jacfwd(wave_of)(values).T, *of_the_gain])
        root = covariance_root(slopes.real if self.real else slopes, noise)
        errors = root.T @ slopes  # Independent errors of the waveform, each of one deviation.
        turned = turned_back(errors, wave).imag / (TAU * abs2(wave) + 1e-300)
        curves = self._curve_squares(wave, errors, jnp.diff(turned)).sum(axis=0)
        return jnp.append(curves, jnp.sum(root**2, axis=1)[: len(values)])

    def _curve_squares(self, wave: Array, error: Array, turned: Array) -> Array:
        """From the error in each sample, and that of the phase's step to the next."""
        seen, missed = (abs2(x.real if self.real else x) for x in (wave, error))
        power, gaps = abs2(wave[..., 1:] * wave[..., :-1]) ** 0.5, jnp.diff(self._times())
        frequency = jnp.sum(power * turned**2, axis=-1) / jnp.sum(power * gaps**2, axis=-1)
        squares = jnp.stack([missed.sum(axis=-1) / seen.sum(axis=-1), frequency], axis=-1)
        return squares[..., : len(self._curves())]

    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Answer:
        if noise is not None and noise.known:
            noise = jax.vmap(noise.rescaled)(trials.extra.noise_scale)
        if isinstance(method, AbstractMethod):
            return self._by_a_baseline(method, trials.y, noise)
        if method is not None:
            return jax.vmap(lambda y: self._answer(method(y)))(trials.y)
        if self._task is None or self._refusal:
            raise ValueError(self._refusal)
        found = fitted(trials.y, self._task, noise if noise is None or noise.white else None)
        waves = jax.vmap(self._wave)(found.signal, found.gain)
        return Answer(found.signal, waves, found.status)

    def _wave(self, values: Array, gain: Array) -> Array:
        return gain * self.model.with_values(by_name(values, self._shapes))(self._times())

    def _answer(self, found: Any) -> Answer:
        """From what the user's function returned."""
        if isinstance(found, ModelFit):
            values, wave = vector_of(found.signal, self._shapes), found.signal(self._times())
            return Answer(values, found.gain * wave, found.status)
        if not isinstance(found, type(self.model)) or self.false_alarm is not None:
            plain = "" if self.false_alarm is not None else f"a {type(self.model).__name__} or "
            raise TypeError(f"a method must return {plain}a ModelFit, not {type(found).__name__}")
        values = vector_of(found, self._shapes)
        code = first_fault((~jnp.all(jnp.isfinite(values)), Status.NOT_FINITE))
        return Answer(values, found(self._times()), Status(code))

    def _by_a_baseline(
        self, method: AbstractMethod, y: Array, noise: AbstractNoise | None
    ) -> Answer:
        if self._task is None:
            raise ValueError("a baseline needs ranges: give them to CustomSignals")
        fit = estimate(y, self.order, method, noise, times=self.times, false_alarm=self.false_alarm)
        wave = scaled(fit.amplitude[:, None], phasor(phase_of(fit.coeffs, self._times())))
        return Answer(None, wave.real if self._task.family.is_real else wave, fit.status)

    def score(self, result: Any, trials: Trial) -> Score:
        truth, (wave, _, bounds) = trials.truth, trials.extra
        errors = jnp.zeros_like(truth) if result.values is None else result.values - truth
        periods = np.array(self._periods)
        errors = jnp.where(periods > 0, periods * wrap(errors / (periods + (periods == 0))), errors)
        limits = _OUTLIER_SIGMAS**2 * bounds[:, len(self._curves()) :]
        score = scored(errors, truth, jnp.any(errors**2 > limits, axis=-1), result.status.code)
        if not self._curves():
            return score

        found = jnp.nan_to_num(result.wave)
        turned = wrap(jnp.diff(turns(turned_back(found, wave + 0j))))
        squares = self._curve_squares(wave, found - wave, turned)
        is_lost = (squares[:, 0] > _LOST_SHARE) & (result.values is None)
        return Score(
            jnp.hstack([jnp.zeros_like(squares), score.errors]),
            jnp.hstack([squares, score.squares]),
            score.outlier | is_lost,
            score.status,
        )

    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        return trial.extra.bounds

    def ziv_zakai(self, snr_db: list[float], noise: AbstractNoise) -> dict[str, list] | None:
        if not self.ranges or "amplitude" in self.ranges or not isinstance(noise, GaussianNoise):
            return None
        model, ranges, snrs = self.model, self.ranges, np.array(snr_db)
        bounds = ziv_zakai(model, ranges, snrs, self.samples, times=self.times, real=self.real)
        columns = np.hstack(
            [np.reshape(bounds[name], (len(snr_db), -1)) for name, _ in self._shapes]
        )
        return dict(zip(labels_of(self._shapes), columns.T.tolist()))

    def guess_squares(self, trial: Trial) -> Array:
        if self._task is None:
            return trial.truth**2
        widths, spacing = self._task.family.high - self._task.family.low, jnp.diff(self._times())
        curves = jnp.array([1, 1 / (12 * jnp.mean(spacing**2))])[: len(self._curves())]
        return jnp.append(curves, widths**2 / 6)


@compiled
def _turns_of(signal: AbstractSignal, shapes: Shapes, times: Array) -> Array:
    """For each unknown, the least turn that leaves the waveform as it is, or zero."""
    values = vector_of(signal, shapes)
    wave = signal.with_values(by_name(values, shapes))(times)

    def repeats(move: Array) -> Array:
        moved = signal.with_values(by_name(values + move, shapes))(times)
        return jnp.sum(abs2(moved - wave)) < 1e-10 * jnp.sum(abs2(wave))

    moves = np.eye(len(values)) * np.append(_TURNS, 0.382)[:, None, None]
    *is_a_turn, is_idle = jax.vmap(jax.vmap(repeats))(moves)
    return jnp.select(is_a_turn, list(_TURNS), 0.0) * ~is_idle
