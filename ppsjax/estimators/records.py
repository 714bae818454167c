"""Users' arrays, checked and made safe: one flat batch, of unit scale, with no NaN in it."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..engines.batching import choose
from ..engines.linalg import total
from ..models.checks import is_traced, parameter, require_range
from ..models.noise import AbstractNoise, GaussianNoise, ImpulsiveNoise
from ..models.numerics import (
    X64_REMEDY,
    abs2,
    carrier,
    magnitude,
    quantile,
    stored,
    widen,
    widest_float,
)
from .status import Status, first_fault


class Records(eqx.Module):
    """What a method is given. Every field has a leading batch axis; `jax.vmap` takes it off."""

    samples: Array
    """Real or complex, divided by `scale`, and zero where missing."""
    weights: Array
    """Zero where a sample is missing."""
    noise: AbstractNoise
    """In the units of `samples`. It may have parameters left to estimate."""
    amplitude: Float[Array, " batch"] | None
    """In the units of `samples`, if the user gave it."""
    scale: Float[Array, " batch"]
    fault: Array
    """The status of records that cannot be used. A clean tone stands in for their samples."""
    wild: Array | None = None
    """Which samples were taken out of impulsive noise for being too large even for an impulse."""

    @property
    def real(self) -> bool:
        return not jnp.iscomplexobj(self.samples)

    @property
    def length(self) -> int:
        return self.samples.shape[-1]

    @property
    def gaussian(self) -> bool:
        return isinstance(self.noise, GaussianNoise)

    def part(self, start: int, stop: int | None) -> "Records":
        """A range of the samples."""
        samples, weights = self.samples[..., start:stop], self.weights[..., start:stop]
        return Records(samples, weights, self.noise, self.amplitude, self.scale, self.fault)

    def limiter(self) -> Array:
        """Weights that put down samples far above the record's median, unless the noise is
        Gaussian. They need no fit, so they make a search robust."""
        if self.gaussian:
            return jnp.ones_like(self.weights)
        median = quantile(abs2(self.samples), self.weights > 0, 0.5)[..., None]
        return 1 / (1 + (abs2(self.samples) / (6 * median + 1e-30)) ** 3)

    def extent(self) -> tuple[Array, Array]:
        """The indices of the first and the last sample that are present."""
        n, present = jnp.arange(self.length, dtype=float), self.weights > 0
        return jnp.where(present, n, n[-1]).min(-1), jnp.where(present, n, 0).max(-1)


def as_samples(y: Any, name: str, axes: tuple[str, ...]) -> Any:
    """`y` as an array of numbers whose last axes are `axes`."""
    if isinstance(y, np.ma.MaskedArray):
        y = np.where(np.ma.getmaskarray(y), np.nan, y.data)
    if not isinstance(y, jax.Array):
        try:
            y = jnp.asarray(y) if is_traced(y) else np.asarray(y)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: pad the shorter records with NaN") from error
    if not jnp.issubdtype(y.dtype, np.number) and y.dtype != bool:
        raise TypeError(f"{name} must hold real or complex numbers, not {y.dtype}")
    if y.ndim < len(axes) or 0 in y.shape:
        raise ValueError(f"{name} must have shape (..., {', '.join(axes)}), not {y.shape}")
    if isinstance(y, np.ndarray):
        y = y.astype(y.dtype.newbyteorder("="), copy=False)
        if widest_float() == np.float32:
            largest = float(np.max(np.abs(y), where=np.isfinite(y), initial=0))
            if largest > 1e37 or 0 < largest < 1e-30:
                raise ValueError(f"{name} is out of float32's range: {X64_REMEDY}")
            y = y if np.issubdtype(y.dtype, np.inexact) else y.astype(np.float32)
    return y


def as_chunk(y: Any, leading: tuple[int, ...], real: bool) -> Any:
    """`y` as the next samples of a stream that began with these leading axes."""
    y = as_samples(y, "the chunk", ("samples",))
    if y.shape[:-1] != leading:
        raise ValueError(
            f"the chunk's leading axes must be {leading} as before, not {y.shape[:-1]}"
        )
    if jnp.iscomplexobj(y) == real:
        raise TypeError(
            f"the stream began with {'real' if real else 'complex'} samples, not {y.dtype}"
        )
    return y


def as_weights(weights: Any, shape: tuple[int, ...], method: Any) -> Any:
    """A weight for each sample, or None."""
    if weights is None:
        return None
    if not method.takes_weights:
        raise ValueError(
            f"{type(method).__name__} takes no weights; "
            "the default method, Polished and PhaseSmoother do"
        )
    weights = as_samples(weights, "weights", ())
    if jnp.iscomplexobj(weights):
        raise TypeError("weights must be real")
    require_range("weights", weights, 0)
    require_broadcast("weights", weights, shape)
    return weights


def as_parameters(tree: PyTree) -> PyTree:
    """Python floats as arrays, so that new values need no new compilation."""
    return jax.tree.map(lambda leaf: parameter(leaf) if isinstance(leaf, float) else leaf, tree)


def require_broadcast(name: str, tree: PyTree, shape: tuple[int, ...]) -> None:
    """Raise unless every leaf broadcasts to `shape`."""
    for given in map(np.shape, jax.tree.leaves(tree)):
        if len(given) > len(shape) or any(
            g not in (1, s) for g, s in zip(given[::-1], shape[::-1])
        ):
            raise ValueError(f"{name} has shape {given}, which does not broadcast to {shape}")


def flatten(tree: PyTree, batch: tuple[int, ...], record: tuple[int, ...] = ()) -> PyTree:
    """Broadcast every leaf to (*batch, *record), and merge the batch axes into one."""
    size = math.prod(batch)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, batch + record).reshape(size, *record), tree)


def scale_of(y: Array) -> Array:
    """A power of two near the largest value of a finite record, so dividing by it is exact."""
    size = jnp.maximum(jnp.abs(y.real), jnp.abs(y.imag))
    largest = jax.lax.stop_gradient(jnp.max(size))
    bits = jax.lax.bitcast_convert_type(largest, f"int{8 * largest.dtype.itemsize}")
    power = jax.lax.bitcast_convert_type(bits & -(1 << jnp.finfo(largest.dtype).nmant), size.dtype)
    return jnp.where(power > 0, power, 1)


def shrink(y: Array, scale: Array) -> Array:
    """y / scale for a real scale, with no complex division to overflow."""
    return jax.lax.complex(y.real / scale, y.imag / scale) if jnp.iscomplexobj(y) else y / scale


def scaled_chunk(y: Array, scale: Array) -> tuple[Array, Array]:
    """A batch of a stream's later samples in the units of its first, and their weights."""
    present = jnp.isfinite(y)
    scale = scale.reshape(-1, *[1] * (y.ndim - 1))
    return shrink(widen(jnp.where(present, y, 0)), scale), present.astype(float)


