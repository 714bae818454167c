"""Studies of phase sequences."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...engines.linalg import smooth
from ...estimators.limits import MAX_SAMPLES
from ...estimators.sequence.track import track_phase
from ...models import scans
from ...models.checks import (
    parameter,
    require_choice,
    require_integer,
    require_range,
)
from ...models.noise import AbstractNoise
from ...models.numerics import TAU, phasor, scaled, wrap_angle
from .base import AbstractScenario, Draw, Score, Trial, as_key

_TOLD = ("known", "unknown", "in-phase", "quadrature", "magnitude", "average")
_DWELL = 32  # Samples to a pixel, which stand for continuous time.
_AVERAGED = 5  # Samples in the moving average of the magnitude.


class _Scan(NamedTuple):
    """A scan of unit mean power."""

    phase: Array
    level: Array
    wave: Array  # As it is received.
    error_seed: Array  # For the errors in the amplitude that the tracker is told.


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
        modulation: Cycles of it to a pixel, up to 8. The scan then passes through
            `scans.detector_output`, white noise and a filter, so that its lobes alias.
        filter: As for `scans.quadrature_demodulate`. An ideal one passes the study's noise.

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
    modulation: Any = eqx.field(default=None, converter=parameter)
    filter: str = eqx.field(default="integrate", static=True)

    def __check_init__(self) -> None:
        require_choice("phase", self.phase, ("walk", "constant", "tactical", "tactical-correlated"))
        require_choice("amplitude", self.amplitude, _TOLD)
        require_choice("fading", self.fading, (False, True))
        require_integer("coherence", self.coherence, 1, MAX_SAMPLES)
        require_range("modulation", self.modulation, 0, _DWELL / 4)
        if self.filter != "integrate":
            if self.modulation is None:
                raise ValueError("a filter needs a modulation, in cycles to a pixel")
            jax.eval_shape(self._demodulated, np.zeros(_DWELL))
        for name in ("step_variance", "roughness", "amplitude_error"):
            require_range(name, getattr(self, name), 0)

    def parameters(self) -> list[str]:
        return ["phase"]

    def growth(self) -> float:
        return super().growth() if self.modulation is None else 4 * _DWELL

    def _demodulated(self, s: Array) -> Array:
        frequency = self.modulation / _DWELL
        return scans.quadrature_demodulate(s, frequency, _DWELL, filter=self.filter)

    def _phase(self, key: PRNGKeyArray) -> Array:
        shape = (self.samples,)
        if self.phase == "walk":
            return scans.wrapped_walk(key, shape, self.step_variance)
        if self.phase == "constant":
            return scans.constant_phase(key, shape)
        return scans.tactical_phase(key, shape, self.roughness, self.phase != "tactical")

    def draw(self, key: PRNGKeyArray, noise: AbstractNoise) -> Draw:
        (walk, fade, hiss, error), shape = jax.random.split(key, 4), (self.samples,)
        phase, level = self._phase(walk), jnp.ones(shape)
        if self.fading:
            level = scans.rayleigh_amplitude(fade, shape, coherence=self.coherence)
        wave = scaled(level, phasor(phase / TAU))
        if self.modulation is None:
            w = noise.sample(hiss, shape, complex)
        else:  # The receiver is linear, so the signal and the noise may pass it apart.
            s = scans.detector_output(wave, self.modulation / _DWELL, _DWELL)
            wave = self._demodulated(s)
            w = self._demodulated(_DWELL**0.5 / 2 * noise.sample(hiss, s.shape, float))
        return Draw(_Scan(phase, level, wave, jax.random.key_data(error)), w)

    def noiseless(self, signal: Any, amplitude: Array, noise: AbstractNoise) -> Trial:
        level = amplitude * signal.level
        told = None if self.amplitude == "unknown" else level
        if self.amplitude in ("in-phase", "quadrature"):
            across = self.amplitude_error if self.amplitude == "quadrature" else None
            key = as_key(signal.error_seed)
            told = scans.perturb_amplitude(key, level, self.amplitude_error, across)
        return Trial(scaled(amplitude, signal.wave), (signal.phase, amplitude), told)

    def plus(self, trial: Trial, noise: Array) -> Trial:
        trial = super().plus(trial, noise)
        if self.amplitude == "magnitude":
            return trial._replace(extra=jnp.abs(trial.y))
        if self.amplitude == "average":
            box = (1.0,) * _AVERAGED
            average = smooth(jnp.abs(trial.y), box) / smooth(jnp.ones(self.samples), box)
            return trial._replace(extra=average)
        return trial

    def other_noise(self) -> str:
        return "the phase of a scan"

    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        return track_phase(trials.y, method, trials.extra, noise)

    def score(self, result: Any, trials: Trial) -> Score:
        errors = wrap_angle(jnp.nan_to_num(result.phase) - trials.truth[0])
        squares = jnp.mean(errors**2, axis=-1, keepdims=True)
        outlier = squares[:, 0] > (np.pi / 4) ** 2
        return Score(errors.mean(axis=-1, keepdims=True), squares, outlier, result.status.code)

    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        return (noise.power / (2 * trial.truth[1] ** 2))[None]

    def guess_squares(self, trial: Trial) -> Array:
        return jnp.array([np.pi**2 / 3])

    def predicted(self, method: Any, snr_db: float) -> Array | None:
        return method.predicted_mse(snr_db, self.fading)

    def has_curves(self, method: Any) -> bool:
        return True

    def curves(self, result: Any, trial: Trial) -> tuple[str, Array, Array]:
        return "phase (rad)", trial.truth[0], result.phase
