"""The modulo-2π MAP phase sequence."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ...engines.batching import in_blocks, in_pieces, regroup
from ...engines.trellis import (
    FEW_LEVELS,
    advance_survivors,
    best_level,
    best_path,
    best_path_of_few,
    transition_matrix,
)
from ...models.checks import parameter, require_integer, require_positive
from ...models.noise import AbstractNoise, require_noise
from ...models.numerics import own_settings
from ...models.scan_theory import predicted_mse
from ..records import as_chunk, flatten, require_broadcast
from .evidence import Scans, grid, log_ceiling, log_moves, log_shape
from .method import AbstractTracker


class ViterbiState(eqx.Module):
    """All that a fixed-lag `Viterbi` remembers. Its size does not grow with the stream."""

    metrics: Float[Array, "*batch levels"]
    paths: Int[Array, "*batch levels depth"]
    ambiguous: Int[Array, "*batch"]
    """The count of ambiguous decisions so far."""
    count: Int[Array, "*batch"]
    """How many samples have been seen."""
    variance: Array
    power: Array | None


class Viterbi(AbstractTracker):
    """The likeliest sequence of `levels` equally spaced phases, for a random walk whose steps have
    variance `step_variance`.

    Without `lag` it decides over the whole record. With it, each phase is decided `lag` samples
    later, and the method can stream: call `init`, then `update`, and `flush` at the end.

    The path is piecewise constant in the data, so its derivative is zero: to train through a
    tracker, use `PhaseSmoother`.

    Source: Meer, "Phase sequence estimation for laser line-scan imagery in the presence of
    Rayleigh fading", (31) to (34).
    """

    levels: int = eqx.field(default=15, static=True)
    step_variance: Any = eqx.field(default=None, converter=parameter)
    lag: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        require_integer("levels", self.levels, 2, 1024)
        if self.lag is not None:
            require_integer("lag", self.lag, 0)

    def track(self, scans: Scans) -> dict[str, Array]:
        pull = jax.lax.stop_gradient(scans.pull())
        (size, length), phases = pull.shape, grid(self.levels, pull.real.dtype)
        if self.lag is not None and self.lag < length:
            state, decided = self._advance(
                self._empty(scans.variance[:, 0], None), pull, scans.fading
            )
            phase = jnp.concatenate([decided[:, self.lag :], self.flush(state)], axis=1)
            return {"phase": phase, "ambiguous": state.ambiguous}

        few = self.levels <= FEW_LEVELS

        def scores(now: tuple[Array, Array]) -> Array:
            shape = log_shape(jax.lax.complex(*now), phases[:, None], scans.fading)
            return shape - log_ceiling(jax.lax.complex(*now), scans.fading) if few else shape

        def search(pull: Array) -> Array:
            find = best_path_of_few if few else best_path
            path = find(scores, (pull.real.T, pull.imag.T), self._moves(pull))
            return jnp.asarray(phases)[path.T]

        if few:  # The history is small, so the pieces can be wide.
            phase = in_pieces(lambda piece: in_blocks(search, piece, 256), pull, 4096)
        else:
            phase = in_pieces(search, pull, 8192 // self.levels, streams=2)
        return {"phase": phase, "ambiguous": jnp.zeros(size, int)}

    def predicted_mse(self, snr_db: float, fading: bool) -> Array:
        return predicted_mse(self.levels, snr_db, fading=fading)

    @own_settings
    def init(
        self,
        noise: AbstractNoise,
        batch_shape: tuple[int, ...] = (),
        power: ArrayLike | None = None,
    ) -> ViterbiState:
        """Start a stream. If the chunks will come without amplitudes, give their mean square as
        `power`, and a Rayleigh amplitude is integrated out."""
        if self.lag is None:
            raise ValueError("a stream needs a fixed lag: Viterbi(..., lag=10)")
        require_noise(noise, known=True)
        require_positive("power", power)
        require_broadcast("noise and power", (noise.power, parameter(power)), batch_shape)
        return regroup(
            self._empty(*flatten((noise.power, parameter(power)), batch_shape)), 1, batch_shape
        )

    def update(
        self, state: ViterbiState, z: ArrayLike, amplitude: ArrayLike | None = None
    ) -> tuple[ViterbiState, Float[Array, "*batch samples"]]:
        """Feed the next chunk. Returns the new state, and for each sample the phase decided for
        the one `lag` earlier: NaN for the first `lag` of the stream."""
        z = as_chunk(z, state.count.shape, real=False)
        if amplitude is None and state.power is None:
            raise ValueError("give update an amplitude, or init the mean power")
        require_broadcast("amplitude", parameter(amplitude), z.shape)
        return _update(self, state, z, parameter(amplitude))

    @own_settings
    def flush(self, state: ViterbiState) -> Float[Array, "*batch lag"]:
        """The phases of the last `lag` samples, which `update` has not yet decided."""
        best = best_level(state.metrics.reshape(-1, self.levels).T).reshape(state.count.shape)
        path = jnp.take_along_axis(state.paths, best[..., None, None], axis=-2)[..., 0, 1:]
        seen = state.count[..., None] + jnp.arange(-path.shape[-1], 0) >= 0
        return jnp.where(seen, jnp.asarray(grid(self.levels, state.metrics.dtype))[path], jnp.nan)

    def _moves(self, pull: Array) -> Array:
        return log_moves(
            self.levels, jax.lax.stop_gradient(jnp.asarray(self.step_variance, pull.real.dtype))
        )

    def _empty(self, variance: Array, power: Array | None) -> ViterbiState:
        shape, nothing = (len(variance), self.levels), jnp.zeros(len(variance), int)
        paths = jnp.zeros((*shape, (self.lag or 0) + 1), jnp.int16)
        return ViterbiState(jnp.zeros(shape), paths, nothing, nothing, variance, power)

    def _advance(
        self, state: ViterbiState, pull: Array, fading: bool
    ) -> tuple[ViterbiState, Array]:
        phases = grid(self.levels, pull.real.dtype)
        table = transition_matrix(self._moves(pull), self.levels)

        def step(
            carry: tuple[Array, Array], now: Array
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            metrics, paths = advance_survivors(
                *carry, table, log_shape(now, phases[:, None], fading)
            )
            decision = jnp.take_along_axis(paths[..., 0], best_level(metrics)[None], axis=0)
            return (metrics, paths), (decision[0], jnp.sum(paths[..., 0] != decision, 0, jnp.int16))

        carry = (state.metrics.T.astype(phases.dtype), state.paths.swapaxes(0, 1))
        (metrics, paths), (decisions, dissent) = jax.lax.scan(step, carry, pull.T)
        due = state.count[:, None] + jnp.arange(pull.shape[1]) >= (self.lag or 0)
        ambiguous = state.ambiguous + jnp.sum(dissent.T * due, axis=1)
        state = ViterbiState(
            metrics.T.astype(state.metrics.dtype),
            paths.swapaxes(0, 1),
            ambiguous,
            state.count + pull.shape[1],
            state.variance,
            state.power,
        )
        return state, jnp.where(due, jnp.asarray(phases)[decisions.T], jnp.nan)


@eqx.filter_jit
@own_settings
def _update(
    method: Viterbi, state: ViterbiState, z: Array, amplitude: Any
) -> tuple[ViterbiState, Array]:
    batch, dtype = state.count.shape, z.real.dtype
    state = regroup(state, len(batch), (-1,))
    z, amplitude = flatten((z, amplitude), batch, z.shape[-1:])
    present = jnp.isfinite(z) & (True if amplitude is None else jnp.isfinite(amplitude))
    unit = jnp.sqrt(state.variance)[:, None]  # Working at unit noise keeps float32 in range.
    scans = Scans(
        jnp.where(present, z, 0) / unit.astype(dtype),
        present.astype(dtype),
        None if amplitude is None else (jnp.where(present, amplitude, 0) / unit).astype(dtype),
        ((unit**2 if state.power is None else state.power[:, None]) / unit**2).astype(dtype),
        jnp.ones_like(unit, dtype),
    )
    return regroup(method._advance(state, scans.pull(), scans.fading), 1, batch)
