"""What the Kalman filters share: the start, the scan, and streaming."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...engines.batching import choose, everywhere, in_pieces, regroup
from ...engines.compiling import compiled
from ...models import basis
from ...models.aliasing import reduce_coeffs
from ...models.checks import parameter, require_integer, require_positive
from ...models.noise import AbstractNoise, require_noise
from ...models.numerics import own_settings, residual, scaled
from ..records import (
    Records,
    as_chunk,
    as_parameters,
    as_samples,
    flatten,
    prepare,
    require_broadcast,
    scaled_chunk,
)
from . import trust
from .filter_state import FilterState, InitialState, Lanes, Seen, Trace, as_trace
from .limits import require_length
from .method import AbstractMethod, Candidate
from .refine import waveform


class AbstractFilter(AbstractMethod):
    """A method that works sample by sample, and so can stream: call `init`, then `update`."""

    window: eqx.AbstractVar[int]
    initial: eqx.AbstractVar[InitialState | None]
    trace: eqx.AbstractVar[bool]

    skips_missing: ClassVar[bool] = True

    @abc.abstractmethod
    def _begin(self, head: Records, order: int) -> tuple[Array, Array, Array, AbstractNoise]:
        """From the first samples: the mean (batch, hypotheses, state) and covariance of the
        prediction for the next one, the amplitude (batch, hypotheses), and the noise."""

    @abc.abstractmethod
    def _begin_given(
        self, initial: InitialState, scale: Array, noise: AbstractNoise
    ) -> tuple[Array, Array]:
        """One record's mean and covariance from the user's start."""

    @abc.abstractmethod
    def _step(
        self,
        amplitude: Array,
        scale: Array,
        noise: AbstractNoise,
        lanes: Lanes,
        sample: Array,
        present: Array,
    ) -> tuple[Lanes, Seen]:
        """Update with one sample, and predict the next."""

    def _shares_gains(self, real: bool) -> bool:
        """Whether the covariance is the same for all records that have no gaps."""
        return False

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
        state, trace = self._run(records, order)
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
        """Start a stream on its first samples, (..., samples). Give at least `window` of them,
        and the stream equals `estimate` on the whole record."""
        y = as_samples(y, "y", ("samples",))
        require_length(order, y.shape)
        noise = self.default_noise() if noise is None else noise
        require_noise(noise)
        self.check(order, y.shape[-1], noise)
        if self.initial is None and y.shape[-1] < self.window:
            raise ValueError(f"y needs {self.window} samples to start: wait, or shorten window")
        require_positive("amplitude", amplitude)
        require_broadcast("noise", noise, y.shape[:-1])
        require_broadcast("amplitude", parameter(amplitude), y.shape[:-1])
        return _init(self, y, order, as_parameters(noise), parameter(amplitude))

    def update(self, state: FilterState, y: ArrayLike) -> tuple[FilterState, Trace]:
        """Feed the next chunk, (..., samples). Returns the new state, and the estimates after
        each sample. NaN and infinite samples are skipped."""
        return _update(self, state, as_chunk(y, state.scale.shape, state.real))

    def _run(self, records: Records, order: int) -> tuple[FilterState, Trace | None]:
        used = 0 if self.initial is not None else min(self.window, records.length)
        state, trace = self._start(records.part(0, used), order)
        if used < records.length:
            rest = records.part(used, None)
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
            mean, covariance, amplitude, noise = self._begin(head, order)
            local = mean[..., -order - 1 :]
            log_likelihood, found, error = jax.vmap(_review)(head, local, amplitude, noise)
        else:
            begin = jax.vmap(functools.partial(self._begin_given, self.initial))
            mean, covariance = (x[:, None] for x in begin(head.scale, head.noise))
            amplitude, noise = self.initial.signal.amplitude / head.scale[:, None], head.noise
            log_likelihood, found = jnp.zeros((size, 1)), jnp.ones((size, 1))
            error = head.samples
        lanes = Lanes(mean, covariance, log_likelihood, found, found)
        count = jnp.full(size, length)
        state = FilterState(
            lanes, amplitude, noise, head.scale, head.fault, count, order, head.real
        )
        best, n = state._best(), jnp.arange(length)
        local = basis.shift(reduce_coeffs(best.mean[:, None, -order - 1 :]), n - length)
        impulse = jax.vmap(_impulses)(noise, error) * head.weights
        level = jnp.broadcast_to(amplitude.max(axis=1, keepdims=True), impulse.shape)
        lock = jnp.broadcast_to(best.coherence[:, None], impulse.shape)
        return state, as_trace(state, Seen(local, level, impulse, lock, lock), n)

    def _advance(
        self, state: FilterState, y: Array, weights: Array, streams: int = 1
    ) -> tuple[FilterState, Trace]:
        lanes = 256 // state.reference.shape[1]
        return in_pieces(lambda piece: self._scan(*piece), (state, y, weights), lanes, streams)

    def _scan(self, state: FilterState, y: Array, weights: Array) -> tuple[FilterState, Trace]:
        size, hypotheses = state.reference.shape
        lanes = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), regroup(state.lanes, 2, (-1,)))
        scale, noise, y, weights = jax.tree.map(
            lambda x: jnp.repeat(x, hypotheses, axis=0).T, (state.scale, state.noise, y, weights)
        )

        def scan(lanes: Lanes, present: Array) -> tuple[Lanes, Seen]:
            def step(lanes: Lanes, now: tuple[Array, Array]) -> tuple[Lanes, Seen]:
                return self._step(state.reference.ravel(), scale, noise, lanes, *now)

            return jax.lax.scan(step, lanes, (y, present))

        def shared() -> tuple[Lanes, Seen]:
            new, seen = scan(lanes._replace(covariance=first), jnp.ones((len(y), 1)))
            covariance = jnp.broadcast_to(new.covariance, lanes.covariance.shape)
            return new._replace(covariance=covariance), seen

        if self._shares_gains(state.real) and size * hypotheses > 1:
            first = lanes.covariance[..., :1]
            alike = everywhere((_alike(lanes.covariance) > 0) & jnp.all(weights > 0))
            lanes, seen = jax.lax.cond(alike, shared, lambda: scan(lanes, weights))
        else:
            lanes, seen = scan(lanes, weights)
        lanes, seen = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (lanes, seen))
        lanes, seen = regroup((lanes, seen), 1, (size, hypotheses))
        best = jax.tree.map(lambda x: x[:, 0], seen)
        for k in range(1, hypotheses):  # At each sample, the likeliest hypothesis so far.
            other = jax.tree.map(lambda x, k=k: x[:, k], seen)
            best = choose(other.log_likelihood > best.log_likelihood, other, best)
        trace = as_trace(state, best, state.count[:, None] + jnp.arange(len(y)))
        return dataclasses.replace(state, lanes=lanes, count=state.count + len(y)), trace


@jax.custom_jvp
def _alike(covariance: Array) -> Array:
    """One if all lanes have the same covariance, and otherwise zero."""
    first = covariance[..., :1]
    return jnp.all(jnp.abs(covariance - first) <= 1e-11 * jnp.abs(first)).astype(first.dtype)


# Equal covariances may have unequal derivatives, so none is shared while they are differentiated.
_alike.defjvp(lambda primals, _: (jnp.zeros((), primals[0].dtype),) * 2)


def _impulses(noise: Any, error: Array) -> Array:
    return getattr(noise, "impulse_probability", lambda w: jnp.zeros(w.shape))(error)


def _review(
    head: Records, local: Array, amplitude: Array, noise: AbstractNoise
) -> tuple[Array, ...]:
    """Each hypothesis's likelihood on the head and whether it stands above the noise, and the
    residual of the first."""
    order, length = local.shape[-1] - 1, head.length
    waves = waveform(basis.shift(local, -length), length)
    errors = residual(head.samples, amplitude[:, None], waves.real if head.real else waves)
    bases = jax.vmap(
        lambda wave: trust.baseband(scaled(head.limiter(), head.samples), wave, head.weights)
    )(waves)
    found = trust.detected(bases.log_ratio, order, jnp.asarray(length, float))
    return noise.log_prob(errors) @ head.weights, found.astype(float), errors[0]


@compiled
def _init(
    method: AbstractFilter, y: Array, order: int, noise: AbstractNoise, amplitude: Any
) -> FilterState:
    batch = y.shape[:-1]
    inputs = (flatten(y, batch, y.shape[-1:]), *flatten((noise, amplitude), batch))
    records = jax.vmap(functools.partial(prepare, weights=None, least=order + 2))(*inputs)
    return regroup(method._run(records, order)[0], 1, batch)


@eqx.filter_jit
@own_settings
def _update(method: AbstractFilter, state: FilterState, y: Array) -> tuple[FilterState, Trace]:
    batch = state.scale.shape
    state, y = regroup(state, len(batch), (-1,)), flatten(y, batch, y.shape[-1:])
    chunk = scaled_chunk(y, state.scale)
    return regroup(method._advance(state, *chunk, streams=2), 1, batch)
