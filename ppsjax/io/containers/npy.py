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
    file: IO[bytes], at: int, dtype: np.dtype, shape: tuple[int, ...], index: Index
) -> np.ndarray:
    """The values at `index` of the C-ordered array that begins at byte `at`."""
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    rows = range(shape[0])[index[0] if index else slice(None)]
    if any(inner != slice(None) for inner in index[1:]):
        parts = [_part(file, at + row * row_bytes, dtype, shape[1:], index[1:]) for row in rows]
        return np.stack(parts)
    file.seek(at + rows.start * row_bytes)
    values = np.frombuffer(file.read(len(rows) * row_bytes), dtype)
    return values.reshape(len(rows), *shape[1:])


def _member(path: Path, name: str, header: Header) -> Stored:
    """A packed array, of which a slice keeps only what it needs. `np.load` would hold it all."""
    step = -1 if header.fortran_order else 1
    shape = header.shape[::step] or (1,)

    @functools.cache
    def opened() -> IO[bytes]:
        """From Python 3.12, members that share an open archive can seek to the wrong place."""
        return zipfile.ZipFile(path).open(name)  # It closes when the source is dropped.

    def read(index: Index) -> np.ndarray:
        values = _part(opened(), header.size, header.dtype, shape, index[::step])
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
