"""An array in a file as channels of samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..recording import Cut, Hints, ReadError, Source, complex_from, type_name

Index = tuple[slice, ...]
_COMPOUNDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


class Stored(Protocol):
    """An array that may still be on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Index, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Deferred:
    """An array of which only the header has been read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.read(index)


def size_of(array: Stored) -> int:
    """How many values it holds."""
    return math.prod(array.shape)


def _parts(dtype: np.dtype) -> tuple[str, str] | None:
    """The names of the real and imaginary fields of a compound type."""
    lower = {name.lower(): name for name in dtype.names or ()}
    pairs = ((lower[re], lower[im]) for re, im in _COMPOUNDS if {re, im} == set(lower))
    return next(pairs, None)


def is_numeric(dtype: np.dtype) -> bool:
    """Whether this is a number, or a (real, imaginary) compound."""
    return dtype.kind in "iufc" or _parts(dtype) is not None


def is_complex(dtype: np.dtype) -> bool:
    """Whether a numeric type has two parts."""
    return dtype.kind in "cV"


def values_of(array: Stored, index: Index) -> np.ndarray:
    """A part of the array, with a compound type as complex numbers."""
    values = np.asarray(array[index])
    parts = _parts(values.dtype)
    return complex_from(values[parts[0]], values[parts[1]]) if parts else values


@dataclass(frozen=True)
class Chosen:
    """The array that holds the signal."""

    array: Stored
    sample_rate: float | None = None
    transposed: bool = False  # MATLAB reverses the axes of what it writes as HDF5.
    promised: int | None = None  # The length in the header, if the file is cut short.
    is_picture: bool = False  # Its values are colours.


def as_source(chosen: Chosen, hints: Hints) -> Source:
    """Channels from an array with one or two axes. Time is the longer unless the user says."""
    shape = chosen.array.shape
    if not is_numeric(chosen.array.dtype):
        raise ReadError(f"it holds {chosen.array.dtype}, not numbers")
    axes = [axis for axis, size in enumerate(shape) if size != 1] or list(range(len(shape)))[:1]
    if not 1 <= len(axes) <= 2:
        raise ReadError(f"it has shape {shape}, not (samples,) or (channels, samples)")
    time = max(axes, key=lambda axis: shape[axis])
    if len(axes) == 2 and hints.time_axis is not None:
        time = axes[hints.time_axis ^ chosen.transposed]
    elif len(axes) == 2 and shape[axes[0]] == shape[axes[1]]:
        raise ReadError(f"its shape {shape} is square: say which axis is time with --time-axis")

    channels = size_of(chosen.array) // max(shape[time], 1)

    def load(start: int, stop: int) -> np.ndarray:
        index = [slice(None)] * len(shape)
        index[time] = slice(start, stop)
        part = values_of(chosen.array, tuple(index))
        return np.moveaxis(part, time, -1).reshape(channels, -1)

    cut = None
    if chosen.promised:
        cut = Cut(chosen.promised, f"its header promises {chosen.promised:,}", fatal=True)
    two_parts = is_complex(chosen.array.dtype)
    stored = type_name(chosen.array.dtype)
    return Source(
        shape[time], channels, load, chosen.sample_rate, two_parts, cut=cut, stored_type=stored
    )
