"""Headerless samples, named as in SigMF: cf32_le, ri16_be, cu8 and so on."""

import re
from pathlib import Path

import numpy as np

from .recording import Hints, ReadError, Source

# The usual extensions: GNU Radio's float pairs, UHD's int16, HackRF's int8 and rtl_sdr's bytes.
ALIASES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "complex", "complex64", "32fc"), "cf32_le"),
    **dict.fromkeys(("cf64", "fc64", "complex128"), "cf64_le"),
    **dict.fromkeys(("cs32", "sc32", "ci32"), "ci32_le"),
    **dict.fromkeys(("cs16", "sc16", "ci16", "c16", "iq16"), "ci16_le"),
    **dict.fromkeys(("cs8", "sc8", "ci8", "c8", "complex16s"), "ci8"),
    **dict.fromkeys(("cu8", "uc8", "complex16u"), "cu8"),
    "cu16": "cu16_le",
    "f32": "rf32_le",
    "f64": "rf64_le",
    "s16": "ri16_le",
}
_DATATYPE = re.compile(r"([cr])(f32|f64|i32|i16|i8|u32|u16|u8)(_le|_be)?")


def is_datatype(name: str) -> bool:
    """Whether `name` names a raw format."""
    return bool(_DATATYPE.fullmatch(ALIASES.get(name, name)))


def open_samples(
    path: Path, datatype: str, channels: int = 1, offset: int = 0, size: int | None = None
) -> Source:
    """Interleaved samples in `size` bytes from `offset`. Integers are scaled to ±1, and unsigned
    ones centred."""
    match = _DATATYPE.fullmatch(ALIASES.get(datatype, datatype))
    if not match:
        raise ReadError(f"its datatype {datatype!r} is unknown")
    kind, bits = match[2][0], int(match[2][1:])
    dtype = np.dtype(f"{'>' if match[3] == '_be' else '<'}{kind}{bits // 8}")
    values = channels * (2 if match[1] == "c" else 1)
    size = path.stat().st_size - offset if size is None else size
    length, spare = divmod(size, values * dtype.itemsize)
    if spare:
        raise ReadError(
            f"it is truncated, or is not {datatype}: {size} bytes are not a whole number of "
            f"{values * dtype.itemsize}-byte samples"
        )

    def load(start: int, stop: int) -> np.ndarray:
        at = offset + start * values * dtype.itemsize
        data = np.fromfile(path, dtype, (stop - start) * values, offset=at).astype(np.float64)
        if kind != "f":
            data = (data - ((2.0**bits - 1) / 2 if kind == "u" else 0)) / 2.0 ** (bits - 1)
        return (data.view(np.complex128) if match[1] == "c" else data).reshape(-1, channels).T

    return Source(length, channels, load, complex=match[1] == "c")


def open_raw(path: Path, hints: Hints) -> Source:
    """A raw capture, by `--format` or its extension."""
    return open_samples(path, hints.format or path.suffix[1:].lower())
