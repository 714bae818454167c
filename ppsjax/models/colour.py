"""Autoregressive noise, and the lattice filter that whitens it.

The lattice predicts each sample from as many earlier ones as are present, up to its order. So it
gives the exact likelihood from the first sample on, and starts afresh after a gap.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Inexact, PRNGKeyArray

from ..runtime.tracing import is_traced, own_settings, widen
from .checks import parameter, require_positive
from .noise import AbstractNoise, normal_log_prob, standard_normal
from .numerics import abs2, scaled

MOST_LAGS = 24  # Enough for noise in a tenth of the band; more would begin to follow chirps.
_SAMPLES_PER_LAG = 12
_LEAST_LEFT = 1e-7  # Of its power, that one stage of the lattice must leave.
_PATIENCE = 6
_LAG_PENALTY = 2.0  # Log odds that each real parameter must earn, and
_COLOUR_PENALTY = 5.0  # that colour must earn at all. White noise pays both once in 2,000 records.


class Lattice(NamedTuple):
    """An autoregressive model as its reflection coefficients, which are zero past its order."""

    reflections: Inexact[Array, " lags"]
    variance: Array  # E|w|².

    @property
    def is_coloured(self) -> Array:
        return jnp.any(self.reflections != 0)

    def coefficients(self) -> Inexact[Array, " lags"]:
        """The a_k of w[n] = Σ a_k·w[n − k] + e[n], by Levinson's recursion."""
        lag = jnp.arange(len(self.reflections))

        def step(a: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            m, reflection = now
            mirrored = jnp.where(lag < m, jnp.conj(a[m - 1 - lag]), 0)
            return jnp.where(lag == m, reflection, a - reflection * mirrored), None

        return jax.lax.scan(step, 0 * self.reflections, (lag, self.reflections))[0]


def lags_for(length: int) -> int:
    """The greatest order that a record of this length can support."""
    return max(1, min(MOST_LAGS, length // _SAMPLES_PER_LAG))


def _delayed(values: Array) -> Array:
    return jnp.pad(values[..., :-1], [(0, 0)] * (values.ndim - 1) + [(1, 0)])


class _Stage(NamedTuple):
    """The lattice after some stages."""

    forward: Array  # Prediction errors,
    backward: Array
    reached: Array  # where there are enough earlier samples for this stage,
    share: Array  # and each sample's error variance over E|w|².

    def next(self, reflection: Array) -> "_Stage":
        reached = self.reached & _delayed(self.reached)
        earlier = _delayed(self.backward)
        gain = jnp.where(reached, reflection, 0)
        return _Stage(
            self.forward - gain * earlier,
            earlier - jnp.conj(gain) * self.forward,
            reached,
            self.share * (1 - abs2(gain)),
        )


def whiten(
    values: Inexact[Array, "*rows samples"],
    reflections: Array,
    present: Bool[Array, " samples"],
    lags: Array | None = None,
) -> tuple[Array, Array]:
    """`values` as they would be were the noise white, of the same power; and each sample's
    prediction error variance over that power. With `lags`, only that many stages are run, and there
    is no derivative in reverse mode."""
    values = jnp.where(present, values, 0).astype(jnp.result_type(values, reflections))
    stage = _Stage(values, values, present, jnp.ones(present.shape, values.real.dtype))
    if len(reflections):
        count = len(reflections) if lags is None else lags
        stage = jax.lax.fori_loop(0, count, lambda k, stage: stage.next(reflections[k]), stage)
    return scaled(jax.lax.rsqrt(stage.share), stage.forward), stage.share


def _burg(stage: _Stage, lags: int) -> tuple[Array, Array]:
    """Burg's next reflection coefficient, and the log likelihood that it gains less its penalty."""
    half_dimension = 1.0 if jnp.iscomplexobj(stage.forward) else 0.5
    reached = stage.reached & _delayed(stage.reached)
    forward = jnp.where(reached, stage.forward, 0)
    earlier = jnp.where(reached, _delayed(stage.backward), 0)
    power = jnp.sum(abs2(forward) + abs2(earlier)) + 1e-300
    reflection = 2 * (1 - _LEAST_LEFT) * jnp.sum(forward * jnp.conj(earlier)) / power
    count = jnp.sum(reached)
    reflection = jnp.where(count > 2 * lags, reflection, 0)
    gain = -count * jnp.log1p(-abs2(reflection)) - 2 * _LAG_PENALTY
    return reflection, half_dimension * gain


class _Orders(NamedTuple):
    """Burg's method after some stages."""

    stage: _Stage
    reflections: Array
    tried: Array
    gain: Array
    best: Array
    best_gain: Array


def fitted_order(w: Array, present: Array) -> tuple[Array, Array, Array]:
    """The order that one record justifies, its reflection coefficients by Burg's method, and their
    penalty. It stops once several further stages have not paid."""
    most = lags_for(len(w))

    def step(now: _Orders) -> _Orders:
        reflection, gain = _burg(now.stage, most)
        gain += now.gain
        best = jnp.where(gain > now.best_gain, now.tried + 1, now.best)
        reflections = jnp.where(jnp.arange(most) == now.tried, reflection, now.reflections)
        stage = now.stage.next(reflection)
        return _Orders(
            stage, reflections, now.tried + 1, gain, best, jnp.maximum(gain, now.best_gain)
        )

    w = jnp.where(present, w, 0)
    none, zero = jnp.int32(0), jnp.zeros(())
    stage = _Stage(w, w, present, jnp.ones(w.shape))
    start = _Orders(stage, jnp.zeros(most, w.dtype), none, zero - _COLOUR_PENALTY, none, zero)
    end = jax.lax.while_loop(lambda x: x.tried < jnp.minimum(x.best + _PATIENCE, most), step, start)
    parameters = end.best * (2 if jnp.iscomplexobj(w) else 1)
    penalty = _LAG_PENALTY * parameters + _COLOUR_PENALTY * (end.best > 0)
    return end.best, jnp.where(jnp.arange(most) < end.best, end.reflections, 0), penalty


def burg(w: Array, present: Array, lags: int) -> tuple[Array, Array]:
    """Burg's reflection coefficients for one record, and what each gains beyond its penalty."""

    def step(stage: _Stage, _: None) -> tuple[_Stage, tuple[Array, Array]]:
        reflection, gain = _burg(stage, lags)
        return stage.next(reflection), (reflection, gain)

    w = jnp.where(present, w, 0)
    return jax.lax.scan(step, _Stage(w, w, present, jnp.ones(w.shape)), length=lags)[1]


def _as_lags(values: Sequence[ArrayLike] | ArrayLike | None) -> tuple | None:
    """A leaf for each lag, so that each has the batch's shape like any other parameter."""
    if values is None:
        return None
    entries = values if isinstance(values, list | tuple) or np.ndim(values) else [values]  # type: ignore[arg-type]
    return tuple(
        parameter(a) if not jnp.iscomplexobj(a) else a if is_traced(a) else np.asarray(a)
        for a in entries  # type: ignore[union-attr]
    )


class ColouredNoise(AbstractNoise):
    r"""Gaussian autoregressive noise, $w_n = \sum_k a_k w_{n-k} + e_n$ for white $e$.

    Leave both arguments out to have them, and the order, estimated from each record.

    Args:
        coefficients: $a_1, a_2, \ldots$; one number is the pole of a first-order process. Each may
            be complex, for complex records, and may differ from record to record.
        variance: $E|w|^2$, the power of the noise itself and not of $e$.

    Examples:
        >>> noise = pps.ColouredNoise([0.9], variance=1.0)
        >>> pps.simulate(jax.random.key(0), pps.PolynomialPhase([0.0, 0.1]), noise, 100).shape
        (100,)
    """

    coefficients: Any = eqx.field(default=None, converter=_as_lags)
    variance: Any = eqx.field(default=None, converter=parameter)

    white: ClassVar[bool] = False

    def __check_init__(self) -> None:
        require_positive("variance", self.variance)
        if (self.coefficients is None) != (self.variance is None) or self.coefficients == ():
            raise ValueError(
                "give ColouredNoise both coefficients and variance, or neither to have them "
                "estimated"
            )
        if self.known and not is_traced(self.coefficients):
            reflections = _step_down(np, np.stack(np.broadcast_arrays(*self.coefficients)))
            if not np.all(np.abs(reflections) < 1):
                raise ValueError("coefficients must give a stable process, with every pole under 1")

    @property
    def known(self) -> bool:
        return self.variance is not None

    @property
    def power(self) -> Array:
        return self.variance

    def lattice(self) -> Lattice:
        """The same model for one record."""
        return Lattice(_step_down(jnp, widen(jnp.stack(self.coefficients))), widen(self.variance))

    @staticmethod
    def of(lattice: Lattice) -> "ColouredNoise":
        """The inverse of `lattice`."""
        return ColouredNoise(tuple(lattice.coefficients()), lattice.variance)

    def like(self, white: AbstractNoise, samples: Array) -> "ColouredNoise":
        """White noise in the form that a fit to one record of `samples` has."""
        if self.known:
            return eqx.tree_at(lambda noise: noise.variance, self, white.power)
        return ColouredNoise(tuple(jnp.zeros(MOST_LAGS, samples.dtype)), white.power)

    def rescaled(self, factor: Array) -> "ColouredNoise":
        if not self.known:
            return self
        return eqx.tree_at(lambda noise: noise.variance, self, self.variance * factor * factor)

    @own_settings
    def fit(self, residual: Array, weights: Array | None = None) -> "ColouredNoise":
        """Estimate the model from one record of noise, by Burg's method."""
        if self.known:
            return self
        w = widen(residual)
        present = ~jnp.isnan(w) & (True if weights is None else weights > 0)
        reflections, gains = burg(w, present, lags_for(len(w)))
        order = jnp.argmax(jnp.append(_COLOUR_PENALTY, jnp.cumsum(gains)))
        reflections = jnp.where(jnp.arange(len(gains)) < order, reflections, 0)
        return self.of(Lattice(reflections, jnp.mean(abs2(w), where=present)))

    def _by_record(self, function: Any, values: Array) -> Array:
        """`function(noise, record)` over the leading axes. Parameters have a last axis of one."""
        leaves, structure = jax.tree.flatten(self)

        def one(record: Array, *leaves: Array) -> Array:
            return function(jax.tree.unflatten(structure, [leaf[0] for leaf in leaves]), record)

        leaves = [jnp.atleast_1d(widen(leaf)) for leaf in leaves]
        signature = ",".join(["(n)", *["(one)"] * len(leaves)]) + "->(n)"
        return jnp.vectorize(one, signature=signature)(values, *leaves)

    @own_settings
    def log_prob(self, w: Array) -> Array:
        """The log density of each sample, given those before it. NaN samples are missing."""

        def one(noise: ColouredNoise, w: Array) -> Array:
            present = ~jnp.isnan(w)
            white, share = whiten(jnp.where(present, w, 0), noise.lattice().reflections, present)
            half_dimension = 1.0 if jnp.iscomplexobj(w) else 0.5
            return normal_log_prob(abs2(white) * share, noise.variance * share, half_dimension)

        return self._by_record(one, widen(w))

    @own_settings
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Stationary draws, with time along the last axis."""
        is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
        if not is_complex and any(map(jnp.iscomplexobj, self.coefficients)):
            raise TypeError("real noise needs real coefficients")
        return self._by_record(_coloured, standard_normal(key, shape, dtype))


def _step_down(xp: Any, coefficients: ArrayLike) -> Any:
    """Reflection coefficients from the a_k along the first axis: Levinson's recursion backwards."""
    a: Any = coefficients
    reflections = []
    while len(a):
        reflections.append(a[-1])
        with np.errstate(all="ignore"):
            a = (a[:-1] + a[-1] * xp.conj(a[:-1][::-1])) / (1 - abs2(a[-1]))
    return xp.stack(reflections[::-1])


def _coloured(noise: ColouredNoise, white: Array) -> Array:
    """The inverse of `whiten` for a record with no gaps."""
    reflections = noise.lattice().reflections.astype(white.dtype)
    lag = jnp.arange(len(reflections))

    def step(backward: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        n, draw = now
        gains = jnp.where(lag < n, reflections, 0)
        innovation = draw * jnp.sqrt(jnp.prod(1 - abs2(gains)))
        forward = innovation + jnp.cumsum((gains * backward)[::-1])[::-1]
        later = backward - jnp.conj(gains) * forward
        return jnp.append(forward[0], later[:-1]), forward[0]

    unit = jax.lax.scan(step, 0 * reflections, (jnp.arange(len(white)), white))[1]
    return jnp.sqrt(noise.variance) * unit
