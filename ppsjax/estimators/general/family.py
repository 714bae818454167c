"""The signals that a search may return: a model, the ranges of its unknowns, and sample times."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...models.checks import Parameter, not_among, parameter
from ...models.numerics import channels
from ...models.signal import AbstractSignal
from ...runtime.tracing import is_traced, widen
from ..arguments import as_parameters

Ranges = Mapping[str, tuple[Any, Any]]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # Of the unknown fields, with their names.
Point = Float[Array, " unknowns"]  # Each unknown as a share of its range, from 0 to 1.

UNLIKELY = -8.0  # The log prior odds of an answer that only repeats a more usual one.


class Family(eqx.Module):
    """The unknowns lie in one vector, in the order of `shapes`."""

    model: AbstractSignal
    low: Parameter
    high: Parameter
    times: Parameter
    shapes: Shapes = eqx.field(static=True)
    is_real: bool = eqx.field(static=True)  # Of the model's waveform.
    # Entries that points leave out, because the gain does their work.
    held: tuple[int, ...] = eqx.field(default=(), static=True)

    @property
    def unknowns(self) -> int:
        return len(self.low) - len(self.held)

    def whole(self, point: Point) -> Array:
        """With the held entries, away from the middle of a range, where a scale may be zero."""
        for place in sorted(self.held):
            point = jnp.insert(point, place, 0.75)
        return point

    def values(self, whole: Any) -> Any:
        return self.low + whole * (self.high - self.low)

    def signal(self, point: Point) -> AbstractSignal:
        return self.model.with_values(by_name(self.values(self.whole(point)), self.shapes))

    def point_of(self, signal: AbstractSignal) -> Any:
        """Where a signal lies. Its unknowns may have leading axes."""
        vector = vector_of(signal, self.shapes)
        whole = (vector - self.low) / (self.high - self.low)
        return whole[..., np.delete(np.arange(len(self.low)), self.held)]

    def wave(self, point: Point) -> Complex[Array, " samples"]:
        """The waveform, as complex numbers even if it is real."""
        wave = self.signal(point)(widen(self.times))
        return wave if jnp.iscomplexobj(wave) else jax.lax.complex(wave, jnp.zeros_like(wave))

    def wave_and_slopes(self, point: Point) -> Complex[Array, "1+unknowns samples"]:
        """The waveform, and below it its derivative in each unknown."""
        wave, slope = jax.linearize(lambda point: channels(self.wave(point)), point)
        slopes = jax.vmap(slope)(jnp.eye(self.unknowns))
        return jax.lax.complex(*map(jnp.vstack, zip(wave, slopes)))

    def at(self, samples: Any) -> Self:
        """The same signals at some of the times."""
        return dataclasses.replace(self, times=self.times[samples])

    def log_prior(self, point: Point, gain: Array, real: bool) -> ArrayLike:
        """For a `real` record or a complex one. A real model with a free phase gives each record
        twice, with gains of both signs."""
        return UNLIKELY * (gain.real < 0) if real and self.is_real else 0.0


def labels_of(shapes: Shapes) -> list[str]:
    """A name for each entry of the vector of unknowns."""
    return [
        name + (str(k) if shape else "") for name, shape in shapes for k in range(math.prod(shape))
    ]


def by_name(vector: Any, shapes: Shapes) -> dict[str, Any]:
    """A vector's entries as a model's fields. Leading axes are kept."""
    fields, first = {}, 0
    for name, shape in shapes:
        entries = vector[..., first : first + math.prod(shape)]
        fields[name] = entries.reshape((*vector.shape[:-1], *shape))
        first += math.prod(shape)
    return fields


def vector_of(signal: AbstractSignal, shapes: Shapes) -> Any:
    """The inverse of `by_name`. Values on the host stay there."""
    parts = []
    for name, shape in shapes:
        value = parameter(_field_of(signal, name))
        parts.append(value.reshape((*value.shape[: value.ndim - len(shape)], -1)))
    library = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return library.concatenate([library.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], -1)


def _field_of(model: AbstractSignal, name: str) -> Any:
    """Those of a sum of signals are named as in "0.amplitude"."""
    return getattr(model, name) if hasattr(model, name) else model.unknown_values()[name]


def as_family(model: AbstractSignal, ranges: Ranges, times: Parameter) -> Family:
    """Raises unless the ranges name fields that can be fitted, and the model gives one channel."""
    if not isinstance(model, AbstractSignal):
        remedy = f": write {model.__name__}()" if isinstance(model, type) else f", not {model!r}"
        raise TypeError(f"model must be an instance of an AbstractSignal{remedy}")
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError(
            f'ranges must name the unknowns, as in {{"rate": (0.1, 0.2)}}, not {ranges!r}'
        )
    edges = {name: _edges(model, name, given) for name, given in ranges.items()}
    low, high = np.hstack([pair.reshape(2, -1) for pair in edges.values()])
    shapes = tuple((name, pair.shape[1:]) for name, pair in edges.items())
    model = as_parameters(model.with_values({name: pair[0] for name, pair in edges.items()}))

    wave = eqx.filter_eval_shape(lambda model, times: model(times), model, times)
    if getattr(wave, "shape", None) != times.shape:
        raise ValueError(
            f"the model must give one sample for each time, {times.shape}, not "
            f"{getattr(wave, 'shape', wave)}; for known fields that differ between records, "
            "use jax.vmap"
        )
    return Family(model, low, high, times, shapes, not jnp.iscomplexobj(wave))


def _edges(model: AbstractSignal, name: str, given: Any) -> np.ndarray:
    """(low, high), each with the shape of the field."""
    fields = {field.name: field for field in dataclasses.fields(model)}
    valid = [name for name, field in fields.items() if not field.metadata.get("static")]
    if name not in valid and name not in (valid := [*valid, *model.unknown_values()]):
        raise ValueError(f"ranges: {not_among(name, dict.fromkeys(valid))}")
    if name in fields and fields[name].type in (int, bool, str, "int", "bool", "str"):
        raise TypeError(f"ranges: {name!r} is not declared as a float, so it cannot be fitted")
    return as_range(f"the range of {name!r}", given, np.shape(_field_of(model, name)))


def as_range(what: str, given: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
    """A pair of finite edges, the lower first."""
    if is_traced(given):
        raise TypeError(f"{what} sizes the search, so it must not be traced")
    try:
        low, high = (np.broadcast_to(parameter(edge), shape) for edge in given)
    except (TypeError, ValueError):
        each = f", each of shape {shape}" if shape else ""
        raise ValueError(f"{what} must be (low, high){each}, not {given!r}") from None
    if not np.all(np.isfinite([low, high])):
        raise ValueError(f"{what} must be finite, not {given!r}")
    if not np.all(low < high):
        raise ValueError(f"{what} is empty: low must be below high, not {given!r}")
    return np.stack([low, high])


def spread_points(numbers: Array, count: ArrayLike, dimensions: int) -> Float[Array, "... dims"]:
    """Some of `count` points that fill the unit box evenly. The first coordinate takes equal steps,
    and the others follow Roberts's generalisation of the golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / max(dimensions, 2))
    steps = (2**32 / ratio ** np.arange(1, dimensions)).astype(np.uint32)
    others = (numbers[..., None].astype(jnp.uint32) * steps + np.uint32(2**31)) / 2.0**32
    first = (numbers[..., None] + 0.5) / count
    return jnp.concatenate([first, others], axis=-1)[..., :dimensions].astype(float)
