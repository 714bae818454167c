"""The base of the Kalman filters: a start, a cycle, and from those a fit or a stream."""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ....engines import kalman
from ....models import basis
from ....models.aliasing import reduce_coeffs
from ....models.checks import Parameter, parameter, require_integer, require_positive
from ....models.noise import AbstractNoise, ImpulsiveNoise, require_noise, require_white
from ....models.numerics import residual, scaled, turned_back
from ....models.sums import totals
from ....runtime.batching import flat_call, in_pieces, regroup
from ....runtime.compiling import compiled
from ....runtime.scanning import LANES
from ...arguments import as_chunk, as_parameters, as_samples, flatten, require_broadcast
from ...limits import require_length
from ...records import Records, prepare, scaled_chunk
from ...verdict.baseband import baseband
from ...verdict.detection import detected
from ...verdict.lock import incoherence
from ..method import AbstractMethod, Candidate
from ..refine import waveform
from .running import Cycle, Sample, Setting, run_chunk, run_unwatched
from .state import FilterState, InitialState, Lanes, Seen, Trace, as_trace
from .tally import Tally


class Start(NamedTuple):
    """One record's prediction for its next sample, under each hypothesis."""

    mean: Float[Array, "hypotheses state"]
    covariance: Float[Array, "hypotheses state state"]
    amplitude: Float[Array, " hypotheses"]
    noise: AbstractNoise


class AbstractFilter(AbstractMethod):
    """A method that works sample by sample, and so can stream: call `init`, then `update`."""

    window: eqx.AbstractVar[int]
    initial: eqx.AbstractVar[InitialState | None]
    trace: eqx.AbstractVar[bool]

    skips_missing: ClassVar[bool] = True

    @abc.abstractmethod
    def _start_from_data(self, head: Records, order: int) -> Start:
        """The start of each record, from its first `window` samples."""

    @abc.abstractmethod
    def _start_as_given(self, initial: InitialState, scale: Array) -> tuple[Array, Array]:
        """One record's mean and covariance from the user's start."""

    @abc.abstractmethod
    def _process_covariance(self, order: int, scale: Array) -> Array | None:
        """What each prediction adds to one record's covariance."""

    @abc.abstractmethod
    def _cycle(self, prior: kalman.Belief, sample: Sample, setting: Setting) -> Cycle:
        """Update with one sample, and predict the next."""

    def __check_init__(self) -> None:
        require_integer("window", self.window, 2, 1024)

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        if self.initial is None:
            require_integer("window", self.window, order + 2)
        elif self.initial.signal.coeffs.shape != (order + 1,):
            raise ValueError(f"initial must hold {order + 1} coefficients for order {order}")
        else:
            require_noise(noise, known=True)

    def fit(self, records: Records, order: int) -> Candidate:
        state, trace = self._run(records, order, is_watched=self.trace)
        best = state._best()
        coeffs = basis.shift(reduce_coeffs(best.mean[:, -order - 1 :]), -records.length)
        return Candidate(coeffs, log_likelihood=best.log_likelihood, trace=trace)

    def init(
        self,
        y: ArrayLike,
        order: int,
        noise: AbstractNoise | None = None,
        *,
        amplitude: ArrayLike | None = None,
    ) -> FilterState:
        """Start a stream. It then equals `estimate` on the whole record.

        Args:
            y: The first samples, (..., samples): at least `window` of them.
            order: The degree of the phase.
            noise: Estimated from the first `window` samples if left out.
            amplitude: Likewise.

        Returns:
            The state, to pass to `update`.
        """
        y = as_samples(y, "y", ("samples",))
        require_length(order, y.shape)
        noise = self.default_noise() if noise is None else noise
        require_noise(noise)
        require_white(noise, type(self).__name__)
        self.check(order, y.shape[-1], noise)
        if self.initial is None and y.shape[-1] < self.window:
            raise ValueError(f"y needs {self.window} samples to start: wait, or shorten window")
        require_positive("amplitude", amplitude)
        require_broadcast("noise", noise, y.shape[:-1])
        require_broadcast("amplitude", parameter(amplitude), y.shape[:-1])
        return _init(self, y, int(order), as_parameters(noise), parameter(amplitude))

    def update(self, state: FilterState, y: ArrayLike) -> tuple[FilterState, Trace]:
        """Feed the next chunk.

        Args:
            state: From `init`, or from the last `update`.
            y: The samples, (..., samples). NaN and infinite ones are skipped.

        Returns:
            The new state, and the estimates after each sample.
        """
        return _update(self, state, as_chunk(y, state.scale.shape, state.real))

    def _run(
        self, records: Records, order: int, is_watched: bool = True
    ) -> tuple[FilterState, Trace | None]:
        """Start on the head of each record, and filter the rest."""
        used = 0 if self.initial is not None else min(self.window, records.length)
        state, trace = self._start(records.part(0, used), order)
        rest = records.part(used, None)
        if rest.length and not is_watched:
            setting = (type(self)._cycle, self, state, self._process(state))
            return run_unwatched(*setting, rest.samples, rest.weights), None
        if rest.length:
            state, later = self._advance(state, rest.samples, rest.weights)
            trace = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), trace, later)
        if records.wild is not None:
            impulse = jnp.where(records.wild, 1, trace.impulse_probability)
            trace = dataclasses.replace(trace, impulse_probability=impulse)
        return state, trace if self.trace else None

    def _start(self, head: Records, order: int) -> tuple[FilterState, Trace]:
        size, length = head.samples.shape
        if self.initial is None:
            # A head with no samples gives a start that is wrong but finite, and then loses lock.
            head = dataclasses.replace(head, weights=head.weights + 1e-30)
            start = self._start_from_data(head, order)
            lanes, impulse = jax.vmap(functools.partial(_reviewed, order))(head, start)
            amplitude, noise = start.amplitude, start.noise
        else:
            given = functools.partial(self._start_as_given, self.initial)
            mean, covariance = jax.vmap(given)(head.scale)
            ones = jnp.ones((size, 1))
            lanes = Lanes(mean[:, None], covariance[:, None], 0 * ones, ones, ones, None)
            amplitude, noise = self.initial.signal.amplitude / head.scale[:, None], head.noise
            impulse = head.weights
        count = jnp.full(size, length)
        state = FilterState(
            lanes, amplitude, noise, head.scale, head.fault, count, order, head.real
        )
        return state, _trace_of_head(state, impulse)

    def _advance(self, state: FilterState, y: Array, weights: Array) -> tuple[FilterState, Trace]:
        return run_chunk(type(self)._cycle, self, state, self._process(state), y, weights)

    def _process(self, state: FilterState) -> Array | None:
        return jax.vmap(functools.partial(self._process_covariance, state.order))(state.scale)


