"""A chirp within ranges of its coefficients, or at uneven times, by the search for any model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.polynomial import Legendre, Polynomial

from ...models import basis
from ...models.aliasing import PHASE_TOLERANCE, rounding_error
from ...models.checks import Parameter
from ...models.numerics import horner, magnitude, phasor, turns, wrap
from ...models.signal import AbstractSignal
from ...runtime.compiling import compiled
from ...runtime.tracing import is_traced, own_settings
from ..general.climb import Summit
from ..general.family import UNLIKELY, Family, Point, as_range
from ..general.judge import Verdict
from ..general.plan import plan_for, without_edges
from ..general.stages import Task, solved
from ..records import Inputs, Records, with_status
from ..status import Status, either, first_fault
from ..verdict.explain import Levels
from ..verdict.residuals import has_structure
from .assess import wander_covariance
from .result import Fit

_ROUNDING = 1e-6  # Of the amplitude: a smaller residual holds no other component.


class _Chirp(AbstractSignal):
    """It is worked out in a time that runs from −1 to 1, which keeps its digits."""

    u: Parameter  # The unknowns. If the user gave ranges, these are u₁, u₂ and so on.
    to_local: Parameter  # From them to the coefficients in that time.
    middle: Parameter
    half: Parameter

    def __call__(self, n: Array) -> Array:
        x = (n - self.middle) / self.half
        return phasor(x * horner(list(self.to_local @ self.u), x))

    def coeffs(self) -> Array:
        """In the user's time."""
        local = jnp.pad(self.to_local @ self.u, (1, 0))
        return basis.shift(local / self.half ** np.arange(len(local)), -self.middle)


class _Chirps(Family):
    def log_prior(self, point: Point, gain: Array, real: bool) -> ArrayLike:
        """Opposite coefficients give the same cosine, and the positive frequency is the usual."""
        chirp: Any = self.signal(point)
        return UNLIKELY * (jnp.sum((chirp.to_local @ chirp.u)[::2]) < 0) if real else 0.0


@functools.cache
def _integrated_legendre(order: int) -> np.ndarray:
    """Column k holds the coefficients of x, x² … in the phase whose frequency is P_k(x)."""
    phases = (Legendre.basis(k).convert(kind=Polynomial).integ().coef[1:] for k in range(order))
    return np.stack([np.pad(phase, (0, order - len(phase))) for phase in phases], axis=1)


def _as_edges(ranges: Sequence, order: int) -> np.ndarray:
    if not hasattr(ranges, "__len__") or len(ranges) != order or isinstance(ranges, dict | str):
        raise ValueError(
            f"ranges must list a (low, high) for each of u1 to u{order}, not {ranges!r}"
        )
    return np.stack([as_range(f"the range of u{k}", x) for k, x in enumerate(ranges, 1)], axis=1)


def _chirps(order: int, ranges: Sequence | None, times: Parameter, real: bool) -> Family:
    """Without ranges, the frequency may be anywhere in the band of the usual spacing, and sweep
    across all of it in any of its Legendre terms."""
    library = jnp if is_traced(times) else np
    middle, half = (library.asarray(x / 2) for x in (times[-1] + times[0], times[-1] - times[0]))
    if ranges is None:
        gaps = library.diff(times)
        spacing = library.nanmedian(library.where(gaps > 0, gaps, np.nan))
        to_local = _integrated_legendre(order) * half / spacing
        low, high = np.full(order, -0.5), np.full(order, 0.5)
        low[0] = 0 if real else -0.5
    else:
        shift = basis.shift_matrix(order, middle if is_traced(times) else float(middle))
        to_local = (shift * half ** np.arange(order + 1)[:, None])[1:, 1:]
        low, high = _as_edges(ranges, order)
    return _Chirps(_Chirp(low, to_local, middle, half), low, high, times, (("u", (order,)),), False)


@own_settings
def fit_in_ranges(
    inputs: Inputs,
    order: int,
    ranges: Sequence | None,
    times: Parameter | None,
    start: Parameter | None,
    false_alarm: Parameter | None,
) -> Fit:
    """`start` holds coefficients."""
    sample_times = np.arange(inputs.samples.shape[-1], dtype=float) if times is None else times
    family = _chirps(order, ranges, sample_times, not jnp.iscomplexobj(inputs.samples))
    plan = plan_for(family)
    task = Task(family, plan, false_alarm, _Report(has_times=times is not None))
    if start is None:
        return solved(inputs, None, task)
    if ranges is None:
        task = dataclasses.replace(task, plan=without_edges(plan))
    return solved(inputs, _points_of(start, family), task)


@compiled
def _points_of(coeffs: Parameter, family: Family) -> Array:
    chirp: Any = family.model
    local = basis.shift(jnp.asarray(coeffs), chirp.middle) * chirp.half ** np.arange(
        coeffs.shape[-1]
    )
    unknowns = local[..., 1:] @ jnp.linalg.inv(chirp.to_local).T
    return (unknowns - family.low) / (family.high - family.low)


class _Report(eqx.Module):
    has_times: bool = eqx.field(static=True)

    def __call__(self, record: Records, family: Family, top: Summit, verdict: Verdict) -> Fit:
        def coeffs_of(x: Array) -> Array:
            chirp: Any = family.signal(x[:-2])
            return chirp.coeffs().at[0].add(turns(jax.lax.complex(x[-2], x[-1])))

        coeffs, slopes = coeffs_of(top.vector), jax.jacfwd(coeffs_of)(top.vector)
        covariance, misfit = verdict.covariance_of(slopes), verdict.misfit
        base, alone = verdict.base, jnp.array(True)
        if base is not None:
            is_audible = base.variance > (_ROUNDING * base.amplitude) ** 2
            error, weights = jax.lax.stop_gradient((verdict.error, record.weights))
            alone = ~(is_audible & has_structure(error, weights))
        if base is not None and not self.has_times:
            added, slow = wander_covariance(base, base.variance, family.unknowns, record.length)
            covariance, misfit = covariance + added, jnp.maximum(misfit, slow)

        farthest = jnp.max(jnp.abs(family.times))
        is_lost = rounding_error(jax.lax.stop_gradient(coeffs), farthest) > PHASE_TOLERANCE
        code = either(verdict.code, first_fault((is_lost, Status.PRECISION_LIMIT)))
        amplitude = magnitude(top.gain) if record.amplitude is None else record.amplitude
        levels = Levels(amplitude, verdict.noise, verdict.log_likelihood).in_user_units(record)
        first, last = record.extent()
        fit = Fit(
            **levels._asdict(),
            coeffs=coeffs.at[0].set(wrap(coeffs[0])),
            covariance=covariance,
            statistic=verdict.statistic,
            misfit=misfit,
            status=Status(code),
            trace=None,
            extent=jnp.stack([first, last + 1]).astype(jnp.int32),
            offset=jnp.zeros((), record.samples.dtype),
            alone=alone,
            farthest_time=farthest if self.has_times else None,
        )
        return with_status(fit, record, code)
