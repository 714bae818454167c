"""Files of named arrays: NumPy, MATLAB and HDF5. Nothing is ever unpickled."""

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .recording import Hints, ReadError, Source, from_matrix, is_numeric

_RATE_NAMES = {
    "fs",
    "samplerate",
    "samplingrate",
    "samplingfrequency",
    "samplefrequency",
    "samprate",
    "srate",
    "sr",
    "rate",
}
_TIME_NAMES = {"t", "time", "times"}
# Beside an array of at least 16 values, those of up to 7 are settings and not signals.
_LEAST_SIGNAL, _MOST_SETTINGS = 16, 7


def _key(name: str) -> str:
    return (
        name.replace("/", ".")
        .split(".")[-1]
        .lower()
        .replace("_", "")
        .replace(" ", "")
        .removesuffix("hz")
    )


def _stored_rate(variables: dict[str, Any], chosen: str, hints: Hints) -> float | None:
    """The rate stored nearest to the chosen variable."""
    rates = {
        name: float(np.real(np.ravel(value[()])[0]))
        for name, value in variables.items()
        if _key(name) in _RATE_NAMES and value.size == 1 and not value.dtype.names
    }

    def nearness(name: str) -> int:
        group = name[: max(name.rfind("/"), name.rfind(".")) + 1]
        return len(group) if f"{chosen}.".startswith(group) else -1

    nearest = {
        name: rate for name, rate in rates.items() if nearness(name) == max(map(nearness, rates))
    }
    if len(set(nearest.values())) > 1:
        if hints.rate_given:
            return None
        raise ReadError(
            f"it holds different sample rates ({', '.join(nearest)}): choose with --rate"
        )
    return next(iter(nearest.values()), None)


def _choose(variables: dict[str, Any], hints: Hints, transposed: bool = False) -> Source:
    variables = {name: value for name, value in variables.items() if is_numeric(value.dtype)}
    arrays = [name for name, value in variables.items() if value.size > 1]
    signals = [name for name in arrays if _key(name) not in _TIME_NAMES] or arrays
    if any(variables[name].size >= _LEAST_SIGNAL for name in signals):
        signals = [name for name in signals if variables[name].size > _MOST_SETTINGS]
    if hints.variable is not None:
        signals = [name for name in arrays if name == hints.variable.lstrip("/")]
    if len(signals) != 1:
        if not arrays:
            raise ReadError("it holds no array of numbers")
        choices = ", ".join(
            f"{name} {variables[name].shape[:: -1 if transposed else 1]}" for name in arrays
        )
        problem = (
            "it holds several signals"
            if hints.variable is None
            else f"it has no signal {hints.variable!r}"
        )
        raise ReadError(f"{problem}: choose with --variable from {choices}")
    return from_matrix(
        variables[signals[0]], hints, _stored_rate(variables, signals[0], hints), transposed
    )


def open_npy(path: Path, hints: Hints) -> Source:
    """One array, mapped and not loaded."""
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ReadError(
                "it is not a .npy file; if it is raw samples, name their type with --format"
            )
    try:
        return from_matrix(np.load(path, mmap_mode="r", allow_pickle=False), hints)
    except ValueError as error:
        if "Python objects" in str(error):
            raise ReadError(
                "it holds pickled objects, which are never loaded: save a numeric array"
            ) from None
        if "mmap length" in str(error):
            raise ReadError("it is truncated: it is shorter than its header says") from None
        raise


def open_npz(path: Path, hints: Hints) -> Source:
    """The only signal-like array, with a stored rate."""
    if not zipfile.is_zipfile(path):
        raise ReadError("it is truncated, or is not a .npz file")
    variables = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            with contextlib.suppress(ValueError):  # Pickled objects are passed over.
                variables[name] = np.asarray(archive[name])
    return _choose(variables, hints)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _fields(f"{name}.{field}" if name else field, inner)
    elif isinstance(value, np.ndarray | np.number | int | float):
        yield name, np.asarray(value)


def open_mat(path: Path, hints: Hints) -> Source:
    """MATLAB v4 to v7, or v7.3, which is HDF5. A struct's fields are named `struct.field`."""
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return open_hdf5(path, hints)
    return _choose(dict(_fields("", scipy.io.loadmat(path, simplify_cells=True))), hints)


def open_hdf5(path: Path, hints: Hints) -> Source:
    """The only signal-like dataset, with a rate from a dataset or an attribute."""
    import h5py

    file, variables = h5py.File(path, "r"), {}  # It closes when the source is dropped.
    with path.open("rb") as head:
        matlab = head.read(6) == b"MATLAB"

    def visit(name: str, item: Any) -> None:
        name = name.replace("/", ".") if matlab else name
        not_samples = (
            item.attrs.get("MATLAB_class") in (b"char", b"logical") or "MATLAB_empty" in item.attrs
        )
        if (
            isinstance(item, h5py.Dataset)
            and item.shape is not None
            and not name.startswith("#")
            and not not_samples
        ):
            variables[name] = item
        for key in item.attrs:
            if _key(key) in _RATE_NAMES:
                joint = "." if isinstance(item, h5py.Dataset) else "/"
                variables[f"{name}{joint}{key}" if name else key] = np.asarray(item.attrs[key])

    visit("", file)
    file.visititems(visit)
    return _choose(variables, hints, transposed=matlab)
