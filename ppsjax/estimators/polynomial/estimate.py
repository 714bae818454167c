"""The entry point for one channel."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...engines.batching import flat_call, in_pieces, regroup
from ...engines.compiling import compiled
from ...models.checks import parameter, require_positive
from ...models.noise import AbstractNoise, require_noise
from ..records import as_parameters, as_samples, as_weights, flatten, prepare, require_broadcast
from ..status import Status, either, first_fault
from .limits import require_length
from .maximum_likelihood import MaximumLikelihood
from .method import AbstractMethod, as_method
from .result import Fit, assess


def estimate(
    y: ArrayLike,
    order: int,
    method: Any = None,
    noise: AbstractNoise | None = None,
    *,
    amplitude: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Fit:
    """Fit A·exp(2πj Σ u_k n^k) to complex records, or A·cos(…) to real ones.

    - `y`: shape (..., samples). NaN marks a missing sample.
    - `order`: the degree of the phase, from 0 to 8. A linear chirp has order 2.
    - `method`: `MaximumLikelihood()` by default. A plain `function(y, order)` of one record that
      returns coefficients is a method too.
    - `noise`, `amplitude`: estimated when left out. Either may differ from record to record.
    - `weights`: how far to trust each sample, for the default and `Polished`.

    A wrong shape or setting raises. Bad data does not: see `Fit.ok` and `Fit.status`.
    """
    y = as_samples(y, "y", ("samples",))
    require_length(order, y.shape)
    method = MaximumLikelihood() if method is None else as_method(method)
    noise = method.default_noise() if noise is None else noise
    require_noise(noise)
    method.check(order, y.shape[-1], noise)
    amplitude, weights = parameter(amplitude), as_weights(weights, y.shape, method)
    require_positive("amplitude", amplitude)
    require_broadcast("noise", noise, y.shape[:-1])
    require_broadcast("amplitude", amplitude, y.shape[:-1])
    return _estimate(y, int(order), method, as_parameters(noise), amplitude, weights)


@compiled
def _estimate(
    y: Any, order: int, method: AbstractMethod, noise: AbstractNoise, amplitude: Any, weights: Any
) -> Fit:
    batch, record = y.shape[:-1], y.shape[-1:]
    inputs = (
        flatten(y, batch, record),
        flatten(noise, batch),
        flatten(amplitude, batch),
        flatten(weights, batch, record),
    )
    return regroup(flat_call(functools.partial(_fit, order), inputs, method), 1, batch)


def _fit(order: int, inputs: tuple[Any, ...], method: AbstractMethod) -> Fit:
    y = inputs[0]
    records = jax.vmap(functools.partial(prepare, least=order + 2))(*inputs)
    candidate = method.fit(records, order)
    if not method.skips_missing:
        gaps = first_fault((jnp.any(jnp.isnan(y), axis=-1), Status.MISSING_SAMPLES))
        fault = gaps if candidate.fault is None else either(gaps, candidate.fault)
        candidate = dataclasses.replace(candidate, fault=fault)
    judge = jax.vmap(functools.partial(assess, slow_prior=method.trusts_slow_signals()))
    return in_pieces(lambda piece: judge(*piece), (records, candidate), 2**15 // y.shape[-1])
