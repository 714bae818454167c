"""The parallel UKF for several components at once, which Djeddi and Benidir name as its extension.

The state stacks each component's amplitude and phase coefficients, and the measurement is their
sum. Each term depends on two entries alone, so the unscented transform is taken term by term, and
the joint covariance ties them together where they cross.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...engines import kalman
from ...models import basis
from ...models.noise import AbstractNoise, GaussianNoise, ImpulsiveNoise
from ...models.numerics import TAU, carrier, channels, wrap
from ...runtime.batching import regroup
from ...runtime.compiling import compiled
from ...runtime.precision import in_float64
from ...runtime.scanning import scan
from ...runtime.tracing import widen
from ..arguments import as_chunk, as_parameters, flatten, require_broadcast
from ..mixture.result import Parts
from .methods.parallel_ukf import PUKF, AbstractAmplitudeFilter, too_wild, transition

_LEAST_VARIANCE = 1e-12  # Of an amplitude or a phase, so that an absent component stays regular.


class ComponentTrace(eqx.Module):
    """The result of `track_components`: the estimates after each sample.

    A component that was absent at the end of the start, or had no polynomial law, is NaN.

    Examples:
        >>> [field.name for field in dataclasses.fields(pps.ComponentTrace)]
        ['amplitude', 'phase', 'frequency', 'impulse_probability']
    """

    amplitude: Float[Array, "*batch components samples"]
    """In the units of the samples."""
    phase: Float[Array, "*batch components samples"]
    """Radians, wrapped."""
    frequency: Float[Array, "*batch components samples"]
    """Cycles per sample, wrapped."""
    impulse_probability: Float[Array, "*batch samples"]
    """The chance that the sample held an impulse."""


class _Joint(NamedTuple):
    mean: Float[Array, "components state"]
    covariance: Float[Array, "components state components state"]


@in_float64
def track_components(
    y: ArrayLike,
    start: Parts,
    method: AbstractAmplitudeFilter | None = None,
    noise: AbstractNoise | None = None,
) -> ComponentTrace:
    """Follow several components sample by sample, from where `decompose` left them.

    Args:
        y: The samples that come after those of `start`, (..., samples). NaN ones are skipped.
        start: From `decompose` on the first samples. Give it the `order`, since a short start may
            not show a term that matters later.
        method: `PUKF()` by default; or `PEKF`, `UKF` or `EKF`.
        noise: `GaussianNoise` or `ImpulsiveNoise`; by default that of `start`.

    Returns:
        A `ComponentTrace`.

    Examples:
        >>> n = np.arange(1200)
        >>> y = np.exp(0.5j * n) + 0.5 * np.exp(1j * (1.9 * n - 3e-4 * n**2))
        >>> y += np.random.default_rng(0).normal(0, 0.07, (1200, 2)) @ [1, 1j]
        >>> start = pps.decompose(y[:1024])
        >>> trace = pps.track_components(y[1024:], start, noise=pps.GaussianNoise(0.01))
        >>> print((2 * np.pi * trace.frequency[:2, -1]).round(2))
        [0.5  1.18]
    """
    method = PUKF() if method is None else method
    noise = start.noise if noise is None else noise
    if not isinstance(method, AbstractAmplitudeFilter):
        raise TypeError(f"method must be PUKF, PEKF, UKF or EKF, not {method!r}")
    if not isinstance(noise, GaussianNoise | ImpulsiveNoise) or not noise.known:
        raise TypeError("noise must be GaussianNoise or ImpulsiveNoise, with its parameters given")
    y = as_chunk(y, start.status.shape, real=not jnp.iscomplexobj(start.waveform))
    require_broadcast("noise", noise, y.shape[:-1])
    return _track_all(y, start, method, as_parameters(noise))


@compiled
def _track_all(
    y: Array, start: Parts, method: AbstractAmplitudeFilter, noise: AbstractNoise
) -> ComponentTrace:
    batch = y.shape[:-1]
    inputs = (*regroup((widen(y), start), len(batch), (-1,)), flatten(noise, batch))
    return regroup(jax.vmap(lambda *record: _track(method, *record))(*inputs), 1, batch)


def _first_belief(start: Parts, scale: Array, noise: AbstractNoise) -> tuple[_Joint, Array]:
    """The prediction for the sample after the start, and which components it follows."""
    count, length = start.envelope.shape
    order = start.coeffs.shape[-1] - 1
    followed = start.present & (start.order >= 0) & (start.extent[:, 1] == length)
    shift = basis.shift_matrix(order, length)
    coeffs = jnp.where(followed[:, None], start.coeffs, 0) @ shift.T
    mean = jnp.column_stack([jnp.where(followed, start.envelope[:, -1] / scale, 0), wrap(coeffs)])

    blocks = jnp.zeros((count, order + 2, order + 2))
    blocks = blocks.at[:, 0, 0].set(followed * 4 * noise.power / length)  # As at the end of a line.
    blocks = blocks.at[:, 1:, 1:].set(
        shift @ jnp.where(followed[:, None, None], start.covariance, 0) @ shift.T
    )
    blocks += np.diag([_LEAST_VARIANCE] * 2 + [0] * order)
    return _Joint(mean, jnp.einsum("kij,kl->kilj", blocks, np.eye(count))), followed


def _track(
    method: AbstractAmplitudeFilter, y: Array, start: Parts, noise: AbstractNoise
) -> ComponentTrace:
    real = not jnp.iscomplexobj(y)
    scale = jnp.sqrt(jnp.sum(start.envelope[:, -1] ** 2) + noise.power)
    noise = noise.rescaled(1 / scale)
    first, followed = _first_belief(start, scale, noise)
    count, size = first.mean.shape
    move = transition(size - 2)
    driven = (
        jnp.zeros((count, size)).at[:, 0].set(followed * method.amplitude_step_variance / scale**2)
    )
    process = jnp.diag(driven.ravel()).reshape(count, size, count, size)

    def measurement(amplitude: Array, phase: Array) -> kalman.Vector:
        return tuple(amplitude * part for part in channels(carrier(phase, real)))

    def step(prior: _Joint, sample: Array) -> tuple[_Joint, tuple[Array, Array]]:
        # Each term's moments, as a slope on its amplitude and phase and what that leaves over.
        own = jnp.einsum("kikj->kij", prior.covariance)[:, :2, :2]
        moments = type(method)._moments(measurement, kalman.from_arrays(prior.mean[:, :2], own))
        own_cross = jnp.array(moments.cross)  # (channels, 2, components)
        adjugate = jnp.einsum("kii,jl->kjl", own, np.eye(2)) - own
        inverse = adjugate / (own[:, 0, 0] * own[:, 1, 1] - own[:, 0, 1] ** 2)[:, None, None]
        slope = jnp.einsum("cik,kij->ckj", own_cross, inverse)
        cross = jnp.einsum("ckj,kjlm->clm", slope, prior.covariance[:, :2])
        linear = jnp.einsum("ckj,dkj->cd", slope, cross[..., :2])
        linear -= jnp.einsum("ckj,djk->cd", slope, own_cross)
        spread = kalman.symmetric(
            len(slope), lambda i, j: linear[i, j] + moments.spread[i][j].sum()
        )

        # Table 1, as for one component.
        present = jnp.isfinite(sample)
        error = tuple(
            jnp.where(present, z, 0) - h.sum() for z, h in zip(channels(sample), moments.expected)
        )
        wild = too_wild(error, noise, jnp.ones(()))
        used = present & ~wild
        innovation, impulse = method._weigh(tuple(e * used for e in error), spread, noise)
        precision = jnp.array([kalman.column(innovation.precision, j) for j in range(len(error))])
        mean = prior.mean + jnp.einsum("c,cki->ki", jnp.array(innovation.score), cross)
        covariance = prior.covariance - used * jnp.einsum(
            "cki,cd,dlj->kilj", cross, precision, cross
        )

        ahead = mean @ move.T
        ahead = ahead.at[:, 1:].set(wrap(ahead[:, 1:]))
        covariance = jnp.einsum("ai,kilj,bj->kalb", move, covariance, move) + process
        covariance = (covariance + covariance.transpose(2, 3, 0, 1)) / 2
        return _Joint(ahead, covariance), (mean, jnp.where(present & wild, 1, impulse * used))

    means, impulse = scan(step, first, y / scale)[1]
    means = jnp.where(followed[:, None], means.T, jnp.nan)  # (state, components, samples)
    frequency = wrap(means[2]) if size > 2 else 0 * means[0]
    return ComponentTrace(means[0] * scale, TAU * wrap(means[1]), frequency, impulse)
