"""What a Kalman filter remembers, and what it reports.

The state holds the phase's Taylor coefficients about the current sample, each modulo 1. They are
the papers' derivatives over k!, and they never grow, so a stream can run for ever.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...models import basis
from ...models.aliasing import positive_frequency, reduce_coeffs
from ...models.checks import parameter, require_positive
from ...models.noise import AbstractNoise
from ...models.numerics import TAU, own_settings, wrap
from ...models.signal import PolynomialPhase
from ..records import blank
from ..status import Status, either, first_fault

_MEMORY = 48  # Samples over which the lock detector averages.
_LOCK = 0.4  # The share of the first amplitude that must stay coherent with the prediction.


class InitialState(eqx.Module):
    """A filter's start, in place of one from the data: the `signal` expected at sample 0, and
    the standard deviation of each of its coefficients and of its amplitude."""

    signal: PolynomialPhase
    coeffs_std: Any = eqx.field(converter=parameter)
    amplitude_std: Any = eqx.field(default=1e-3, converter=parameter)

    def __check_init__(self) -> None:
        require_positive("coeffs_std", self.coeffs_std)
        require_positive("amplitude_std", self.amplitude_std)
        if self.signal.batch_shape or self.coeffs_std.shape != self.signal.coeffs.shape:
            raise ValueError(
                "InitialState takes one signal and a coeffs_std for each of its coefficients; "
                "use jax.vmap for a start that differs from record to record"
            )


class Trace(eqx.Module):
    """A filter's estimates after each sample."""

    coeffs: Float[Array, "*batch samples terms"]
    """About sample 0. Far into a stream, use `phase` and `frequency`, which lose no digits."""
    phase: Float[Array, "*batch samples"]
    """Radians, wrapped."""
    frequency: Float[Array, "*batch samples"]
    """Cycles per sample, wrapped."""
    amplitude: Float[Array, "*batch samples"]
    impulse_probability: Float[Array, "*batch samples"]
    locked: Bool[Array, "*batch samples"]


class Lanes(NamedTuple):
    """The prediction for the next sample, with one filter in each lane of the last axis."""

    mean: Array
    covariance: Array
    log_likelihood: Array
    coherence: Array  # A running mean of the samples' share in phase with the prediction.
    lowest: Array  # The least coherence so far.


class Seen(NamedTuple):
    """What a step reports, after its update."""

    local: Array
    amplitude: Array
    impulse: Array
    log_likelihood: Array
    coherence: Array


def next_lanes(
    lanes: Lanes, mean: Array, covariance: Array, evidence: Array, along: Array, present: Array
) -> Lanes:
    """Count one sample's log `evidence`, and its part `along` the prediction over the amplitude."""
    coherence = lanes.coherence + present * (jnp.clip(along, -6, 8) - lanes.coherence) / _MEMORY
    log_likelihood = lanes.log_likelihood + present * evidence
    return Lanes(mean, covariance, log_likelihood, coherence, jnp.minimum(lanes.lowest, coherence))


class FilterState(eqx.Module):
    """All that a filter remembers. Its size does not grow with the stream."""

    lanes: Lanes  # Each leaf is (*batch, hypotheses, ...).
    reference: Array  # The first amplitude, over `scale`.
    noise: AbstractNoise
    scale: Array
    fault: Array
    count: Array
    """How many samples have been seen."""
    order: int = eqx.field(static=True)
    real: bool = eqx.field(static=True)

    def _best(self) -> Lanes:
        """The likeliest hypothesis of each record."""
        axis, pick = self.scale.ndim, jnp.argmax(self.lanes.log_likelihood, axis=-1)

        def chosen(x: Array) -> Array:
            return jnp.take_along_axis(x, pick[(..., *[None] * (x.ndim - axis))], axis).squeeze(
                axis
            )

        return jax.tree.map(chosen, self.lanes)

    @property
    @own_settings
    def local_coeffs(self) -> Float[Array, "*batch terms"]:
        """The coefficients with n = 0 at the next sample. They lose no digits in a long stream."""
        local = reduce_coeffs(self._best().mean[..., -self.order - 1 :])
        return blank(local, (self.fault != Status.OK)[..., None])

    @property
    @own_settings
    def coeffs(self) -> Float[Array, "*batch terms"]:
        """The coefficients with n = 0 at the first sample of the stream."""
        coeffs = basis.shift(self.local_coeffs, -self.count)
        if self.real:
            coeffs = positive_frequency(coeffs, 0 * self.count, self.count - 1)
        return reduce_coeffs(coeffs)

    @property
    def locked(self) -> Bool[Array, "*batch"]:
        """Whether the filter is following the signal now."""
        return (self._best().coherence > _LOCK) & (self.fault == Status.OK)

    @property
    @own_settings
    def status(self) -> Status:
        """OK unless the start was bad or lock has been lost at some time. Twins are not weighed."""
        return Status(
            either(self.fault, first_fault((~(self._best().lowest > _LOCK), Status.LOST_LOCK)))
        )


def as_trace(state: FilterState, seen: Seen, n: Array) -> Trace:
    """What was `seen` at samples `n`, in the user's units."""
    local = reduce_coeffs(seen.local)
    trace = Trace(
        coeffs=reduce_coeffs(basis.shift(local, -n)),
        phase=TAU * local[..., 0],
        frequency=wrap(basis.derivative(local)[..., 0]),
        amplitude=seen.amplitude * state.scale[:, None],
        impulse_probability=seen.impulse,
        locked=seen.coherence > _LOCK,
    )
    return jax.vmap(blank)(trace, state.fault != Status.OK)
