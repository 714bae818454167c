"""The entry point for phase sequences."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...engines.batching import flat_call, regroup
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import own_settings
from ..records import as_samples, as_weights, blank, flatten, require_broadcast, scale_of, shrink
from ..status import Status, either, first_fault
from .levels import with_levels
from .method import AbstractTracker, Track


def track_phase(
    z: ArrayLike,
    method: AbstractTracker,
    amplitude: ArrayLike | None = None,
    noise: AbstractNoise | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Track:
    """Track φ_k in z_k = A_k·exp(jφ_k) + w_k, where φ is a random walk on the circle.

    - `z`: complex, (..., samples); an image is a batch of scans. Complex64 is tracked in float32.
    - `method`: `Viterbi`, `PhaseSmoother` or `PLL`.
    - `amplitude`: A_k, for each sample or for all. If left out it is taken as Rayleigh, and
      integrated out.
    - `noise`: a `GaussianNoise`, estimated for each record if left out.
    - `weights`: how far to trust each sample, for `PhaseSmoother`.

    NaN samples and zero amplitudes are bridged by the prior.
    """
    z = as_samples(z, "z", ("samples",))
    if not jnp.iscomplexobj(z):
        raise TypeError(
            "z must be complex: demodulate real samples with scans.quadrature_demodulate"
        )
    if not isinstance(method, AbstractTracker):
        raise TypeError(
            f"method must be a tracker, such as Viterbi(step_variance=0.1), not {method!r}"
        )
    noise = GaussianNoise() if noise is None else noise
    if not isinstance(noise, GaussianNoise):
        raise TypeError(f"noise must be GaussianNoise for a tracker, not {noise!r}")
    if amplitude is not None:
        amplitude = as_samples(amplitude, "amplitude", ())
        if jnp.iscomplexobj(amplitude):
            raise TypeError("amplitude must be real: pass its magnitude")
    require_broadcast("amplitude", amplitude, z.shape)
    require_broadcast("noise", noise, z.shape[:-1])
    return _track(z, method, amplitude, noise.variance, as_weights(weights, z.shape, method))


@eqx.filter_jit
@own_settings
def _track(z: Array, method: AbstractTracker, amplitude: Any, variance: Any, weights: Any) -> Track:
    batch = z.shape[:-1]
    inputs = (*flatten((z, amplitude, weights), batch, z.shape[-1:]), flatten(variance, batch))
    return regroup(flat_call(_run, inputs, method), 1, batch)


def _prepare(
    z: Array, amplitude: Any, weights: Any, variance: Any
) -> tuple[tuple[Any, ...], Array, Array]:
    """One scan at unit scale with nothing but finite values in it, its scale, and its fault."""
    dtype = z.real.dtype
    weights = jnp.ones(z.shape, dtype) if weights is None else weights.astype(dtype)
    level = jnp.ones_like(weights) if amplitude is None else amplitude
    present = ~jnp.isnan(z) & ~jnp.isnan(level) & (weights != 0)
    broken = present & (jnp.isinf(z) | jnp.isinf(level) | ~(weights > 0) | jnp.isinf(weights))
    if variance is not None:
        broken |= ~(variance > 0) | jnp.isinf(variance)
    informative = present & (z != 0) & (level != 0)
    fault = first_fault(
        (jnp.any(broken), Status.NOT_FINITE), (~jnp.any(informative), Status.NO_DATA)
    )
    usable = fault == Status.OK
    z, level, weights = (
        jnp.where(usable, jnp.where(present, x, 0), 1) for x in (z, level, weights)
    )
    scale = scale_of(z)
    if variance is not None:
        variance = (jnp.where(usable, variance, 1) / scale / scale).astype(dtype)
        variance = jnp.maximum(variance, jnp.finfo(dtype).eps ** 2)
    amplitude = None if amplitude is None else (level / scale).astype(dtype)
    return (
        (shrink(z, scale), weights, amplitude, None if variance is None else variance[None]),
        scale,
        fault,
    )


def _run(inputs: tuple[Any, ...], method: AbstractTracker) -> Track:
    (z, weights, amplitude, variance), scale, fault = jax.vmap(_prepare)(*inputs)
    scans, heard = with_levels(
        z, weights, amplitude, variance, jnp.asarray(method.step_variance, scale.dtype)
    )
    found = method.track(scans) | {"noise_variance": scans.variance[:, 0] * scale * scale}
    if "log_likelihood" in found:
        found["log_likelihood"] -= 2 * jnp.sum(scans.weights, axis=-1) * jnp.log(scale)
    found = jax.vmap(blank)(found, fault != Status.OK)
    found = dict.fromkeys(("std", "log_likelihood", "ambiguous")) | found
    return Track(**found, status=Status(either(fault, first_fault((~heard, Status.NO_SIGNAL)))))
