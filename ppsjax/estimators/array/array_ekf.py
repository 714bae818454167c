"""The extended Kalman filter on the amplitude, direction and coefficients.

Equation numbers are those of Ouldali, Sadoudi and Messaoudi.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ...engines.information import Evidence, Informed, evidence, inform
from ...engines.kalman import Vector
from ...engines.linalg import finite_inverse
from ...models import basis
from ...models.array import AbstractArray
from ...models.checks import Parameter, parameter, require_integer, require_positive
from ...models.noise import AbstractNoise
from ...models.numerics import TAU, abs2, carrier, phasor, turned_back
from ...runtime.batching import each, in_pieces, regroup
from ...runtime.compiling import compiled
from ...runtime.scanning import LANES, scan
from ...runtime.tracing import own_settings
from .. import parameter_filter
from ..arguments import as_chunk, flatten
from ..parameter_filter import Belief, Snapshot
from ..records import Records, blank, scaled_chunk
from ..status import Status, either, first_fault, in_lock
from ..verdict.covariance import unit_information
from .inputs import array_inputs, array_records
from .jahoce import check_jahoce, start_from_jahoce
from .maximum_likelihood import local_model
from .method import START_GROWTH, AbstractArrayMethod, ArrayCandidate, Geometry
from .result import conventional

_MEMORY = 16  # Snapshots over which the lock detector averages.


class ArrayTrace(eqx.Module):
    """The estimates after each snapshot: the second result of `ArrayEKF.update`, and `fit.trace`.

    The fields are those of `ArrayFit` with an axis of samples, and whether the filter was in lock.

    Examples:
        >>> method = pps.ArrayEKF(trace=True)
    """

    coeffs: Float[Array, "*batch samples terms"]
    direction: Float[Array, "*batch samples"]
    amplitude: Float[Array, "*batch samples"]
    locked: Bool[Array, "*batch samples"]


class ArrayFilterState(eqx.Module):
    """All that `ArrayEKF` remembers. Its size does not grow with the stream.

    Examples:
        >>> settings = {"array": pps.UniformLinearArray(0.5, 1.0), "sample_rate": 1.0}
        >>> y = pps.ArraySignal([0.1, 0.1, 2e-3], 0.4, sensors=3, **settings)(np.arange(40))
        >>> print(round(float(pps.ArrayEKF().init(y, 2, **settings).direction), 4))
        0.4
    """

    belief: Belief  # Over the amplitude, the direction's sine and the coefficients.
    coherence: Array  # Running means of the power borne out, and of the power predicted.
    variance: Array
    scale: Array
    fault: Array
    ambiguity: Array
    count: Array
    """How many snapshots have been seen."""
    geometry: Geometry | None  # It has no batch axes, so it is None while the rest is reshaped.
    real: bool = eqx.field(static=True)

    @property
    @own_settings
    def coeffs(self) -> Float[Array, "*batch terms"]:
        """The coefficients, with n = 0 at the first snapshot."""
        coeffs = conventional(self.belief.mean[..., 2:], self.count - 1, self.real)
        return blank(coeffs, (self.fault != Status.OK)[..., None])

    @property
    def direction(self) -> Float[Array, "*batch"]:
        """Radians from broadside."""
        return blank(jnp.arcsin(jnp.clip(self.belief.mean[..., 1], -1, 1)), self.fault != Status.OK)

    @property
    @own_settings
    def status(self) -> Status:
        """OK unless the start was bad or ambiguous, or the filter is out of lock now."""
        lost = first_fault(
            (~in_lock(self.coherence[..., 0], self.coherence[..., 1]), Status.LOST_LOCK)
        )
        return Status(either(self.fault, either(lost, self.ambiguity)))


class ArrayEKF(AbstractArrayMethod):
    """An extended Kalman filter on the amplitude, the direction and the coefficients.

    Algorithm 2 starts it, with a covariance of `inflation` times the Cramér-Rao bounds, and
    Algorithm 1 runs it over the snapshots. A step's cost is linear in the number of sensors. To
    stream, call `init` on the first snapshots, then `update`.

    It departs from the paper in five ways. The state holds the direction's sine. The start's
    direction is polished, and the alias of its frequency is resolved. One `inflation` stands for
    the five ratios. The noise can be estimated. And with a `window` the filter runs from snapshot
    0, where Remark 3 starts it at the window's end.

    Args:
        window: None starts from the whole record, offline. A number starts from that many
            snapshots. They are then filtered too, as in Remark 1, since the start is far from the
            bound.
        smoothing: As for `JAHOCE`.
        inflation: The paper's μ: one number, or one each for the amplitude, the direction and the
            coefficients.
        trace: Keep the estimates after each snapshot in `fit.trace`.
        refine_start: Start the direction from a Newton fit to the spatial phase, which is already
            near the bound. With False the start is `JAHOCE`'s answer, as in the paper.

    Examples:
        >>> as_printed = pps.ArrayEKF(refine_start=False, inflation=[1.5, 150, 18, 3, 2])

    Reference:
        Ouldali, Sadoudi and Messaoudi, "Estimating wideband polynomial phase signals in sensor
        arrays using the extended Kalman filter".
    """

    window: int | None = eqx.field(default=None, static=True)
    smoothing: int = eqx.field(default=32, static=True)
    inflation: Parameter = eqx.field(default=30.0, converter=parameter)
    trace: bool = eqx.field(default=False, static=True)
    refine_start: bool = eqx.field(default=True, static=True)

    skips_missing: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.window is not None:
            require_integer("window", self.window, 4)
        require_integer("smoothing", self.smoothing, 2)
        require_positive("inflation", self.inflation)

    def check(self, order: int, length: int, array: AbstractArray) -> None:
        check_jahoce("ArrayEKF", order, min(length, self.window or length), array)
        if jnp.shape(self.inflation) not in ((), (order + 3,)):
            raise ValueError(f"inflation must be one number or {order + 3}, one for each parameter")

    def fit(self, records: Records, order: int, geometry: Geometry) -> ArrayCandidate:
        state, trace = self._run(records, order, geometry)
        mean, log_likelihood = state.belief.mean, state.belief.log_likelihood
        return ArrayCandidate(
            mean[:, 2:],
            mean[:, 1],
            mean[:, 0],
            state.ambiguity,
            log_likelihood,
            trace if self.trace else None,
        )

    def init(
        self,
        y: ArrayLike,
        order: int,
        *,
        array: AbstractArray,
        sample_rate: ArrayLike,
        carrier: ArrayLike | None = None,
        noise: AbstractNoise | None = None,
    ) -> ArrayFilterState:
        """Start a stream on its first snapshots. The arguments are those of `estimate_array`."""
        return _init(
            self, int(order), *array_inputs(y, order, self, array, sample_rate, carrier, noise)
        )

    def update(self, state: ArrayFilterState, y: ArrayLike) -> tuple[ArrayFilterState, ArrayTrace]:
        """Feed the next chunk, (..., sensors, samples). Returns the new state, and the estimates
        after each snapshot. NaN and infinite samples are skipped."""
        assert state.geometry is not None
        return _update(
            state,
            as_chunk(y, (*state.scale.shape, len(state.geometry.reach)), state.real),
        )

    def _run(
        self, records: Records, order: int, geometry: Geometry
    ) -> tuple[ArrayFilterState, ArrayTrace]:
        head = records.part(0, self.window)
        size = head.samples[0].size
        start = functools.partial(self._start, order, geometry)
        state = each(start, head, most=2**14 // size, growth=START_GROWTH)

        def advance(piece: tuple[ArrayFilterState, Records]) -> tuple[ArrayFilterState, ArrayTrace]:
            state, records = piece
            return _advance(state, geometry, records.samples, records.weights)

        return in_pieces(advance, (state, records), LANES)

    def _start(self, order: int, geometry: Geometry, head: Records) -> ArrayFilterState:
        """Algorithm 2, for one record."""
        # Step 1: estimation.
        found = start_from_jahoce(head, order, geometry, self.smoothing, self.refine_start)
        model, _ = local_model(found.coeffs, found.sine, geometry, head.length, exact=False)
        phase, design = model(jnp.zeros(order + 2))
        weights = head.weights.ravel()
        wave = carrier(phase, head.real)
        noise = head.noise.fit(head.samples.ravel() - found.amplitude * wave, weights)

        # The bounds at that estimate, as in Remark 2. The last row of `joint` is the sine's.
        joint, _ = finite_inverse(unit_information(phase, design, weights, head.real))
        joint /= found.amplitude**2
        convert = basis.to_monomial(order, head.length)
        of_coeffs = jnp.diag(convert @ joint[:-1, :-1] @ convert.T)
        bounds = jnp.hstack([1 / (weights @ abs2(wave)), joint[-1, -1], of_coeffs])
        bounds /= noise.information(head.real)

        # Step 2: initialisation.
        mean = jnp.hstack([found.amplitude, found.sine, found.coeffs])  # (39)
        information = jnp.diag(1 / (self.inflation * bounds))  # (41)
        return ArrayFilterState(
            belief=Belief(mean, information, jnp.zeros(())),
            coherence=jnp.full(2, found.amplitude**2 * len(geometry.reach) / 2),
            variance=noise.power,
            scale=head.scale,
            fault=head.fault,
            ambiguity=found.ambiguity,
            count=jnp.zeros((), int),
            geometry=None,
            real=head.real,
        )


def _algorithm_1(
    geometry: Geometry, real: bool, predicted: Informed, now: Snapshot
) -> tuple[Informed, Evidence]:
    """One snapshot. Step 1 is `ArrayEKF._start`, and step 5 reads the last mean."""

    def phase(x: Vector, time: Array) -> Array:  # (10), in cycles.
        sine, *coeffs = x
        return geometry.phase_by_terms(coeffs, sine, time)

    def g(x: Vector, time: Array) -> Array:  # (8) and (9).
        return x[0] * carrier(phase(x[1:], time), real)

    # Step 2, the update: the innovation (14) and (15) with its Jacobian J, by autodiff,
    if real:
        innovation = parameter_filter.observed(g, predicted.mean, now)
    else:
        innovation = _observed_in_polar_form(phase, predicted.mean, now)
    # then the gain (13), the state (16) and the covariance (17), in information form.
    updated = inform(predicted, innovation)

    # Step 3, the prediction: the state is constant, so (18) and (19) pass it on as it is.
    return updated, innovation


def _observed_in_polar_form(phase: Callable[..., Array], mean: Vector, now: Snapshot) -> Evidence:
    """Turned back by its predicted phase, a complex sample measures the amplitude with its real
    part and all else with its imaginary part. That gives the same sums for a third of the work."""
    amplitude = mean[0]
    cycles, slopes = parameter_filter.linearised(lambda x: phase(x, now.time), mean[1:])
    turned = turned_back(now.samples, phasor(cycles))
    along = evidence([jnp.ones_like(cycles)], turned.real - amplitude, now.precision)
    across = evidence([TAU * amplitude * slope for slope in slopes], turned.imag, now.precision)
    return along.beside(across)


def _advance(
    state: ArrayFilterState, geometry: Geometry, y: Array, weights: Array
) -> tuple[ArrayFilterState, ArrayTrace]:
    """Algorithm 1 over these snapshots, on a flat batch."""
    times = (state.count + jnp.arange(y.shape[-1])[:, None]).astype(float)
    update = functools.partial(_algorithm_1, geometry, state.real)
    belief, steps = parameter_filter.run(
        update, state.belief, times, y.T, weights.T, state.variance
    )
    coherence, locked = _watch_lock(state, steps)

    amplitude, sine, *coeffs = (history.T for history in steps.mean)  # The last is estimate (20).
    direction = jnp.arcsin(jnp.clip(sine, -1 + 1e-12, 1 - 1e-12))
    trace = ArrayTrace(jnp.stack(coeffs, -1), direction, amplitude * state.scale[:, None], locked)
    state = replace(state, belief=belief, coherence=coherence, count=state.count + len(times))
    return state, jax.vmap(blank)(trace, state.fault != Status.OK)


def _watch_lock(state: ArrayFilterState, steps: parameter_filter.Step) -> tuple[Array, Array]:
    """The new `coherence`, and whether the filter was in lock at each snapshot. The amplitude's
    score says how much of the predicted power a snapshot bore out."""
    expected = jnp.concatenate([state.belief.mean[None, :, 0], steps.mean[0][:-1]])
    predicted = expected**2 * steps.first_information
    borne = predicted + expected * steps.first_score

    def smooth(means: Vector, now: Vector) -> tuple[Vector, Vector]:
        means = tuple(mean + (value - mean) / _MEMORY for mean, value in zip(means, now))
        return means, means

    last, means = scan(smooth, tuple(state.coherence.T), (borne, predicted))
    return jnp.stack(last, -1), in_lock(*means).T


@compiled
def _init(
    method: ArrayEKF, order: int, y: Array, noise: AbstractNoise, geometry: Geometry
) -> ArrayFilterState:
    batch = y.shape[:-2]
    records = array_records(flatten(y, batch, y.shape[-2:]), flatten(noise, batch), order)
    return replace(regroup(method._run(records, order, geometry)[0], 1, batch), geometry=geometry)


@compiled
def _update(state: ArrayFilterState, y: Parameter) -> tuple[ArrayFilterState, ArrayTrace]:
    batch, geometry = state.scale.shape, state.geometry
    assert geometry is not None
    state, y = regroup((replace(state, geometry=None), y), len(batch), (-1,))

    def run(piece: tuple[ArrayFilterState, Array]) -> tuple[ArrayFilterState, ArrayTrace]:
        return _advance(piece[0], geometry, *scaled_chunk(piece[1], piece[0].scale))

    state, trace = regroup(in_pieces(run, (state, y), LANES), 1, batch)
    return replace(state, geometry=geometry), trace
