"""The modulo-2π maximum a posteriori phase sequence. Equation numbers are those of Meer's
thesis."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...engines import survivors
from ...engines.trellis import Emission, Metrics, Table, best_level, best_path, relative
from ...models.checks import Parameter, parameter, require_integer, require_positive, whole
from ...models.noise import AbstractNoise, require_noise
from ...models.scan_theory import predicted_mse
from ...runtime.batching import regroup
from ...runtime.compiling import compiled
from ...runtime.tracing import own_settings
from ..arguments import as_chunk, flatten, require_broadcast
from .evidence import Scans, grid, log_ceiling, log_moves, log_shape
from .method import AbstractTracker, Followed


def step(arrivals: Metrics, sample_scores: Metrics, moves: Table) -> survivors.Extended:
    """The recursion, for one sample. `arrivals` is the best metric that reaches each level.

    With few levels, `survivors` and `trellis` run these same lines in forms that vectorise better.
    """
    metrics = relative(arrivals + sample_scores)  # Γ of (31), less a constant.
    options = metrics[:, None] + moves.T[..., None]  # (32) and (33): (from, to, trials).
    return survivors.Extended(
        arrivals=jnp.max(options, axis=0),  # (34): one path into each level survives,
        sources=best_level(options),  # and remembers where it came from.
        best=best_level(metrics),
    )


class ViterbiState(eqx.Module):
    """All that a fixed-lag `Viterbi` remembers. Its size does not grow with the stream.

    Examples:
        >>> state = pps.Viterbi(15, 0.1, lag=10).init(pps.GaussianNoise(0.1))
        >>> print(state.count, state.ambiguous)
        0 0
    """

    metrics: Float[Array, "*batch levels"]  # Of the best path into each level at the next sample.
    paths: survivors.Pointers  # For the last `lag` samples; time is the last axis.
    ambiguous: Int[Array, "*batch"]
    """The count of ambiguous decisions so far."""
    count: Int[Array, "*batch"]
    """How many samples have been seen."""
    variance: Array
    power: Array | None


class Viterbi(AbstractTracker):
    r"""The likeliest sequence of equally spaced phases, for a random walk on the circle.

    It maximises $\sum_k 2A_k\,\mathrm{Re}(z_k e^{-j\phi_k})/\sigma^2 + \log p(\phi_k \mid
    \phi_{k-1})$. The path is piecewise constant in the data, so its derivative is zero: to train
    through a tracker, use `PhaseSmoother`.

    It departs from the thesis in what may be left out: without an amplitude a Rayleigh one is
    integrated out, the noise can be estimated, and missing samples are bridged by the prior.

    Args:
        levels: How many phases: the thesis's M.
        step_variance: Of one step of the walk, in rad².
        lag: Decide each phase this many samples later: the thesis's depth. The method can then
            stream: call `init`, then `update`, and `flush` at the end. Without it, the whole record
            decides.

    Examples:
        >>> z = np.exp(2j * np.pi / 15) * np.ones(20)
        >>> print(round(float(pps.track_phase(z, pps.Viterbi(15, 0.1), amplitude=1.0).phase[0]), 4))
        0.4189

    Reference:
        Meer, "Phase sequence estimation for laser line-scan imagery in the presence of Rayleigh
        fading", master's thesis, Air Force Institute of Technology, 1979, (31) to (34).
    """

    levels: int = eqx.field(default=15, static=True, converter=whole)
    step_variance: Parameter = eqx.field(default=None, converter=parameter)
    lag: int | None = eqx.field(default=None, static=True, converter=whole)

    def __check_init__(self) -> None:
        require_integer("levels", self.levels, 2, 1024)
        if self.lag is not None:
            require_integer("lag", self.lag, 0)

    # The metric (31) has two terms: one for each sample, and one for each move.

    def _sample_scores(self, fading: bool) -> Emission:
        def scores(parts: tuple[Array, Array]) -> Array:
            matched = jax.lax.complex(*parts)
            phases = grid(self.levels, parts[0].dtype)[:, None]
            return log_shape(matched, phases, fading) - log_ceiling(matched, fading)

        return scores

    def _moves(self, dtype: np.dtype) -> Array:
        """(14) and (16)."""
        return log_moves(self.levels, jax.lax.stop_gradient(jnp.asarray(self.step_variance, dtype)))

    def _forward(self, matched: Array, fading: bool, metrics: Array) -> survivors.Forward:
        """`step` at each sample."""
        parts = (matched.real.T, matched.imag.T)
        moves = self._moves(metrics.dtype)
        return survivors.forward(step, self._sample_scores(fading), parts, moves, metrics)

    def _phases(self, levels: Array, dtype: np.dtype) -> Array:
        first, second = grid(self.levels, dtype)[:2]
        middle = round(-first / (second - first))
        return (levels.astype(jnp.int32) - middle).astype(dtype) * (2 * math.pi / self.levels)

    def track(self, scans: Scans) -> Followed:
        matched = jax.lax.stop_gradient(scans.matched())
        if self.lag is None or self.lag >= matched.shape[1]:
            return Followed(
                self._whole_record(matched, scans.fading), ambiguous=jnp.zeros(len(matched), int)
            )

        def at_a_lag(matched: Array) -> Followed:
            start = self._empty(jnp.ones(len(matched), matched.real.dtype), None)
            state, decided = self._advance(start, matched, scans.fading)
            rest = self.flush(state).astype(decided.dtype)
            return Followed(jnp.hstack([decided[:, self.lag :], rest]), ambiguous=state.ambiguous)

        return survivors.over_trials(at_a_lag, matched, self.levels, lagged=True)

    def _whole_record(self, matched: Array, fading: bool) -> Array:
        dtype = matched.real.dtype

        def by_pointers(matched: Array) -> Array:
            done = self._forward(matched, fading, jnp.zeros((self.levels, len(matched)), dtype))
            return self._phases(survivors.trace_back(done.pointers, done.arrivals).T, dtype)

        def by_metrics(matched: Array) -> Array:
            parts = (matched.real.T, matched.imag.T)
            path = best_path(self._sample_scores(fading), parts, self._moves(dtype))
            return self._phases(path.T, dtype)

        search = by_pointers if self.levels <= survivors.FEWEST_LEVELS else by_metrics
        return survivors.over_trials(search, matched, self.levels)

    def _advance(
        self, state: ViterbiState, matched: Array, fading: bool
    ) -> tuple[ViterbiState, Array]:
        """Take in a chunk, and decide the sample `lag` before each of its own."""
        assert self.lag is not None
        length = matched.shape[1]
        dtype = matched.real.dtype
        done = self._forward(matched, fading, state.metrics.T.astype(dtype))
        pointers = [jnp.concatenate([old.T, new]) for old, new in zip(state.paths, done.pointers)]
        decisions, dissent = survivors.decide_at_lag(pointers, done.best, self.levels)

        # A decision is ambiguous if the survivors have not merged by then.
        due = state.count[:, None] + jnp.arange(length) >= self.lag
        state = dataclasses.replace(
            state,
            metrics=done.arrivals.T.astype(state.metrics.dtype),
            paths=[words[length:].T for words in pointers],
            ambiguous=state.ambiguous + jnp.sum(dissent.T * due, axis=1),
            count=state.count + length,
        )
        return state, jnp.where(due, self._phases(decisions.T, dtype), jnp.nan)

    def _empty(self, variance: Array, power: Array | None) -> ViterbiState:
        size = len(variance)
        paths = [words.T for words in survivors.no_pointers(self.levels, self.lag or 0, size)]
        nothing = jnp.zeros(size, int)
        metrics = jnp.zeros((size, self.levels), variance.dtype)
        return ViterbiState(metrics, paths, nothing, nothing, variance, power)

    def predicted_mse(self, snr_db: float, fading: bool) -> Array:
        return predicted_mse(self.levels, snr_db, fading=fading)

    def states(self) -> int:
        return self.levels

    def quantisation(self) -> float:
        # A sample must favour the next level by the cost of a move, so allow twice (38).
        return 2 * math.pi**2 / (3 * self.levels**2)

    @own_settings
    def init(
        self,
        noise: AbstractNoise,
        batch_shape: tuple[int, ...] = (),
        power: ArrayLike | None = None,
    ) -> ViterbiState:
        """Start a stream.

        Args:
            noise: With its power given.
            batch_shape: The leading axes that the chunks will have.
            power: E[A²], if the chunks will come without amplitudes. A Rayleigh amplitude is then
                integrated out.

        Returns:
            The state, to pass to `update`.
        """
        if self.lag is None:
            raise ValueError("a stream needs a fixed lag: Viterbi(..., lag=10)")
        require_noise(noise, known=True)
        require_positive("power", power)
        batch_shape = tuple(map(int, batch_shape))
        levels = (noise.power, parameter(power))
        require_broadcast("noise and power", levels, batch_shape)
        return regroup(self._empty(*flatten(levels, batch_shape)), 1, batch_shape)

    def update(
        self, state: ViterbiState, z: ArrayLike, amplitude: ArrayLike | None = None
    ) -> tuple[ViterbiState, Float[Array, "*batch samples"]]:
        """Feed the next chunk.

        Args:
            state: From `init`, or from the last `update`.
            z: Complex samples, (..., samples).
            amplitude: A_k, for each sample or for all.

        Returns:
            The new state, and for each sample the phase in radians that was decided for the one
            `lag` earlier: NaN for the first `lag` of the stream.
        """
        z = as_chunk(z, state.count.shape, real=False)
        if amplitude is None and state.power is None:
            raise ValueError("give update an amplitude, or init the mean power")
        require_broadcast("amplitude", parameter(amplitude), z.shape)
        return _update(self, state, z, parameter(amplitude))

    @own_settings
    def flush(self, state: ViterbiState) -> Float[Array, "*batch lag"]:
        """The phases of the last `lag` samples, which `update` has not yet decided."""
        batch = state.count.shape
        flat = regroup(state, len(batch), (-1,))
        levels = survivors.trace_back([words.T for words in flat.paths], flat.metrics.T).T
        seen = flat.count[:, None] + jnp.arange(-levels.shape[-1], 0) >= 0
        return regroup(jnp.where(seen, self._phases(levels, flat.metrics.dtype), jnp.nan), 1, batch)


@compiled
def _update(
    method: Viterbi, state: ViterbiState, chunk: Parameter, given: Parameter | None
) -> tuple[ViterbiState, Array]:
    batch = state.count.shape
    state = regroup(state, len(batch), (-1,))
    z, amplitude = flatten((chunk, given), batch, chunk.shape[-1:])
    dtype = z.real.dtype
    present = jnp.isfinite(z) & (True if amplitude is None else jnp.isfinite(amplitude))

    unit = jnp.sqrt(state.variance)[:, None]  # Working at unit noise keeps float32 in range.
    if amplitude is not None:
        amplitude = (jnp.where(present, amplitude, 0) / unit).astype(dtype)
    power = unit**2 if state.power is None else state.power[:, None]
    scans = Scans(
        samples=jnp.where(present, z, 0) / unit.astype(dtype),
        weights=present.astype(dtype),
        amplitude=amplitude,
        power=(power / unit**2).astype(dtype),
        variance=jnp.ones_like(unit, dtype),
    )
    return regroup(method._advance(state, scans.matched(), scans.fading), 1, batch)
