"""The entry point for one channel."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models.checks import parameter, require_positive
from ...models.noise import AbstractNoise, require_noise, require_white
from ...runtime.batching import each
from ...runtime.precision import in_float64
from ...runtime.staging import stage
from ..arguments import as_band, as_parameters, as_samples, as_weights, require_broadcast
from ..calling import call_on_records, padded
from ..limits import require_length
from ..records import Inputs, prepare
from ..status import Status, either, first_fault
from ..verdict.competitors import has_gaps
from .assess import assess
from .default import Request, fit_default
from .method import AbstractMethod, as_method
from .methods.maximum_likelihood import MaximumLikelihood
from .result import Fit
from .search.plan import Goal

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
    float32: bool = False,
) -> Fit:
    r"""Fit one chirp, $A\,e^{2\pi j \sum_k u_k n^k}$, to each record; its real part if `y` is real.

    The default method also finds, where the data ask for them, an envelope, the chirp's extent, an
    offset and the colour of the noise.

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
            length,
        )
        return call_on_records(fit_default, inputs, request)
    if band is not None:
        raise ValueError(f"{type(method).__name__} takes no band; the default method does")
    require_white(noise, type(method).__name__)
    return call_on_records(_fit_in_one_stage, inputs, (method, order))


def _fit_in_one_stage(inputs: Inputs, settings: tuple[AbstractMethod, int]) -> Fit:
    return stage(_fit, inputs, shared=settings)


def _fit(inputs: Inputs, settings: tuple[AbstractMethod, int]) -> Fit:
    """Any method but the default, on a flat batch."""
    method, order = settings
    records = jax.vmap(functools.partial(prepare, least=order + 2))(*inputs)
    candidate = method.fit(records, order)
    if not method.skips_missing:
        gaps = first_fault((jnp.any(jnp.isnan(inputs.samples), axis=-1), Status.MISSING_SAMPLES))
        fault = gaps if candidate.fault is None else either(gaps, candidate.fault)
        candidate = dataclasses.replace(candidate, fault=fault)
    any_gaps = jnp.any(has_gaps(records.weights))
    judge = functools.partial(assess, slow_prior=method.trusts_slow_signals(), any_gaps=any_gaps)
    return each(judge, records, candidate, most=2**14 // records.length).fit
