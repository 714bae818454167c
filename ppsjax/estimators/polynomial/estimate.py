"""The entry point for one channel."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models.checks import Parameter, as_times, parameter, require_positive
from ...models.noise import AbstractNoise, require_noise, require_white
from ...runtime.batching import each
from ...runtime.precision import in_float64
from ...runtime.staging import stage
from ..arguments import (
    as_band,
    as_false_alarm,
    as_parameters,
    as_samples,
    as_weights,
    require_broadcast,
)
from ..calling import call_on_records, call_staged, for_each_record, padded, spread_over
from ..limits import require_length
from ..records import Inputs, prepare
from ..status import Status, either, first_fault
from ..verdict.competitors import has_gaps
from .assess import assess
from .default import Request, fit_default
from .method import AbstractMethod, Candidate, as_method
from .methods.maximum_likelihood import MaximumLikelihood, polish_all
from .ranged import fit_in_ranges
from .result import Fit
from .search.plan import Goal

_Settings = tuple[AbstractMethod, int, Parameter]  # With the order and the false-alarm rate.

# Polynomials of a higher order are too alike on the first quarter of a record to be fitted there.
_HIGHEST_PADDED_FAR = 4


@in_float64
def estimate(
    y: ArrayLike,
    order: int,
    method: AbstractMethod | Callable[[Array, int], Array] | None = None,
    noise: AbstractNoise | None = None,
    *,
    amplitude: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    band: ArrayLike | tuple[float, float] | None = None,
    ranges: Sequence[tuple[float, float]] | None = None,
    times: ArrayLike | None = None,
    false_alarm: ArrayLike | None = None,
    start: ArrayLike | None = None,
    float32: bool = False,
) -> Fit:
    r"""Fit one chirp, $A\,e^{2\pi j \sum_k u_k n^k}$, to each record; its real part if `y` is real.

    The default method also finds, where the data ask for them, an envelope, the chirp's extent, an
    offset and the colour of the noise. With `ranges`, `times` or `start` it keeps to a constant
    amplitude in white noise.

    Args:
        y: The records, (..., samples). NaN marks a missing sample.
        order: The degree of the phase, from 0 to 8. A linear chirp has order 2.
        method: `MaximumLikelihood()` by default. A plain `function(y, order)` of one record that
            returns coefficients is a method too.
        noise: A noise model, for all records or for each. Its parameters are estimated if they are
            left out. With no model, the default method takes Gaussian noise of any colour.
        amplitude: In the units of `y`, for all records or for each. Estimated if left out.
        weights: How far to trust each sample, (..., samples), for the default and `Polished`.
        band: (low, high) in cycles per sample. The default method then looks only there.
        ranges: (low, high) for each of u_1 to u_order. The search of `fit_model` then looks only
            there, which is quicker and finds fainter signals.
        times: Of the samples, in order. They need not be even, and the coefficients are in their
            units. Without `ranges`, the frequency stays in the band of their median spacing.
        false_alarm: The chance that noise alone passes for a signal; 1 in 1,000 by default.
        start: Coefficients near the answer, (..., order + 1), for all records or for each. They are
            polished and judged, with no search.
        float32: Work in 32 bits, which most GPUs do far sooner. A record for which they are too
            few gets `PRECISION_LIMIT`. Envelopes and colour are still fitted in 64 bits.

    Returns:
        A `Fit` with the leading axes of `y`. Bad data does not raise: see its `ok` and `status`.

    Raises:
        ValueError: A shape or setting is wrong.

    Examples:
        >>> y = pps.PolynomialPhase([0.25, 0.25, 0.125])(np.arange(40))
        >>> fit = pps.estimate(y, order=2)
        >>> print(fit.coeffs.round(6), fit.status.name)
        [0.25  0.25  0.125] OK
    """
    y = as_samples(y, "y", ("samples",))
    order = require_length(order, y.shape)
    method = MaximumLikelihood() if method is None else as_method(method)
    whitens = noise is None or band is not None
    noise = method.default_noise() if noise is None else noise
    require_noise(noise)
    method.check(order, y.shape[-1], noise)
    amplitude = parameter(amplitude)
    require_positive("amplitude", amplitude)
    require_broadcast("noise", noise, y.shape[:-1])
    require_broadcast("amplitude", amplitude, y.shape[:-1])
    inputs = Inputs(y, as_parameters(noise), amplitude, as_weights(weights, y.shape, method))
    is_stated, false_alarm = false_alarm is not None, as_false_alarm(false_alarm)

    guides = {"ranges": ranges, "times": times, "start": start}
    if named := [name for name, guide in guides.items() if guide is not None]:
        if type(method) is not MaximumLikelihood:
            raise ValueError(
                f"{type(method).__name__} takes no {named[0]}; the default method does"
            )
        if band is not None:
            raise ValueError(f"band does not go with {named[0]}: give a range for u1 in its place")
        require_white(noise, f"estimate with {named[0]}")
        times = None if times is None else as_times(times, y.shape[-1])
        start = None if start is None else _as_start(start, order, y.shape[:-1])
        if order == 0 and ranges is not None and len(ranges):
            raise ValueError("order 0 has no coefficients to give ranges to")
        if order > 0 and (ranges is not None or times is not None):
            return fit_in_ranges(
                inputs, order, ranges, times, start, false_alarm if is_stated else None
            )
        if start is not None:
            given = (spread_over(inputs), for_each_record(start, (*y.shape[:-1], order + 1)))
            return call_staged(_fit_in_one_stage, given, (method, order, false_alarm), y.shape[:-1])

    if type(method) is MaximumLikelihood:
        if method.plain and (band is not None or not noise.white):
            raise ValueError("the plain model takes no band and no coloured noise: leave out plain")
        real = not jnp.iscomplexobj(y)
        inputs, length = padded(inputs, goes_far=order <= (1 if float32 else _HIGHEST_PADDED_FAR))
        request = Request(
            Goal(order, method.slow_prior, real),
            method.plain,
            whitens,
            as_band(band, real),
            false_alarm,
            length,
        )
        return call_on_records(fit_default, inputs, request)
    if band is not None:
        raise ValueError(f"{type(method).__name__} takes no band; the default method does")
    require_white(noise, type(method).__name__)
    given = (spread_over(inputs), None)
    return call_staged(_fit_in_one_stage, given, (method, order, false_alarm), y.shape[:-1])


def _as_start(start: ArrayLike, order: int, batch: tuple[int, ...]) -> Parameter:
    coeffs = parameter(start)
    if coeffs.shape[-1:] != (order + 1,):
        raise ValueError(
            f"start must have shape (..., {order + 1}), with u0 first, not {coeffs.shape}"
        )
    require_broadcast("start", coeffs[..., 0], batch)
    return coeffs


def _fit_in_one_stage(given: tuple[Inputs, Array | None], settings: _Settings) -> Fit:
    return stage(_fit, *given, shared=settings)


def _fit(inputs: Inputs, start: Array | None, settings: _Settings) -> Fit:
    """Any method but the default, or a polish from a `start`, on a flat batch."""
    method, order, false_alarm = settings
    records = jax.vmap(functools.partial(prepare, least=order + 2))(*inputs)
    if start is None:
        candidate = method.fit(records, order)
    else:
        is_broken = ~jnp.all(jnp.isfinite(start), axis=-1)
        fault = first_fault((is_broken, Status.NOT_FINITE))
        candidate = Candidate(*polish_all(start, records), fault=fault)
    if not method.skips_missing:
        gaps = first_fault((jnp.any(jnp.isnan(inputs.samples), axis=-1), Status.MISSING_SAMPLES))
        fault = gaps if candidate.fault is None else either(gaps, candidate.fault)
        candidate = dataclasses.replace(candidate, fault=fault)
    any_gaps = jnp.any(has_gaps(records.weights))
    judge = functools.partial(
        assess,
        slow_prior=method.trusts_slow_signals(),
        any_gaps=any_gaps,
        false_alarm=false_alarm,
        in_any_colour=start is not None,
    )
    return each(judge, records, candidate, most=2**14 // records.length).fit