def _reviewed(order: int, head: Records, start: Start) -> tuple[Lanes, Array]:
    """How each hypothesis fares on one record's head, and which of its samples are impulses."""
    waves = waveform(basis.shift(start.mean[:, -order - 1 :], -head.length), head.length)
    errors = residual(head.samples, start.amplitude[:, None], waves.real if head.real else waves)
    impulse = jnp.zeros(head.length)
    if isinstance(start.noise, ImpulsiveNoise):
        impulse = start.noise.impulse_probability(errors[0]) * head.weights

    limited = scaled(head.limiter(), head.samples)
    bases = jax.vmap(lambda wave: baseband(limited, wave, head.weights))(waves)
    found = detected(bases.log_ratio, order, jnp.asarray(head.length, float))
    followed = found & ~(jax.vmap(incoherence)(bases) > 1)
    lanes = Lanes(
        start.mean,
        start.covariance,
        log_likelihood=jax.vmap(totals)(start.noise.log_prob(errors) * head.weights)[0],
        coherence=found.astype(float),
        lowest=followed.astype(float),
        tally=Tally.of(turned_back(head.samples, waves), head.weights * (1 - impulse), 0),
    )
    return lanes, impulse


def _trace_of_head(state: FilterState, impulse: Array) -> Trace:
    """The start's one fit, as if it had been known at each sample of the head."""
    best = state._best()
    n = jnp.arange(impulse.shape[1])
    coeffs = reduce_coeffs(best.mean[:, None, -state.order - 1 :])
    local = tuple(jnp.moveaxis(basis.shift(coeffs, n - len(n)), -1, 0))
    amplitude = jnp.broadcast_to(state.reference.max(axis=1, keepdims=True), impulse.shape)
    coherence = jnp.broadcast_to(best.coherence[:, None], impulse.shape)
    return as_trace(state, Seen(local, amplitude, impulse, coherence, coherence), n)


@compiled
def _init(
    method: AbstractFilter, y: Array, order: int, noise: AbstractNoise, amplitude: Parameter | None
) -> FilterState:
    def start(inputs: tuple, method: AbstractFilter) -> FilterState:
        records = jax.vmap(functools.partial(prepare, weights=None, least=order + 2))(*inputs)
        return method._run(records, order)[0]

    batch = y.shape[:-1]
    inputs = (flatten(y, batch, y.shape[-1:]), *flatten((noise, amplitude), batch))
    return regroup(flat_call(start, inputs, method), 1, batch)


@compiled
def _update(method: AbstractFilter, state: FilterState, y: Parameter) -> tuple[FilterState, Trace]:
    def advance(streams: tuple[FilterState, Array]) -> tuple[FilterState, Trace]:
        state, y = streams
        return method._advance(state, *scaled_chunk(y, state.scale))

    batch = state.scale.shape
    streams = (regroup(state, len(batch), (-1,)), flatten(y, batch, y.shape[-1:]))
    return regroup(in_pieces(advance, streams, LANES), 1, batch)
