"""The entry point for a model of the user's own."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models.checks import Parameter, as_times
from ...models.noise import AbstractNoise, GaussianNoise, require_noise, require_white
from ...models.numerics import abs2
from ...models.signal import AbstractSignal
from ...runtime.precision import in_float64
from ...runtime.tracing import own_settings
from ..arguments import (
    as_false_alarm,
    as_levels,
    as_parameters,
    as_samples,
    require_broadcast,
)
from ..limits import MAX_SAMPLES
from ..records import Inputs, Records, with_status
from ..status import Status, either, first_fault
from ..verdict.explain import Levels
from .climb import Summit
from .family import Family, Ranges, as_family, by_name
from .gain import restored
from .judge import Verdict
from .local import as_recorded
from .plan import Absorbed, absorbed_in, plan_for
from .result import ModelFit
from .stages import Task, solved


@in_float64
@own_settings
def fit_model(
    y: ArrayLike,
    model: AbstractSignal,
    ranges: Ranges,
    *,
    times: ArrayLike | None = None,
    noise: AbstractNoise | None = None,
    weights: ArrayLike | None = None,
    false_alarm: ArrayLike | None = None,
    start: AbstractSignal | None = None,
) -> ModelFit:
    """The global maximum-likelihood fit of any signal model to each record.

    A record is taken to be an unknown gain times the model's waveform, or the real part of that, in
    white noise. The result is differentiable in the samples, the weights and the known fields.

    Args:
        y: The records, (..., samples). NaN marks a missing sample.
        model: An `AbstractSignal` that gives one channel.
        ranges: (low, high) for each unknown field. The other fields keep their values.
        times: Of the samples, in order; 0, 1, 2 and so on by default. They need not be even.
        noise: A white noise model, for all records or for each; Gaussian by default. Its parameters
            are estimated if they are left out.
        weights: How far to trust each sample, (..., samples).
        false_alarm: The chance that noise alone passes for a signal; 1 in 1,000 by default.
        start: A model whose unknowns are near the answer, for all records or for each. There is
            then no search, and so no test for rivals.

    Returns:
        A `ModelFit` with the leading axes of `y`. Bad data does not raise: see its `ok` and
        `status`.

    Raises:
        ValueError: A range is empty, names no field or makes the model give NaN; or the ranges hold
            more distinct signals than can be searched.

    Examples:
        >>> class Vibrato(pps.AbstractSignal):
        ...     carrier: float = 0.2
        ...     depth: float = 3.0
        ...     def __call__(self, t):
        ...         return jnp.exp(2j * jnp.pi * (self.carrier * t + self.depth * jnp.sin(t / 20)))
        >>> y = Vibrato(0.25, 2.0)(np.arange(200))
        >>> found = pps.fit_model(y, Vibrato(), {"carrier": (0.1, 0.4), "depth": (0, 5)})
        >>> print(round(float(found.signal.depth), 4), found.status.name)
        2.0 OK
    """
    y = as_samples(y, "y", ("samples",))
    family = as_family(model, ranges, as_times(times, y.shape[-1]))
    if not len(family.low) + 2 <= y.shape[-1] <= MAX_SAMPLES:
        raise ValueError(
            f"a record must have from {len(family.low) + 2} to {MAX_SAMPLES:,} samples along the "
            f"last axis, but y has shape {y.shape}"
        )
    task = task_for(family, false_alarm)
    starts = None if start is None else _starts(start, task.family, y.shape[:-1])
    found = fitted(y, task, noise, weights, starts)
    return dataclasses.replace(found, signal=model.with_values(by_name(found.signal, found.shapes)))


def task_for(family: Family, false_alarm: ArrayLike | None) -> Task:
    """Survey a family, and plan its search."""
    absorbed = absorbed_in(family)
    family = dataclasses.replace(family, held=tuple(k for k in absorbed if k is not None))
    chance = None if false_alarm is None else as_false_alarm(false_alarm)
    return Task(family, plan_for(family), chance, _Report(absorbed))


def fitted(
    y: Parameter,
    task: Task,
    noise: AbstractNoise | None,
    weights: ArrayLike | None = None,
    starts: Parameter | None = None,
) -> ModelFit:
    """The result, with a vector of the unknowns in place of its signal."""
    noise = GaussianNoise() if noise is None else noise
    require_noise(noise)
    require_white(noise, "fit_model")
    require_broadcast("noise", noise, y.shape[:-1])
    weights = None if weights is None else as_levels(weights, "weights", y.shape)
    return solved(Inputs(y, as_parameters(noise), None, weights), starts, task)


def _starts(start: AbstractSignal, family: Family, batch: tuple[int, ...]) -> Parameter:
    if not isinstance(start, type(family.model)):
        raise TypeError(f"start must be a {type(family.model).__name__}, not {start!r}")
    points = family.point_of(start)
    require_broadcast("start", points[..., 0], batch)
    return points


class _Report(eqx.Module):
    absorbed: Absorbed = eqx.field(static=True)

    def __call__(self, record: Records, family: Family, top: Summit, verdict: Verdict) -> ModelFit:
        def unknowns(x: Array) -> tuple[Array, tuple]:
            gain = jax.lax.complex(x[-2], x[-1]) * record.scale
            whole, gain, is_at_an_edge = restored(family, self.absorbed, x[:-2], gain)
            return family.values(whole), (family.values(whole), gain, is_at_an_edge)

        slopes, (values, gain, is_at_an_edge) = jax.jacfwd(unknowns, has_aux=True)(top.vector)
        wave = as_recorded(top.gain * family.wave(top.point), record.samples)
        levels = Levels(jnp.ones(()), verdict.noise, verdict.log_likelihood).in_user_units(record)
        code = either(verdict.code, first_fault((is_at_an_edge, Status.AT_EDGE)))
        found = ModelFit(
            signal=values,
            gain=gain.real if record.real and family.is_real else gain,
            covariance=verdict.covariance_of(slopes),
            noise=levels.noise,
            snr_db=10 * jnp.log10(jnp.mean(abs2(wave)) / verdict.noise.power),
            log_likelihood=levels.log_likelihood,
            statistic=verdict.statistic,
            misfit=verdict.misfit,
            status=Status(code),
            shapes=family.shapes,
            real=record.real,
        )
        return with_status(found, record, code)