def prepare(
    y: Array, noise: AbstractNoise, amplitude: Array | None, weights: Array | None, least: int
) -> Records:
    """Make one record safe. It needs `least` usable samples."""
    y, noise, amplitude = jax.tree.map(widen, (y, noise, amplitude))
    weights = jnp.ones(y.shape) if weights is None else widen(weights)
    present = ~jnp.isnan(y) & (weights != 0)
    broken = jnp.any(present & (jnp.isinf(y) | ~(weights > 0) | jnp.isinf(weights)))
    for setting in jax.tree.leaves((noise, amplitude)):
        broken |= ~jnp.isfinite(setting)
    for level in jax.tree.leaves((noise.power if noise.known else None, amplitude)):
        broken |= level <= 0
    fault = first_fault(
        (broken, Status.NOT_FINITE),
        (total((present & (y != 0)).astype(jnp.float32).ravel()) < least, Status.NO_DATA),
    )
    usable = fault == Status.OK
    stand_in = carrier(0.2 * jnp.arange(y.shape[-1], dtype=float), not jnp.iscomplexobj(y))
    y = jnp.where(usable, jnp.where(present, y, 0), stand_in)
    weights = jnp.where(usable, jnp.where(present, weights, 0), 1)
    given = (noise, amplitude)
    noise, amplitude = choose(usable, given, jax.tree.map(lambda x: jnp.full_like(x, 0.5), given))
    scale = scale_of(y)
    y, weights, noise = stored(shrink(y, scale)), stored(weights), noise.rescaled(1 / scale)
    wild = ~_tame(y, weights, noise) if isinstance(noise, ImpulsiveNoise) else None
    if wild is not None:
        y, weights = jnp.where(wild, 0, y), jnp.where(wild, 0, weights)
    return Records(
        y, weights, noise, None if amplitude is None else amplitude / scale, scale, fault, wild
    )


def _tame(y: Array, weights: Array, noise: ImpulsiveNoise) -> Array:
    """False for samples too large even for an impulse. A Gaussian tail would let one of them
    drag the fit anywhere, so they count as missing."""
    power = jax.lax.stop_gradient(abs2(y))
    usual = quantile(power, weights > 0, 0.95)[..., None]
    if noise.known:
        loudest = jnp.maximum(noise.impulse_variance, noise.variance)
        return magnitude(y) <= 3 * jnp.sqrt(usual) + 10 * jnp.sqrt(loudest)
    return power <= 1e4 * usual


def blank(tree: Any, unusable: Array) -> Any:
    """NaN, or False, in place of one record's values if it is `unusable`."""
    return jax.tree.map(
        lambda x: jnp.where(unusable, jnp.nan if eqx.is_inexact_array(x) else False, x), tree
    )
