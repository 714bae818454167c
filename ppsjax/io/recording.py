"""What the readers return, and what they are told."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


class ReadError(ValueError):
    """A file cannot be read, or is ambiguous. The message names the cause and the remedy."""


@dataclass(frozen=True)
class Recording:
    """The result of `read`."""

    samples: np.ndarray
    """Float64 or complex128; (samples,), or (channels, samples). NaN where one is missing."""
    sample_rate: float | None
    """In Hz, if the file or the caller gave it."""
    start: int
    """The index in the file of the first sample."""
    carrier: float | None = None
    """The centre frequency of a SigMF capture, in Hz."""


@dataclass(frozen=True)
class Source:
    """An opened file whose samples have not been read yet."""

    length: int
    channels: int
    load: Callable[[int, int], np.ndarray]  # Samples [start, stop), as (channels, samples).
    sample_rate: float | None = None
    complex: bool = False
    iq_columns: tuple[int, int] | None = None  # Channels that the file itself marks as I and Q.
    carrier: Callable[[int, int], float | None] = lambda start, stop: None


@dataclass(frozen=True)
class Hints:
    """What the user said to settle an ambiguous file."""

    format: str | None = None
    variable: str | None = None
    time_axis: int | None = None
    decimal: str | None = None
    rate_given: bool = False


def from_matrix(
    matrix: Any, hints: Hints, sample_rate: float | None = None, transposed: bool = False
) -> Source:
    """A source for anything sliceable with one or two real axes. Time is the longer one unless the
    user says. `transposed` marks HDF5 data that MATLAB wrote, whose axes are reversed."""
    shape, names = matrix.shape, matrix.dtype.names
    if not is_numeric(matrix.dtype):
        raise ReadError(f"it holds {matrix.dtype}, not numbers")
    axes = [axis for axis, size in enumerate(shape) if size != 1] or list(range(len(shape)))[:1]
    if not 1 <= len(axes) <= 2:
        raise ReadError(f"it has shape {shape}, not (samples,) or (channels, samples)")
    time = max(axes, key=lambda axis: shape[axis])
    if len(axes) == 2 and hints.time_axis is not None:
        time = axes[hints.time_axis ^ transposed]
    elif len(axes) == 2 and shape[axes[0]] == shape[axes[1]]:
        raise ReadError(f"its shape {shape} is square: say which axis is time with --time-axis")

    def load(start: int, stop: int) -> np.ndarray:
        index = [slice(None) if axis in axes else 0 for axis in range(len(shape))]
        index[time] = slice(start, stop)
        part = np.asarray(matrix[tuple(index)])
        if names:
            part = part[_real_field(names)] + 1j * part[_imaginary_field(names)].astype(float)
        return np.atleast_2d(part if time == axes[-1] else part.T)

    channels = int(np.prod(shape)) // max(shape[time], 1)
    return Source(shape[time], channels, load, sample_rate, bool(names) or matrix.dtype.kind == "c")


_PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def _real_field(names: tuple[str, ...]) -> str:
    lower = {name.lower(): name for name in names}
    return next((lower[pair[0]] for pair in _PAIRS if set(pair) == set(lower)), "")


def _imaginary_field(names: tuple[str, ...]) -> str:
    return next(name for name in names if name != _real_field(names))


def is_numeric(dtype: np.dtype) -> bool:
    """Whether this is a number, or a (real, imaginary) compound."""
    return bool(_real_field(dtype.names)) if dtype.names else dtype.kind in "iufc"
