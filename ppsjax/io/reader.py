"""One reader for every format."""

import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from . import audio, containers, raw, sigmf, text
from .quantities import parse_hertz, parse_position
from .recording import Hints, ReadError, Recording, Source

MAX_VALUES = 2**24
_OPENERS: dict[str, Callable[[Path, Hints], Source]] = {
    **dict.fromkeys(("sigmf", "sigmf-meta", "sigmf-data"), sigmf.open_sigmf),
    **dict.fromkeys(("wav", "wave", "rf64", "w64", "flac"), audio.open_audio),
    **dict.fromkeys(("h5", "hdf5", "hdf", "he5"), containers.open_hdf5),
    **dict.fromkeys(("csv", "tsv", "txt", "text", "asc"), text.open_text),
    "npy": containers.open_npy,
    "npz": containers.open_npz,
    "mat": containers.open_mat,
}


def read(
    path: str | os.PathLike[str],
    *,
    start: int | str | None = None,
    stop: int | str | None = None,
    rate: float | str | None = None,
    format: str | None = None,
    variable: str | None = None,
    channel: int | str | None = None,
    iq: bool = False,
    time_axis: int | None = None,
    decimal: str | None = None,
) -> Recording:
    """Read samples and a sample rate from SigMF, raw IQ, WAV, FLAC, NumPy, MATLAB, HDF5 or text.

    - `start`, `stop`: sample indices, or times such as "12.5ms". Only that part is read.
    - `rate`: in Hz, or as "2.4M". It overrides the file's, with a warning.
    - `format`: an extension such as "csv", or a raw type such as "cs16" or "rf32_be".
    - `variable`: the array, dataset or column to take.
    - `channel`: one channel from 0, or "all". `iq`: two real channels are I and Q.
    - `time_axis`: 0 or 1, for a matrix whose time axis is not the longer one.
    - `decimal`: "." or ",", for text that does not show which.

    Each has a flag of the same name on the command line. Raises `ReadError` where the file is
    unreadable or ambiguous.
    """
    path = Path(path)
    try:
        if time_axis not in (None, 0, 1) or decimal not in (None, ".", ","):
            raise ReadError('--time-axis takes 0 or 1, and --decimal takes "." or ","')
        hints = Hints(
            format and format.lower().lstrip("."), variable, time_axis, decimal, rate is not None
        )
        source = _open(path, hints)
        sample_rate = _sample_rate(path, source.sample_rate, rate)
        first, last = _range(source, start, stop, sample_rate)
        pick = _picker(source, channel, iq)
        samples = source.load(first, last)
        if samples.shape[-1] != last - first:
            raise ReadError(f"it is truncated at sample {first + samples.shape[-1]}")
        samples = pick(np.array(samples, complex if source.complex else float))
        return Recording(samples, sample_rate, first, source.carrier(first, last))
    except ReadError as error:
        raise ReadError(f"{path}: {error}") from None
    except OSError as error:
        cause = (
            error.strerror
            if error.errno in (2, 13, 20, 21)
            else f"it is damaged or truncated ({error})"
        )
        raise ReadError(f"{path}: {cause}") from error
    except Exception as error:  # Each library reports a damaged file with its own exceptions.
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ReadError(f"{path}: it is damaged or truncated ({cause})") from error


def _open(path: Path, hints: Hints) -> Source:
    if path.is_dir():
        raise ReadError("it is a folder, not a file")
    if path.stat().st_size == 0:
        raise ReadError("it is empty")
    kind = hints.format or path.suffix[1:].lower()
    opener = _OPENERS.get(kind, raw.open_raw if raw.is_datatype(kind) else None)
    if opener is None:
        problem = (
            f"--format {kind} is unknown" if hints.format else "its name does not say what it holds"
        )
        raise ReadError(
            f"{problem}: give --format, such as cf32 (GNU Radio), cs16 (UHD), cs8 (HackRF), "
            "cu8 (rtl_sdr), f32, wav or csv"
        )
    source = opener(path, hints)
    if source.length <= 0:
        raise ReadError("it is empty: it holds no samples")
    return source


def _sample_rate(path: Path, stored: float | None, given: float | str | None) -> float | None:
    if given is None:
        if stored is not None and not (math.isfinite(stored) and stored > 0):
            raise ReadError(f"its sample rate is {stored}: give the true one with --rate")
        return stored and float(stored)
    rate = parse_hertz(given)
    if stored is not None and not math.isclose(rate, stored, rel_tol=1e-6):
        warnings.warn(
            f"{path}: using the rate {rate:.10g} Hz, though the file says {stored:.10g} Hz",
            stacklevel=3,
        )
    return rate


def _range(
    source: Source, start: int | str | None, stop: int | str | None, rate: float | None
) -> tuple[int, int]:
    first = 0 if start is None else parse_position(start, rate, "--start")
    last = source.length if stop is None else parse_position(stop, rate, "--stop")
    if not first < last <= source.length:
        raise ReadError(
            f"--start and --stop give samples {first} to {last}, "
            f"but need start < stop ≤ {source.length}"
        )
    most = MAX_VALUES // min(source.channels, MAX_VALUES)
    if last - first > most:
        raise ReadError(
            f"{last - first:,} samples are too many to fit; the limit is {most:,}: "
            "choose a part with --start and --stop"
        )
    return first, last


def _picker(
    source: Source, channel: int | str | None, iq: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """What to do with the channels, decided before any is read."""
    count = source.channels
    if iq and channel is not None:
        raise ReadError("give --iq or --channel, not both")
    if iq and not (source.complex and count == 1) and (source.complex or count != 2):
        raise ReadError(f"--iq needs two real channels, but it has {count}")
    if (iq or (channel is None and source.iq_columns)) and count == 2:
        i, q = source.iq_columns or (0, 1)
        return lambda x: (
            np.where(np.isnan(x[i] + x[q]), np.nan, x[i])
            + 1j * np.nan_to_num(x[q], posinf=np.inf, neginf=-np.inf)
        )
    if channel == "all":
        return lambda x: x
    if channel is None and count > 1:
        pair = "--iq if they are I and Q, or " if count == 2 and not source.complex else ""
        raise ReadError(
            f"it has {count} channels: give {pair}--channel with one of 0 to {count - 1}"
        )
    if str(channel or 0) not in map(str, range(count)):
        raise ReadError(f"--channel must be from 0 to {count - 1}, not {channel}")
    return lambda x: x[int(channel or 0)]
