"""The entry point for phase sequences."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models.checks import Parameter
from ...models.noise import AbstractNoise, GaussianNoise
from ...runtime.batching import flat_call, regroup
from ...runtime.compiling import compiled
from ...runtime.staging import from_the_host, stage
from ..arguments import as_samples, as_weights, flatten, require_broadcast
from ..calling import flatten_on_host
from ..records import blank, scale_of, shrink
from ..status import Status, either, first_fault
from .levels import with_levels
from .lock import left_behind
from .method import AbstractTracker, Track

# A direct call on so many samples, in scans so short, deals them out to all cores.
_SHARED_OUT, _LONGEST_SHARED = 2**17, 2**9


class _Given(NamedTuple):
    """What is known of each scan."""

    z: Array
    amplitude: Array | None
    weights: Array | None
    variance: Array | None


def track_phase(
    z: ArrayLike,
    method: AbstractTracker,
    amplitude: ArrayLike | None = None,
    noise: AbstractNoise | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Track:
    r"""Track $\phi_k$ in $z_k = A_k e^{j\phi_k} + w_k$, where $\phi$ is a random walk on
    the circle.

    Args:
        z: Complex scans, (..., samples). Complex64 is tracked in float32. NaN and exact zeros are
            missing, and are bridged by the prior, as are samples of zero amplitude.
        method: `Viterbi`, `PhaseSmoother`, `JointSmoother` or `PLL`.
        amplitude: $A_k$, for each sample or for all. If left out it is taken as Rayleigh, and
            integrated out.
        noise: A `GaussianNoise`, estimated for each scan if left out.
        weights: How far to trust each sample, for the smoothers.

    Returns:
        A `Track` with the shape of `z`. For an image, `track_image` does far better.

    Examples:
        >>> z = np.exp(0.01j * np.arange(100))
        >>> track = pps.track_phase(z, pps.PhaseSmoother(0.1), 1.0, pps.GaussianNoise(0.01))
        >>> print(round(float(track.phase[50]), 2), track.ok)
        0.5 True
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
    weights = as_weights(weights, z.shape, method)
    by_sample, batch = (z, amplitude, weights), z.shape[:-1]
    if (
        z.size < _SHARED_OUT
        or z.shape[-1] > _LONGEST_SHARED
        or not from_the_host(by_sample, noise, method)
    ):
        return _track(by_sample, noise.variance, method)
    scans: tuple[Any, Any, Any] = flatten_on_host(by_sample, batch, z.shape[-1:])
    given = _Given(*scans, flatten_on_host(noise.variance, batch, ()))
    return jax.device_put(regroup(stage(_run, given, shared=method), 1, batch))


@compiled
def _track(
    by_sample: tuple[Parameter, Parameter | None, Parameter | None],
    variance: Parameter | None,
    method: AbstractTracker,
) -> Track:
    batch, length = by_sample[0].shape[:-1], by_sample[0].shape[-1:]
    z, amplitude, weights = flatten(by_sample, batch, length)
    given = _Given(z, amplitude, weights, flatten(variance, batch))
    return regroup(flat_call(_run, given, method), 1, batch)


def _prepare(given: _Given) -> tuple[_Given, Array, Array]:
    """One scan at unit scale with nothing but finite values in it, its scale, and its fault."""
    z, amplitude, weights, variance = given
    dtype = z.real.dtype
    weights = jnp.ones(z.shape, dtype) if weights is None else weights.astype(dtype)
    level = jnp.ones_like(weights) if amplitude is None else amplitude
    present = ~jnp.isnan(z) & ~jnp.isnan(level) & (weights != 0)
    broken = present & (jnp.isinf(z) | jnp.isinf(level) | ~(weights > 0) | jnp.isinf(weights))
    if variance is not None:
        broken |= ~(variance > 0) | jnp.isinf(variance)
    present &= z != 0  # Noise is never exactly zero, so that is a mask.
    fault = first_fault(
        (jnp.any(broken), Status.NOT_FINITE), (~jnp.any(present & (level != 0)), Status.NO_DATA)
    )
    usable = fault == Status.OK

    def safe(values: Array) -> Array:
        return jnp.where(usable, jnp.where(present, values, 0), 1)

    scale = scale_of(safe(z))
    if variance is not None:
        variance = (jnp.where(usable, variance, 1) / scale / scale).astype(dtype)
        variance = jnp.maximum(variance, jnp.finfo(dtype).eps ** 2)[None]
    if amplitude is not None:
        amplitude = (safe(level) / scale).astype(dtype)
    return _Given(shrink(safe(z), scale), amplitude, safe(weights), variance), scale, fault


def _run(given: _Given, method: AbstractTracker) -> Track:
    given, scale, fault = jax.vmap(_prepare)(given)
    assert given.weights is not None
    step_variance = jnp.asarray(method.step_variance, scale.dtype)
    scans, heard = with_levels(
        given.z, given.weights, given.amplitude, given.variance, step_variance
    )
    found = method.track(scans)
    behind = left_behind(*jax.lax.stop_gradient((scans, found.phase)), method.quantisation())
    verdict = first_fault((behind, Status.LEFT_BEHIND), (~heard, Status.NO_SIGNAL))

    if found.log_likelihood is not None:
        rescaling = 2 * jnp.sum(scans.weights, axis=-1) * jnp.log(scale)
        found = found._replace(log_likelihood=found.log_likelihood - rescaling)
    if found.amplitude is not None:
        found = found._replace(amplitude=found.amplitude * scale[:, None])
    variance = scans.variance[:, 0] * scale * scale
    found, variance = jax.vmap(blank)((found, variance), fault != Status.OK)
    return Track(**found._asdict(), noise_variance=variance, status=Status(either(fault, verdict)))
