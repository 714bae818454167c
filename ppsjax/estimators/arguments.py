"""Users' arguments, checked on the host, with errors that name the remedy."""

import math
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..models.checks import Parameter, parameter, require_range, require_scalar
from ..runtime.tracing import FLOAT32_IS_WANTED, X64_REMEDY, is_traced, widest_float
from .verdict.detection import FALSE_ALARM


class Weighing(Protocol):
    """A method that says whether it takes weights."""

    takes_weights: ClassVar[bool]


def as_samples(y: Any, name: str, axes: tuple[str, ...]) -> Parameter:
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
                remedy = "leave out float32" if FLOAT32_IS_WANTED.value else X64_REMEDY
                raise ValueError(f"{name} is out of float32's range: scale it, or {remedy}")
            y = y if np.issubdtype(y.dtype, np.inexact) else y.astype(np.float32)
    return y


def as_chunk(y: ArrayLike, leading: tuple[int, ...], real: bool) -> Parameter:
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


def as_weights(
    weights: ArrayLike | None, shape: tuple[int, ...], method: Weighing
) -> Parameter | None:
    """A weight for each sample, or None."""
    if weights is None:
        return None
    if not method.takes_weights:
        raise ValueError(
            f"{type(method).__name__} takes no weights; "
            "the default method, Polished and the smoothers do"
        )
    return as_levels(weights, "weights", shape)


def as_levels(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Parameter:
    """Real numbers, none negative, that broadcast to `shape`."""
    levels = as_samples(values, name, ())
    if jnp.iscomplexobj(levels):
        raise TypeError(f"{name} must be real")
    require_range(name, levels, 0)
    require_broadcast(name, levels, shape)
    return levels


def as_band(band: ArrayLike | tuple[float, float] | None, real: bool) -> Parameter | None:
    """A band as (low, high) in cycles per sample, or None."""
    if band is None:
        return None
    edges = parameter(0.0 if isinstance(band, str) else band)
    if edges.shape != (2,):
        raise ValueError(f"band must be (low, high) in cycles per sample, not {band!r}")
    least = 0.0 if real else -0.5
    if not is_traced(edges) and not least <= edges[0] < edges[1] <= 0.5:
        raise ValueError(
            f"band must have {least:g} ≤ low < high ≤ 0.5 in cycles per sample, not {band!r}; "
            "divide hertz by the sample rate"
        )
    return edges


def as_false_alarm(false_alarm: ArrayLike | None) -> Parameter:
    """The chance that noise alone may pass for a signal."""
    chance = parameter(FALSE_ALARM if false_alarm is None else false_alarm)
    require_scalar("false_alarm", chance)
    if not is_traced(chance) and not 0 < chance < 1:
        raise ValueError(f"false_alarm must be between 0 and 1, such as 1e-6, not {false_alarm}")
    return chance


def as_parameters(tree: PyTree) -> PyTree:
    """Python floats as arrays, so that new values need no new compilation."""
    return jax.tree.map(lambda leaf: parameter(leaf) if isinstance(leaf, float) else leaf, tree)


def require_broadcast(name: str, tree: PyTree, shape: tuple[int, ...]) -> None:
    """Raise unless every leaf broadcasts to `shape`."""
    for given in map(np.shape, jax.tree.leaves(tree)):
        fits = all(size in (1, full) for size, full in zip(given[::-1], shape[::-1]))
        if len(given) > len(shape) or not fits:
            raise ValueError(f"{name} has shape {given}, which does not broadcast to {shape}")


def flatten(tree: PyTree, batch: tuple[int, ...], record: tuple[int, ...] = ()) -> PyTree:
    """Broadcast every leaf to (*batch, *record), and merge the batch axes into one."""
    size = math.prod(batch)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, batch + record).reshape(size, *record), tree)
