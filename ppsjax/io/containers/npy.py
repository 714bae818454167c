"""NumPy's files. Headers are read first, and then only the part that is asked for."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ..recording import Hints, ReadError
from .choice import choose
from .matrix import Chosen, Deferred, Index, Stored


class Header(NamedTuple):
    """What precedes the values."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    size: int  # Its own bytes.


def _header(file: IO[bytes]) -> Header:
    version = np.lib.format.read_magic(file)
    reader = np.lib.format.read_array_header_1_0
    if version != (1, 0):
        reader = np.lib.format.read_array_header_2_0
    return Header(*reader(file), file.tell())


def open_npy(path: Path, hints: Hints) -> Chosen:
    """One array, mapped and not loaded."""
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ReadError(
                "it is not a .npy file; if it is raw samples, name their type with --format"
            )
        file.seek(0)
        header = _header(file)
    if header.dtype.hasobject:
        raise ReadError("it holds pickled objects, which are never loaded: save a numeric array")
    held = (path.stat().st_size - header.size) // max(header.dtype.itemsize, 1)
    if held >= math.prod(header.shape):
        return Chosen(np.load(path, mmap_mode="r", allow_pickle=False))
    if len(header.shape) > 1 or not held:
        raise ReadError("it is truncated: it is shorter than its header says")
    return Chosen(np.memmap(path, header.dtype, "r", header.size, held), promised=header.shape[0])


def _part(
    file: IO[bytes], header: Header, offset: int, shape: tuple[int, ...], index: Index
) -> np.ndarray:
    """The values at `index` of the C-ordered block that begins `offset` values in."""
    stride = math.prod(shape[1:])

    def one_row(row: int) -> np.ndarray:
        return _part(file, header, offset + row * stride, shape[1:], index[1:])

    if index and isinstance(index[0], int):
        return one_row(index[0])
    rows = range(shape[0] if shape else 1)
    rows = rows[index[0]] if index and isinstance(index[0], slice) else rows
    if any(isinstance(inner, slice) and inner != slice(None) for inner in index[1:]):
        return np.stack([one_row(row) for row in rows])
    file.seek(header.size + (offset + rows.start * stride) * header.dtype.itemsize)
    values = np.frombuffer(file.read(len(rows) * stride * header.dtype.itemsize), header.dtype)
    return values.reshape(len(rows), *shape[1:])[(slice(None) if shape else 0, *index[1:])]


def _member(path: Path, name: str, header: Header) -> Stored:
    """A packed array. A slice of it unpacks one row at a time, and keeps only what it needs."""
    step = -1 if header.fortran_order else 1

    @functools.cache
    def opened() -> IO[bytes]:
        """From Python 3.12, members that share an open archive can seek to the wrong place."""
        return zipfile.ZipFile(path).open(name)  # It closes when the source is dropped.

    def read(index: Index) -> np.ndarray:
        values = np.asarray(_part(opened(), header, 0, header.shape[::step], index[::step]))
        return values.T if header.fortran_order else values

    return Deferred(header.shape, header.dtype, read)


def open_npz(path: Path, hints: Hints) -> Chosen:
    """The only signal-like array, with a stored rate."""
    if not zipfile.is_zipfile(path):
        raise ReadError("it is truncated, or is not a .npz file")
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        members = {name[:-4]: _member(path, name, _header(archive.open(name))) for name in names}
    return choose(members, hints)
