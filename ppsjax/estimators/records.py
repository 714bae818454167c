"""Users' arrays, checked and made safe: one flat batch, of unit scale, with no NaN in it."""

import dataclasses
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..models.checks import Parameter
from ..models.noise import AbstractNoise, GaussianNoise, ImpulsiveNoise
from ..models.numerics import abs2, carrier, magnitude, quantile, stored
from ..models.sums import total
from ..runtime.batching import choose
from ..runtime.tracing import widen
from .status import Status, either, first_fault
from .summary import Summarised

Tree = TypeVar("Tree")
Result = TypeVar("Result", bound=Summarised)

_LIMITER_KNEE = 6.0  # Times the median power. Gaussian noise passes it in one sample of 64.
_WILD_DEVIATIONS = 10.0  # Of a known impulse.
_WILD_POWER = 1e4  # Times the 95th percentile, if the impulses' size is not known.


class Inputs(NamedTuple):
    """What the user gave for each record."""

    samples: Parameter
    noise: AbstractNoise
    amplitude: Parameter | None
    weights: Parameter | None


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
        return 1 / (1 + (abs2(self.samples) / (_LIMITER_KNEE * median + 1e-30)) ** 3)

    def extent(self) -> tuple[Array, Array]:
        """The indices of the first and the last sample that are present."""
        n, present = jnp.arange(self.length, dtype=float), self.weights > 0
        return jnp.where(present, n, n[-1]).min(-1), jnp.where(present, n, 0).max(-1)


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
    y: Parameter,
    noise: AbstractNoise,
    amplitude: Parameter | None,
    weights: Parameter | None,
    least: int,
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
    harmless = jax.tree.map(lambda x: jnp.full_like(x, 0.5), given)
    noise, amplitude = choose(usable, given, harmless)
    scale = scale_of(y)
    y = stored(shrink(y, scale))
    weights = stored(weights)
    noise = noise.rescaled(1 / scale)
    wild = ~_tame(y, weights, noise) if isinstance(noise, ImpulsiveNoise) else None
    if wild is not None:
        y, weights = jnp.where(wild, 0, y), jnp.where(wild, 0, weights)
    amplitude = None if amplitude is None else amplitude / scale
    return Records(y, weights, noise, amplitude, scale, fault, wild)


def _tame(y: Array, weights: Array, noise: ImpulsiveNoise) -> Array:
    """False for samples too large even for an impulse. A Gaussian tail would let one of them
    drag the fit anywhere, so they count as missing."""
    power = jax.lax.stop_gradient(abs2(y))
    usual = quantile(power, weights > 0, 0.95)[..., None]
    if noise.known:
        loudest = jnp.maximum(noise.impulse_variance, noise.variance)
        return magnitude(y) <= 3 * jnp.sqrt(usual) + _WILD_DEVIATIONS * jnp.sqrt(loudest)
    return power <= _WILD_POWER * usual


def blank(tree: Tree, unusable: Array) -> Tree:
    """NaN, or False, in place of one record's values if it is `unusable`."""

    def blanked(leaf: Array) -> Array:
        return jnp.where(unusable, jnp.nan if eqx.is_inexact_array(leaf) else False, leaf)

    return jax.tree.map(blanked, tree)


def with_status(result: Result, record: Records, verdict: Array) -> Result:
    """One record's result with its status, and blank if the record could not be used."""
    result = blank(result, record.fault != Status.OK)
    return dataclasses.replace(result, status=Status(either(record.fault, verdict)))
