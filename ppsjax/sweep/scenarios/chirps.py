"""Studies of one chirp on one channel."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...estimators.arguments import as_false_alarm
from ...estimators.limits import MAX_SAMPLES, require_length
from ...estimators.polynomial.estimate import estimate
from ...estimators.polynomial.methods.maximum_likelihood import MaximumLikelihood
from ...models.aliasing import is_outlier, reduce_coeffs
from ...models.bounds import crb
from ...models.checks import (
    parameter,
    require_choice,
    require_integer,
    require_range,
    whole,
)
from ...models.noise import AbstractNoise
from ...models.numerics import scaled
from ...models.signal import PolynomialPhase
from ...models.simulation import random_coeffs, random_walk
from ..floor import Floor
from .base import AbstractScenario, Draw, Score, Trial, guessed_terms, scored, terms_named

_FOR_REAL_SIGNALS = {"slow": "positive", "in-band": "in-band-positive"}


def _coeffs_or_region(value: Any) -> Any:
    return value if isinstance(value, str) else parameter(value)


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
        false_alarm: The rate to which each method is held. The results then give the probability of
            detection.

    Examples:
        >>> pps.Chirps(3, 199, "in-band").parameters()
        ['amplitude', 'u0', 'u1', 'u2', 'u3']
    """

    order: int = eqx.field(static=True, converter=whole)
    samples: int = eqx.field(static=True, converter=whole)
    coeffs: Any = eqx.field(default="slow", converter=_coeffs_or_region)
    real: bool = eqx.field(default=False, static=True)
    amplitude_step_variance: Any = eqx.field(default=None, converter=parameter)
    false_alarm: Any = eqx.field(default=None, converter=parameter)

    def __check_init__(self) -> None:
        require_integer("samples", self.samples, 1, MAX_SAMPLES)
        require_length(self.order, (self.samples,), check_precision=False)
        require_choice("real", self.real, (False, True))
        require_range("amplitude_step_variance", self.amplitude_step_variance, 0)
        as_false_alarm(self.false_alarm)
        if isinstance(self.coeffs, str):
            require_choice("coeffs", self.coeffs, ("slow", "in-band", "anywhere"))
        elif self.coeffs.ndim != 1 or len(self.coeffs) <= self.order:
            raise ValueError(
                f"coeffs must list at least {self.order + 1} numbers for order {self.order}"
            )

    def parameters(self) -> list[str]:
        return ["amplitude", *terms_named(self.order + 1)]

    def draw(self, key: PRNGKeyArray, noise: AbstractNoise) -> Draw:
        shape, wander, hiss = jax.random.split(key, 3)
        if isinstance(self.coeffs, str):
            region = _FOR_REAL_SIGNALS.get(self.coeffs, self.coeffs) if self.real else self.coeffs
            coeffs = random_coeffs(shape, self.order, self.samples, region)
        else:
            coeffs = self.coeffs[: self.order + 1]
        walk = jnp.zeros(1)
        if self.amplitude_step_variance is not None:
            walk = random_walk(wander, (self.samples,), self.amplitude_step_variance)
        wave = PolynomialPhase(coeffs, 1.0, self.real)(jnp.arange(self.samples))
        return self.beside_noise((coeffs, wave, walk), hiss, noise)

    def noiseless(self, signal: Any, amplitude: Array, noise: AbstractNoise) -> Trial:
        coeffs, wave, walk = signal
        envelope = amplitude + walk
        return Trial(
            scaled(envelope, wave), PolynomialPhase(coeffs, amplitude, self.real), envelope
        )

    def other_noise(self) -> str | None:
        return None if self.amplitude_step_variance is None else "the amplitude's random walk"

    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        if isinstance(method, Floor):
            return method.fit(trials.y, trials.truth.coeffs, noise)
        if method is None and (noise is None or noise.white):
            method = MaximumLikelihood(plain=True)
        fitted = functools.partial(estimate, trials.y, self.order, false_alarm=self.false_alarm)
        if self.amplitude_step_variance is None or not getattr(method, "follows_amplitude", False):
            return fitted(method, noise)
        # The last amplitude is scored, and it is in the trace whether or not the user keeps one.
        fit = fitted(dataclasses.replace(method, trace=True), noise)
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

    def guess_squares(self, trial: Trial) -> Array:
        return jnp.append(trial.truth.amplitude**2, guessed_terms(self.order))

    def has_curves(self, method: Any) -> bool:
        return getattr(method, "trace", False)

    def curves(self, result: Any, trial: Trial) -> tuple[str, Array, Array]:
        return "amplitude", jnp.broadcast_to(trial.extra, trial.y.shape), result.trace.amplitude
