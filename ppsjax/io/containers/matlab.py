"""MATLAB's files from v4 to v7.3, and Octave's text format."""

import functools
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np
import scipy.io

from ..recording import Hints, ReadError
from .choice import Variables, choose
from .hdf5 import open_hdf5
from .matrix import Chosen, Deferred, Index, Stored

# The classes of array in a version 5 file that hold numbers, or other arrays.
_NUMERIC = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_NESTED = (1, 2, 3)  # A cell, a struct and an object.
_COMPRESSED = 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEAD_BYTES = 1024  # Room for an array's flags, shape and name.
_OCTAVE_TYPE = re.compile(r"(float |u?int\d+ )?(complex )?(scalar|matrix)")
_RESAVE = "save it from Octave with `save -v7`"
_LARGE = 2**24  # An array of more values is unpacked only once it has been chosen.


def _fields(name: str, value: object) -> Iterator[tuple[str, Stored]]:
    """The arrays in a variable, named `struct.field`, `cell{2}` and `structs(2).field`."""
    if not isinstance(value, np.ndarray):
        return
    items = value.ravel(order="F")
    if value.dtype.names:
        for number, item in enumerate(items, 1):
            owner = name if len(items) == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _fields(f"{owner}.{field}", item[field])
    elif value.dtype.hasobject:
        for number, item in enumerate(items, 1):
            yield from _fields(f"{name}{{{number}}}", item)
    else:
        yield name, np.squeeze(value)


class _Listed(NamedTuple):
    """A variable, from its header alone."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype  # Object for a cell or a struct.


def _elements(head: bytes, order: str) -> Iterator[bytes]:
    """The data of each tagged element. One of up to four bytes is packed into its tag."""
    while len(head) >= 8:
        kind, size = struct.unpack(f"{order}II", head[:8])
        start, size = (4, kind >> 16) if kind >> 16 else (8, size)
        yield head[start : start + size]
        head = head[8 * math.ceil((start + size) / 8) :]


def _listing(file: BinaryIO) -> Iterator[_Listed]:
    """The variables of a version 5 file. SciPy's `whosmat` unpacks up to 130 MB of each."""
    order = "<" if file.read(128)[126:] == b"IM" else ">"
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        head = file.read(min(size, _HEAD_BYTES))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, _HEAD_BYTES)[8:]
        elements = _elements(head, order)
        (flags,) = struct.unpack_from(f"{order}I", next(elements))
        if flags & 0xFF in (*_NUMERIC, *_NESTED) and not flags & _LOGICAL:
            shape = tuple(np.frombuffer(next(elements), f"{order}i4").tolist())
            dtype = np.dtype(_NUMERIC.get(flags & 0xFF, "O"))
            dtype = np.result_type(dtype, np.complex64) if flags & _COMPLEX else dtype
            yield _Listed(next(elements).decode("latin1"), shape, dtype)
        file.seek(end)


def _version_five(path: Path) -> Variables:
    @functools.cache
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def read(name: str, index: Index) -> np.ndarray:
        return load(name)[index]

    variables: Variables = {}
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:  # Version 4 packs nothing.
            arrays = (entry for entry in scipy.io.whosmat(file) if entry[2] == "double")
            listed = [_Listed(name, shape, np.dtype(float)) for name, shape, _ in arrays]
        else:
            listed = list(_listing(file))
    for name, shape, dtype in listed:
        if not dtype.hasobject and math.prod(shape) > _LARGE:
            variables[name] = Deferred(shape, dtype, functools.partial(read, name))
        elif name:  # MATLAB's store of objects has none.
            variables |= dict(_fields(name, load(name)))
    return variables


def _octave_text(text: str) -> Variables:
    variables: Variables = {}
    for block in re.split(r"(?m)^[#%] name: ", text)[1:]:
        name = block.split()[0]
        header = dict(re.findall(r"(?m)^[#%] (\w+): (.*?)\s*$", block))
        kind = header.get("type", "").removeprefix("global ")
        if "struct" in kind or kind == "cell":
            raise ReadError(f"it is in Octave's text format, with a {kind}: {_RESAVE}")
        if not _OCTAVE_TYPE.fullmatch(kind):
            continue
        body = re.sub(r"(?m)^[#%].*", "", block[len(name) :]).replace("NA", "NaN")
        cells = re.sub("[(),]", " ", body).split()
        axes = int(header.get("ndims", 0))
        values = np.array(cells[axes:], float)
        values = values.view(complex) if "complex" in kind else values
        if axes:  # Its sizes come first, and then the values column by column.
            values = values.reshape([int(size) for size in cells[:axes]], order="F")
        elif "rows" in header:
            values = values.reshape(int(header["rows"]), int(header["columns"]))
        variables[name] = np.squeeze(values)
    return variables


def open_mat(path: Path, hints: Hints) -> Chosen:
    """The only signal-like variable, with a stored rate."""
    if h5py.is_hdf5(path):
        return open_hdf5(path, hints)
    with path.open("rb") as file:
        head = file.read(256)
    if re.match(rb"[#%] (Created by Octave|name: )", head):
        return choose(_octave_text(path.read_text("utf-8", "replace")), hints)
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise ReadError(f"it is in Octave's own binary or zipped format: {_RESAVE}")
    if re.fullmatch(rb"[-+.\deE\s]+", head):
        raise ReadError("it is text, from `save -ascii`: give --format txt")
    return choose(_version_five(path), hints)
