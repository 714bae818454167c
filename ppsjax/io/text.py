"""What the columns of a text file mean: times, sample numbers, I and Q, or channels."""

import dataclasses
import re
import warnings
from pathlib import Path

import numpy as np

from .recording import Hints, ReadError, Source
from .table import (
    IMAGINARY_NAMES,
    REAL_NAMES,
    TIME_NAME,
    TIME_UNITS,
    Row,
    decode,
    split_rows,
    to_values,
)

MAX_BYTES = 256 * 2**20
_INDEX = {"n", "k", "index", "idx", "#", "no", "no.", "sample number", "unnamed: 0"}


def _rate(time: np.ndarray, name: str, lines: list[int], hints: Hints) -> float | None:
    """The rate from a column of times, which must be even to within their printed digits."""
    match = TIME_NAME.fullmatch(name or "t")
    unit = TIME_UNITS.get(match[1] or "s") if match else None
    known = np.flatnonzero(np.isfinite(time))
    if unit is None or len(known) < 2:
        if hints.rate_given:
            return None
        raise ReadError(f"the unit of its column {name!r} is unknown: give --rate")
    step, origin = np.polyfit(known, time[known] - time[known[0]], 1)
    stray = np.abs(time[known] - time[known[0]] - origin - step * known)
    if not step > 0 or stray.max() > 0.3 * step:
        gaps = np.diff(time[known]) / np.diff(known)
        line = lines[known[1 + np.argmax(np.abs(gaps - np.median(gaps)))]]
        if not hints.rate_given:
            raise ReadError(
                f"its times are not evenly spaced (see line {line}): fill the gap with NaN, "
                "or give --rate if they are only rounded"
            )
        warnings.warn(
            f"the times are not evenly spaced (see line {line}), but are taken to be", stacklevel=2
        )
        return None
    return float(f"{1 / (step * unit):.12g}")


def _is_ramp(column: np.ndarray) -> bool:
    steps = np.diff(column.real[np.isfinite(column.real)])
    return (
        len(steps) >= 3
        and not column.imag.any()
        and bool(np.all(steps > 0) and np.median(steps) > steps.min() / 1.5 > np.median(steps) / 3)
    )


def _is_part(name: str, words: set[str]) -> bool:
    return bool(words & set(re.findall(r"[a-z]+", name.replace("in-phase", "inphase"))))


def open_text(path: Path, hints: Hints) -> Source:
    """Columns are channels, except for a column of times or of sample numbers."""
    if path.stat().st_size > MAX_BYTES:
        raise ReadError(
            f"text is read whole, and the limit is {MAX_BYTES >> 20} MB: save it as .npy"
        )
    names, rows = split_rows(decode(path.read_bytes()), hints)
    table = to_values(rows, hints)
    if len(rows) == 1:  # One long row is one channel.
        names, table = [], table.T
    names = names or [""] * len(table)
    table, lines = _without_empty_rows(table, rows)
    roles = [
        "time" if TIME_NAME.fullmatch(name) else "index" if name in _INDEX else "" for name in names
    ]
    if len(table) > 1 and not roles[0] and _is_ramp(table[0]):
        counts = np.all(np.diff(table[0].real[np.isfinite(table[0].real)]) == 1)
        roles[0] = "index" if counts or "time" in roles else "time"
    rate = None
    for column, name, role in zip(table, names, roles):
        if role == "time" and len(table) > 1:
            rate = _rate(column.real, name, lines, hints)
    kept = [k for k, role in enumerate(roles) if not role or len(table) == 1]
    if hints.variable is not None:
        kept = [k for k in kept if names[k] == hints.variable.lower()]
    if not kept:
        raise ReadError(
            f"it has no such column of samples; its columns are {', '.join(names) or 'unnamed'}"
        )
    samples, names = table[kept], [names[k] for k in kept]
    is_complex = bool(np.any(np.nan_to_num(samples.imag)))
    samples = samples if is_complex else samples.real
    source = Source(samples.shape[1], len(kept), lambda a, b: samples[:, a:b], rate, is_complex)
    for i, q in ((0, 1), (1, 0)):
        if (
            len(kept) == 2
            and not is_complex
            and _is_part(names[i], REAL_NAMES)
            and _is_part(names[q], IMAGINARY_NAMES)
        ):
            return dataclasses.replace(source, iq_columns=(i, q))
    return source


def _without_empty_rows(table: np.ndarray, rows: list[Row]) -> tuple[np.ndarray, list[int]]:
    """Drop the rows that are only spacing. A row of empty cells is a missing sample unless a
    column of times runs on across it; a line with nothing on it is spacing."""
    lines = np.array([number for number, _ in rows] * (table.shape[1] if len(rows) == 1 else 1))
    if len(rows) == 1:
        return table, lines.tolist()
    blank = np.array([not cells for _, cells in rows])
    empty = np.array([not any(cells) for _, cells in rows])
    if len(table) > 1 and empty.any() and _is_ramp(table[0, ~empty]):
        steps = np.diff(table[0, ~empty].real)
        blank = empty if np.nanmax(steps) < 1.5 * np.nanmedian(steps) else blank
    elif blank.any() and blank.sum() < (len(rows) - 1) // 2:
        warnings.warn(
            f"empty lines, from line {lines[blank][0]}, were skipped; "
            "write NaN where a sample is missing",
            stacklevel=2,
        )
    return table[:, ~blank], lines[~blank].tolist()
