"""One reader for every format."""

import os
from pathlib import Path

import numpy as np

from .containers.matrix import is_numeric, size_of, values_of
from .formats import open_container
from .recording import MAX_VALUES, Hints, ReadError, Recording
from .selection import naming, select

_MAX_PIXELS = 2**27  # Room for a stack of eight images of 4,096 × 4,096.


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
    uneven: bool = False,
) -> Recording:
    """Read samples and a sample rate from SigMF, raw IQ, audio, NumPy, MATLAB, HDF5 or text.

    Each option but the last has a flag of the same name on the command line.

    Args:
        path: The file.
        start: The first sample, or a time such as "12.5ms".
        stop: One past the last sample, or a time. Only that part is read.
        rate: In Hz, or as "2.4M". It overrides the file's, with a warning.
        format: An extension such as "csv", or a raw type such as "cs16" or "rf32_be".
        variable: The array, dataset or column to take.
        channel: One channel from 0, or "all".
        iq: Two real channels are the in-phase and quadrature parts of one signal.
        time_axis: 0 or 1, for a matrix whose time axis is not the longer one.
        decimal: "." or ",", for text that does not show which.
        uneven: Keep a text file's times if they are not evenly spaced, in place of refusing them.

    Returns:
        A `Recording`, with NaN where a sample is missing.

    Raises:
        ReadError: The file is unreadable or ambiguous.

    Examples:
        >>> np.savez("capture.npz", iq=np.exp(0.3j * np.arange(5000)), fs=48_000)
        >>> pps.read("capture.npz", start="10ms", stop=2000)
        Recording: 1,520 complex samples from sample 480, at 48000 Hz
    """
    part = select(
        path,
        uneven,
        start=start,
        stop=stop,
        rate=rate,
        format=format,
        variable=variable,
        channel=channel,
        iq=iq,
        time_axis=time_axis,
        decimal=decimal,
    )
    with naming(part.path):
        for at, reason in part.source.breaks:
            if part.first < at < part.last:
                raise ReadError(f"{reason} at sample {at}: keep to one side with --start or --stop")
        most = MAX_VALUES // min(part.source.channels, MAX_VALUES)
        if part.last - part.first > most:
            raise ReadError(
                f"{part.last - part.first:,} samples are too many to fit; the limit is {most:,}: "
                "choose a part with --start and --stop, or use find"
            )
    samples = part.load(part.first, part.last)
    times = part.source.times
    times = None if times is None else times[part.first : part.last] - times[part.first]
    return Recording(samples, part.sample_rate, part.first, part.source.carrier(part.first), times)


def read_image(
    path: Path, variable: str | None = None, format: str | None = None, counts: bool = False
) -> np.ndarray:
    """A whole array of two or more axes, as it was saved. A picture is refused, unless the user has
    said that its planes are `counts`."""
    with naming(path):
        chosen = open_container(path, Hints(format, variable, rate_given=True))
        if chosen is not None:
            if not is_numeric(chosen.array.dtype):
                raise ReadError(f"it holds {chosen.array.dtype}, not numbers")
            has_colours = chosen.array.dtype == np.uint8 and chosen.array.shape[2:] in ((3,), (4,))
            if (chosen.is_picture or has_colours) and not counts:
                raise ReadError(
                    "it is a colour picture: save the values as one band, or give --photons if its "
                    "planes are counts at phase steps"
                )
            if size_of(chosen.array) > _MAX_PIXELS:
                raise ReadError(f"its shape {chosen.array.shape} is too large: cut it into tiles")
            image = np.squeeze(values_of(chosen.array, (slice(None),) * len(chosen.array.shape)))
            return np.array(image.T if chosen.transposed else image)
    return read(path, format=format, channel="all").samples.T  # A table's lines are its rows.
