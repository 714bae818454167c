"""What the readers return, and what they are told."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MAX_VALUES = 2**24  # The longest record that an estimator takes; 268 MB as complex numbers.


class ReadError(ValueError):
    """A file cannot be read, or is ambiguous. The message names the cause and the remedy.

    Examples:
        >>> try:
        ...     pps.read("absent.wav")
        ... except pps.ReadError as error:
        ...     print(error)
        absent.wav: No such file or directory
    """


@dataclass(frozen=True)
class Recording:
    """Samples with their rate: the result of `read`, and an input of `find`.

    Examples:
        >>> pps.Recording(np.zeros(480), sample_rate=48_000.0, start=0)
        Recording: 480 real samples from sample 0, at 48000 Hz
    """

    samples: np.ndarray
    """Float64 or complex128; (samples,), or (channels, samples). NaN where one is missing."""
    sample_rate: float | None
    """In Hz, if the file or the caller gave it."""
    start: int
    """The index in the file of the first sample."""
    carrier: float | None = None
    """The centre frequency of a radio capture, in Hz."""
    times: np.ndarray | None = None
    """In seconds from the first of these samples, if `read` allowed and found uneven ones."""

    def __repr__(self) -> str:
        size = " × ".join(f"{count:,}" for count in np.shape(self.samples))
        kind = "complex" if np.iscomplexobj(self.samples) else "real"
        rate = f"{self.sample_rate:.10g} Hz" if self.sample_rate else "an unknown rate"
        rate = rate if self.times is None else "uneven times"
        return f"Recording: {size} {kind} samples from sample {self.start:,}, at {rate}"


class Cut(NamedTuple):
    """A file that ends before it should."""

    promised: int  # The samples that it was meant to hold.
    reason: str
    fatal: bool = False  # A range that reaches the cut is refused, not shortened.


class Break(NamedTuple):
    """A place that no record may span, such as a retuning."""

    at: int
    reason: str


@dataclass(frozen=True)
class Source:
    """An opened file whose samples have not been read yet."""

    length: int
    channels: int
    load: Callable[[int, int], np.ndarray]  # Samples [start, stop), as (channels, samples).
    sample_rate: float | None = None
    complex: bool = False
    iq_columns: tuple[int, int] | None = None  # Channels that the file itself marks as I and Q.
    carrier: Callable[[int], float | None] = lambda sample: None
    cut: Cut | None = None
    breaks: tuple[Break, ...] = ()
    stored_index: Callable[[int], int] = int  # A sample's number in the file, with gaps unfilled.
    stored_type: str = "f64_le"  # Of one real number, as SigMF names it.
    playback_rate: float | None = None  # The rate at which an audio editor shows it.
    times: np.ndarray | None = None  # Of every sample, in seconds, if they are uneven.


@dataclass(frozen=True)
class Hints:
    """What the user said to settle an ambiguous file."""

    format: str | None = None
    variable: str | None = None
    time_axis: int | None = None
    decimal: str | None = None
    rate_given: bool = False
    uneven: bool = False  # Times need not lie on a grid.


def type_name(dtype: np.dtype) -> str:
    """SigMF's name for one real number of this type, or for the nearest type that holds it."""
    part = dtype[0] if dtype.names else np.zeros(0, dtype).real.dtype
    name = f"{part.kind}{8 * part.itemsize}"
    if part.itemsize == 1:
        return name
    name = name if name in ("f32", "i32", "u32", "i16", "u16") else "f64"
    return name + ("_be" if part.byteorder == ">" else "_le")


def complex_from(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """real + j·imaginary, without the NaN that multiplying an infinity by j would make."""
    joined = np.empty(real.shape, complex)
    joined.real = real
    joined.imag = imaginary
    joined[np.isnan(joined)] = np.nan
    return joined
