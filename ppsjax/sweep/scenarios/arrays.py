"""Studies of one chirp on an array."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...estimators.array.estimate import estimate_array
from ...estimators.array.maximum_likelihood import ArrayMaximumLikelihood
from ...estimators.limits import MAX_SAMPLES, require_length
from ...models.aliasing import is_outlier
from ...models.array import AbstractArray, ArraySignal, SensorArray, UniformLinearArray
from ...models.bounds import crb
from ...models.checks import (
    parameter,
    require_integer,
    require_positive,
    require_range,
)
from ...models.noise import AbstractNoise
from ...models.numerics import wrap, wrap_angle
from .base import AbstractScenario, Draw, Score, Trial, guessed_terms, scored, terms_named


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
        return ["amplitude", *terms_named(len(self.coeffs)), *angles]

    def _columns(self, of: Any) -> Array:
        """The parameters of a signal, a fit or a bound."""
        angles = [of.elevation] * self.array.hears_elevation + [of.direction]
        return jnp.concatenate([of.amplitude[..., None], of.coeffs, jnp.stack(angles, -1)], -1)

    def draw(self, key: PRNGKeyArray, noise: AbstractNoise) -> Draw:
        return self.beside_noise(None, key, noise)

    def noiseless(self, signal: Any, amplitude: Array, noise: AbstractNoise) -> Trial:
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
        signal.check_precision(self.samples)
        return Trial(signal(jnp.arange(self.samples, dtype=float)), signal)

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

    def guess_squares(self, trial: Trial) -> Array:
        angles = jnp.full(1 + self.array.hears_elevation, np.pi**2 / 12)
        return jnp.hstack([trial.truth.amplitude**2, guessed_terms(len(self.coeffs) - 1), angles])
