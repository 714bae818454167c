"""Headerless samples, named as in SigMF: cf32_le, ri16_be, cu8 and so on."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..recording import Cut, Hints, ReadError, Source, type_name

# The usual extensions: GNU Radio's float pairs, UHD's int16, HackRF's int8 and rtl_sdr's bytes.
ALIASES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "complex", "complex64", "32fc"), "cf32_le"),
    **dict.fromkeys(("cf64", "fc64", "complex128"), "cf64_le"),
    **dict.fromkeys(("cs32", "sc32", "ci32"), "ci32_le"),
    **dict.fromkeys(("cs16", "sc16", "ci16", "c16", "iq16", "sc16q11"), "ci16_le"),
    **dict.fromkeys(("cs8", "sc8", "ci8", "c8", "complex16s", "sc8q7"), "ci8"),
    **dict.fromkeys(("cu8", "uc8", "complex16u"), "cu8"),
    "cu16": "cu16_le",
    "f32": "rf32_le",
    "f64": "rf64_le",
    "s16": "ri16_le",
}
GQRX_NAME = re.compile(r"gqrx_\d{8}_\d{6}_(?P<carrier>\d+)_(?P<rate>\d+)_fc\b")
_DATATYPE = re.compile(r"[cr](f32|f64|i32|i16|i8|u32|u16|u8)(_le|_be)?")
_FULL_SCALE = {"sc16q11": 2048.0}  # The bladeRF keeps 12 bits in each 16.


class Bytes(NamedTuple):
    """A stretch of a file or of an archive's member."""

    size: int
    read: Callable[[int, int], bytes]  # From an offset and a count.

    def inner(self, before: int, after: int) -> "Bytes":
        """The same without a header and a trailer."""
        return Bytes(self.size - before - after, lambda at, count: self.read(before + at, count))


def bytes_of(path: Path) -> Bytes:
    """A whole file."""

    def read(offset: int, count: int) -> bytes:
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(count)

    return Bytes(path.stat().st_size, read)


def is_datatype(name: str) -> bool:
    """Whether `name` names a raw format."""
    return bool(_DATATYPE.fullmatch(ALIASES.get(name, name)))


def open_samples(data: Bytes, datatype: str, channels: int = 1) -> Source:
    """Interleaved samples. Integers are scaled to ±1, and unsigned ones centred."""
    from sigmf.sigmffile import dtype_info

    if not is_datatype(datatype):
        raise ReadError(f"its datatype {datatype!r} is unknown")
    info = dtype_info(ALIASES.get(datatype, datatype))
    dtype = info["component_dtype"]
    is_complex = info["is_complex"]
    frame_bytes = channels * info["sample_size"]
    half_range = 2.0 ** (8 * dtype.itemsize - 1)
    centre = half_range - 0.5 if info["is_unsigned"] else 0
    full_scale = _FULL_SCALE.get(datatype, half_range)

    def load(start: int, stop: int) -> np.ndarray:
        stored = data.read(start * frame_bytes, (stop - start) * frame_bytes)
        with np.errstate(invalid="ignore"):  # Any kind of NaN is a missing sample.
            values = np.frombuffer(stored, dtype).astype(np.float64)
        if info["is_fixedpoint"]:
            values = (values - centre) / full_scale
        return (values.view(np.complex128) if is_complex else values).reshape(-1, channels).T

    length, spare = divmod(data.size, frame_bytes)
    cut = Cut(length + 1, f"it ends in mid-sample, or is not {datatype}") if spare else None
    return Source(length, channels, load, complex=is_complex, cut=cut, stored_type=type_name(dtype))


def open_raw(path: Path, hints: Hints) -> Source:
    """A raw capture, by `--format`, its extension, or the name that gqrx gave it."""
    datatype = hints.format or path.suffix[1:].lower()
    named = GQRX_NAME.search(path.name)
    if not named:
        return open_samples(bytes_of(path), datatype)
    source = open_samples(bytes_of(path), datatype if is_datatype(datatype) else "cf32")
    carrier = float(named["carrier"])
    return dataclasses.replace(source, sample_rate=float(named["rate"]), carrier=lambda _: carrier)
