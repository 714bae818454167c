"""What a Kalman filter remembers, and what it reports.

The state holds the phase's Taylor coefficients about the current sample, each modulo 1. They are
the papers' derivatives over k!, and they never grow, so a stream can run for ever.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ....models import basis
from ....models.aliasing import positive_frequency, reduce_coeffs
from ....models.checks import Parameter, parameter, require_positive
from ....models.noise import AbstractNoise
from ....models.numerics import TAU, wrap
from ....models.signal import PolynomialPhase
from ....runtime.batching import regroup
from ....runtime.tracing import own_settings
from ...records import blank
from ...status import Status, either, in_lock
from ...verdict.detection import slow_bonus
from ...verdict.findings import Findings
from .tally import Tally


class InitialState(eqx.Module):
    """A filter's start, in place of one from the data.

    Args:
        signal: The signal expected at sample 0, with no batch axes.
        coeffs_std: The standard deviation of each coefficient, (order + 1,), in its own unit.
        amplitude_std: That of the amplitude, for the filters that follow it.

    Examples:
        >>> start = pps.InitialState(pps.PolynomialPhase([0.0, 0.1]), coeffs_std=[0.05, 1e-3])
        >>> method = pps.LSUEKF(initial=start)
    """

    signal: PolynomialPhase
    coeffs_std: Parameter = eqx.field(converter=parameter)
    amplitude_std: Parameter = eqx.field(default=1e-3, converter=parameter)

    def __check_init__(self) -> None:
        require_positive("coeffs_std", self.coeffs_std)
        require_positive("amplitude_std", self.amplitude_std)
        if self.signal.batch_shape or jnp.shape(self.coeffs_std) != self.signal.coeffs.shape:
            raise ValueError(
                "InitialState takes one signal and a coeffs_std for each of its coefficients; "
                "use jax.vmap for a start that differs from record to record"
            )


class Trace(eqx.Module):
    """A filter's estimates after each sample: the second result of `update`, and `fit.trace`.

    Examples:
        >>> y = np.exp(2j * np.pi * 0.1 * np.arange(100))
        >>> trace = pps.estimate(y, 1, pps.LSUEKF(trace=True)).trace
        >>> print(round(float(trace.frequency[-1]), 6), trace.locked[-1])
        0.1 True
    """

    coeffs: Float[Array, "*batch samples terms"]
    """About sample 0. Far into a stream, use `phase` and `frequency`, which lose no digits."""
    phase: Float[Array, "*batch samples"]
    """Radians, wrapped."""
    frequency: Float[Array, "*batch samples"]
    """Cycles per sample, wrapped."""
    amplitude: Float[Array, "*batch samples"]
    """In the units of the samples."""
    impulse_probability: Float[Array, "*batch samples"]
    """The chance that the sample held an impulse."""
    locked: Bool[Array, "*batch samples"]
    """Whether the filter was following the signal."""


class Lanes(NamedTuple):
    """Each hypothesis's prediction for the next sample, and how it has fared."""

    mean: Array
    covariance: Array
    log_likelihood: Array
    coherence: Array  # A running mean of the samples' share in phase with the prediction.
    lowest: Array  # The least coherence so far.
    tally: Tally | None  # None if the user gave the start, and so chose among the twins.


class Seen(NamedTuple):
    """What a step reports, after its update."""

    local: tuple[Array, ...]  # The phase's Taylor coefficients about that sample.
    amplitude: Array
    impulse: Array
    log_likelihood: Array
    coherence: Array


class FilterState(eqx.Module):
    """All that a filter remembers. Its size does not grow with the stream.

    Examples:
        >>> y = np.exp(2j * np.pi * 0.1 * np.arange(100))
        >>> state = pps.LSUEKF().init(y, order=1)
        >>> print(round(float(state.coeffs[1]), 6), state.count, state.status.name)
        0.1 100 OK
    """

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
        axis = self.scale.ndim
        if self.lanes.log_likelihood.shape[-1] == 1:  # Or XLA would fold an index for each record.
            return jax.tree.map(lambda leaf: leaf.squeeze(axis), self.lanes)
        winner = jnp.argmax(self.lanes.log_likelihood, axis=-1)

        def chosen(leaf: Array) -> Array:
            index = jnp.expand_dims(winner, range(axis, leaf.ndim))
            return jnp.take_along_axis(leaf, index, axis).squeeze(axis)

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
        return in_lock(self._best().coherence) & (self.fault == Status.OK)

    @property
    def status(self) -> Status:
        """OK unless the start was bad, lock has been lost at some time, or the samples so far
        leave a twin likely."""
        return Status(_status(self))


@eqx.filter_jit
@own_settings
def _status(state: FilterState) -> Array:
    best = state._best()
    has_twin = None
    if best.tally is not None:

        def judge(tally: Tally, local: Array, count: Array) -> Array:
            log_odds = slow_bonus(local, -count, 0 * count - 1)
            return tally.has_twin(state.order, count, log_odds)

        records = (best.tally, state.local_coeffs, state.count.astype(float))
        has_twin = jax.vmap(judge)(*regroup(records, state.count.ndim, (-1,)))
        has_twin = has_twin.reshape(state.count.shape)
    findings = Findings(has_lost_lock=~in_lock(best.lowest), has_twin=has_twin)
    return either(state.fault, findings.code())


def as_trace(state: FilterState, seen: Seen, n: Array) -> Trace:
    """What was `seen` at samples `n`, in the user's units."""
    local = reduce_coeffs(jnp.stack(seen.local, axis=-1))
    trace = Trace(
        coeffs=reduce_coeffs(basis.shift(local, -n)),
        phase=TAU * local[..., 0],
        frequency=wrap(local[..., 1]) if state.order else jnp.zeros_like(seen.amplitude),
        amplitude=seen.amplitude * state.scale[:, None],
        impulse_probability=seen.impulse,
        locked=in_lock(seen.coherence),
    )
    return jax.vmap(blank)(trace, state.fault != Status.OK)
