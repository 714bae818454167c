"""The entry point for phase sequences."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...models.noise import AbstractNoise, GaussianNoise
from ...runtime.compiling import compiled
from ...runtime.devices import for_any_device
from ..arguments import as_samples, as_weights, require_broadcast
from ..calling import call_staged, for_each_record
from ..records import blank, scale_of, shrink
from ..status import Status, either, first_fault
from ..verdict.findings import Findings
from .levels import with_levels
from .lock import is_distorted, left_behind
from .method import AbstractTracker, Track

_MOST_SAMPLES = 2**26  # In one scan.
_MOST_STATES = 2**29  # In one scan's trellis. More would not fit in most machines.


class _Given(NamedTuple):
    """What is known of each scan, as arrays. All but `z` may be None."""

    z: Any
    amplitude: Any
    weights: Any
    variance: Any

    def spread(self, shape: tuple[int, ...]) -> "_Given":
        """With a value for every sample, or for the variance one for every scan."""
        z, amplitude, weights = for_each_record(self[:3], shape)
        return _Given(z, amplitude, weights, for_each_record(self.variance, shape[:-1]))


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
    if z.shape[-1] > (most := min(_MOST_SAMPLES, _MOST_STATES // method.states())):
        raise ValueError(
            f"z has {z.shape[-1]:,} samples in a scan, and this tracker's limit is {most:,}: "
            "cut it into parts, or stream it through Viterbi with a lag"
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
    given = _Given(z, amplitude, weights, noise.variance)
    # What is one number for every scan stays one number until it is inside the program.
    common, varying = eqx.partition(given, lambda x: np.ndim(x) == 0)
    return call_staged(_track, varying.spread(z.shape), (common, method), z.shape[:-1], method.cost)


@functools.partial(compiled, effort="full")  # It is one small program, so this costs little.
def _track(varying: _Given, shared: tuple[_Given, AbstractTracker]) -> Track:
    common, method = shared
    given = eqx.combine(varying, common).spread(varying.z.shape)
    if common.amplitude is not None:  # It is then checked and scaled once for each scan.
        given = given._replace(amplitude=given.amplitude[:, :1])
    return for_any_device(lambda given: _run(given, method), given)


def _prepare(given: _Given) -> tuple[_Given, Array, Array]:
    """One scan at unit scale with nothing but finite values in it, its scale, and its fault."""
    z, amplitude, weights, variance = given
    dtype = z.real.dtype
    weights = jnp.ones(z.shape, dtype) if weights is None else weights.astype(dtype)
    level = jnp.ones_like(weights) if amplitude is None else amplitude
    present = ~jnp.isnan(z) & ~jnp.isnan(level) & (weights != 0)
    broken = present & (jnp.isinf(z) | jnp.isinf(level) | ~(weights > 0) | jnp.isinf(weights))
    is_broken = jnp.any(broken)
    if variance is not None:
        is_broken |= ~(variance > 0) | jnp.isinf(variance)
    present &= z != 0  # Noise is never exactly zero, so that is a mask.
    fault = first_fault(
        (is_broken, Status.NOT_FINITE), (~jnp.any(present & (level != 0)), Status.NO_DATA)
    )
    usable = fault == Status.OK

    def safe(values: Array) -> Array:
        return jnp.where(usable, jnp.where(present, values, 0), 1)

    scale = scale_of(safe(z))
    if variance is not None:
        variance = (jnp.where(usable, variance, 1) / scale / scale).astype(dtype)
        variance = jnp.maximum(variance, jnp.finfo(dtype).eps ** 2)[None]
    if amplitude is not None:
        amplitude = safe((jnp.where(jnp.isfinite(level), level, 0) / scale).astype(dtype))
    return _Given(shrink(safe(z), scale), amplitude, safe(weights), variance), scale, fault


def _run(given: _Given, method: AbstractTracker) -> Track:
    given, scale, fault = jax.vmap(_prepare)(given)
    assert given.weights is not None
    step_variance = jnp.asarray(method.step_variance, scale.dtype)
    scans, heard = with_levels(
        given.z, given.weights, given.amplitude, given.variance, step_variance
    )
    found = method.track(scans)
    fixed, phase, steps = jax.lax.stop_gradient((scans, found.phase, step_variance))
    verdict = Findings(
        may_be_noise=~heard,
        is_left_behind=left_behind(fixed, phase, method.quantisation()),
        is_distorted=is_distorted(fixed, phase, steps, method.quantisation()),
    ).code()

    if found.log_likelihood is not None:
        rescaling = 2 * jnp.sum(scans.weights, axis=-1) * jnp.log(scale)
        found = found._replace(log_likelihood=found.log_likelihood - rescaling)
    if found.amplitude is not None:
        found = found._replace(amplitude=found.amplitude * scale[:, None])
    variance = scans.variance[:, 0] * scale * scale
    found, variance = jax.vmap(blank)((found, variance), fault != Status.OK)
    return Track(**found._asdict(), noise_variance=variance, status=Status(either(fault, verdict)))
