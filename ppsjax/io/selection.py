"""The range and the channels of a file that the user asked for, ready to be read in parts."""

import contextlib
import errno
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, Unpack

import numpy as np

from .formats import open_source
from .quantities import SECONDS, parse_hertz, parse_position
from .recording import Hints, ReadError, Source, complex_from

Position = int | str | None
_FINEST = 1e12  # Hz. Uneven times are compared to one tick of this rate.
_PLAIN_CAUSES = (errno.ENOENT, errno.EACCES, errno.ENOTDIR, errno.EISDIR)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong into one line that begins with the file's name."""
    try:
        yield
    except ReadError as error:
        raise ReadError(f"{path}: {error}") from None
    except MemoryError:
        raise ReadError(
            f"{path}: there is not enough memory to unpack it: save it as .npy or HDF5, "
            "which are read in parts"
        ) from None
    except Exception as error:  # Each library reports a damaged file with its own exceptions.
        if isinstance(error, OSError) and error.errno in _PLAIN_CAUSES:
            raise ReadError(f"{path}: {error.strerror}") from error
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ReadError(f"{path}: it is damaged or truncated ({cause})") from error


@dataclass(frozen=True)
class Selection:
    """Samples `first` to `last` of an opened file."""

    path: Path
    source: Source
    sample_rate: float | None
    first: int
    last: int
    pick: Callable[[np.ndarray], np.ndarray]  # From all the channels to those wanted.
    channel: int | None  # The one that is picked, if one is.
    is_complex: bool  # What is picked is complex, as stored or as a pair of I and Q.

    def load(self, start: int, stop: int) -> np.ndarray:
        """Samples [start, stop) of the file, as float64 or complex128."""
        with naming(self.path):
            samples = self.source.load(start, stop)
            if samples.shape[-1] != stop - start:
                raise ReadError(f"it is truncated at sample {start + samples.shape[-1]}")
            samples = self.pick(samples)
            return np.array(samples, complex if np.iscomplexobj(samples) else float)

    def stretches(self) -> list[tuple[int, int]]:
        """The range, split wherever the recording is not continuous."""
        inside = {at for at, _ in self.source.breaks if self.first < at < self.last}
        edges = [self.first, *sorted(inside), self.last]
        return list(zip(edges, edges[1:]))


class Reading(TypedDict, total=False):
    """The options of `read`."""

    start: Position
    stop: Position
    rate: float | str | None
    format: str | None
    variable: str | None
    channel: int | str | None
    iq: bool
    time_axis: int | None
    decimal: str | None


def select(
    path: str | os.PathLike[str], uneven: bool = False, **reading: Unpack[Reading]
) -> Selection:
    """Open a file and check the choices. No sample is read yet."""
    if unknown := reading.keys() - Reading.__annotations__.keys():
        raise TypeError(f"{', '.join(sorted(unknown))} is not an option of read")
    start, stop, rate = reading.get("start"), reading.get("stop"), reading.get("rate")
    time_axis, decimal = reading.get("time_axis"), reading.get("decimal")
    path = Path(path)
    with naming(path):
        if time_axis not in (None, 0, 1) or decimal not in (None, ".", ","):
            raise ReadError('--time-axis takes 0 or 1, and --decimal takes "." or ","')
        format = (reading.get("format") or "").lower().lstrip(".") or None
        hints = Hints(format, reading.get("variable"), time_axis, decimal, rate is not None, uneven)
        source = open_source(path, hints)
        sample_rate = _sample_rate(path, source.sample_rate, rate)
        first = 0 if start is None else _position(start, source, sample_rate, "--start")
        last = source.length if stop is None else _position(stop, source, sample_rate, "--stop")
        if source.cut and (stop is None or last > source.length):
            last = _at_the_cut(path, source, last)
        if not first < last <= source.length:
            raise ReadError(
                f"--start and --stop give samples {first} to {last}, "
                f"but need start < stop ≤ {source.length}"
            )
        pick = _picker(source, reading.get("channel"), reading.get("iq", False))
        picked = pick(np.zeros((source.channels, 0), complex if source.complex else float))
        is_complex = np.iscomplexobj(picked)
        is_one = picked.ndim == 1 and is_complex == source.complex
        channel = int(reading.get("channel") or 0) if is_one else None
        return Selection(path, source, sample_rate, first, last, pick, channel, is_complex)


def _position(given: int | str, source: Source, sample_rate: float | None, flag: str) -> int:
    if source.times is None or not str(given).rstrip().lower().endswith(tuple(SECONDS)):
        return parse_position(given, sample_rate, flag)
    return int(np.searchsorted(source.times, parse_position(given, _FINEST, flag) / _FINEST))


def _at_the_cut(path: Path, source: Source, last: int) -> int:
    """Where a range ends that runs into the cut of a truncated file."""
    assert source.cut is not None
    problem = f"it is truncated after {source.length:,} samples ({source.cut.reason})"
    if source.cut.fatal:
        raise ReadError(f"{problem}: give --stop {source.length} to read those")
    warnings.warn(f"{path}: {problem}; the intact ones are used", stacklevel=4)
    return source.length if last <= source.cut.promised else last


def _sample_rate(path: Path, stored: float | None, given: float | str | None) -> float | None:
    if given is None:
        if stored is not None and not (math.isfinite(stored) and stored > 0):
            raise ReadError(f"its sample rate is {stored}: give the true one with --rate")
        return stored and float(stored)
    rate = parse_hertz(given)
    if stored is not None and not math.isclose(rate, stored, rel_tol=1e-6):
        warnings.warn(
            f"{path}: using the rate {rate:.10g} Hz, though the file says {stored:.10g} Hz",
            stacklevel=4,
        )
    return rate


def _picker(
    source: Source, channel: int | str | None, iq: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """What to do with the channels, decided before any is read."""
    count = source.channels
    real_pair = count == 2 and not source.complex
    if iq and channel is not None:
        raise ReadError("give --iq or --channel, not both")
    if iq and not real_pair and not (source.complex and count == 1):
        raise ReadError(f"--iq needs two real channels, but it has {count}")
    if real_pair and (iq or (channel is None and source.iq_columns)):
        i, q = source.iq_columns or (0, 1)
        return lambda channels: complex_from(channels[i], channels[q])
    if channel == "all":
        return lambda channels: channels
    if channel is None and count > 1:
        pair = "--iq if they are I and Q, or " if real_pair else ""
        raise ReadError(
            f"it has {count} channels: give {pair}--channel with one of 0 to {count - 1}"
        )
    number = str(channel or 0)
    if not number.isdecimal() or int(number) >= count:
        raise ReadError(f"--channel must be from 0 to {count - 1}, not {channel}")
    return lambda channels: channels[int(number)]
