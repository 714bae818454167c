"""What the columns of a text file mean: times, sample numbers, I and Q, or channels."""

import dataclasses
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..names import are_i_and_q
from ..recording import Hints, ReadError, Source
from . import header, times
from .layout import Layout
from .settings import RATES_AGREE, stated_rates
from .table import Table, read_table

MAX_BYTES = 256 * 2**20
_RAMP_ROWS = 4096  # Enough to tell whether a column rises evenly.


class Column(NamedTuple):
    """A column with its name in lower case, which may be empty."""

    name: str
    values: np.ndarray


class Timing(NamedTuple):
    """What a column of times or sample numbers says."""

    rate: float | None = None
    places: np.ndarray | None = None  # Each row's sample number, if rows are missing.
    seconds: np.ndarray | None = None  # Each row's time, if they lie on no grid.


def _steps(column: np.ndarray) -> np.ndarray:
    return np.diff(column.real[np.isfinite(column.real)][:_RAMP_ROWS])


def _is_ramp(column: np.ndarray) -> bool:
    """Whether a column rises evenly, but for rounding and missing rows."""
    steps = _steps(column)
    if len(steps) < 3 or np.iscomplex(column[np.isfinite(column)]).any():
        return False
    return bool(steps.min() > np.median(steps) / 2 > 0)


def _clock(columns: list[Column]) -> int | None:
    """Which column holds the times. A name and a steady rise are surer than either alone."""
    rising = [_is_ramp(column.values) for column in columns]
    for k, (name, _) in enumerate(columns):
        if rising[k] and header.mentions_a_time(name) and name not in header.INDEX_NAMES:
            return k
    if rising[0] and not _counts(columns[0]):
        return 0
    return next((k for k, (name, _) in enumerate(columns) if header.names_a_time(name)), None)


def _counts(column: Column) -> bool:
    """Whether a first column numbers the rows. A Unix time in milliseconds may rise in ones too."""
    if column.name in header.INDEX_NAMES or not _is_ramp(column.values):
        return column.name in header.INDEX_NAMES
    steps = _steps(column.values)
    in_ones = np.median(steps) == 1 and np.all(steps % 1 == 0)
    return bool(in_ones) and header.implied_unit(column.name, column.values[0].real) in (1, None)


def _roles(columns: list[Column], layout: Layout) -> list[str]:
    """Each column is "samples", "time", "index", or "spare": another axis of time."""
    if len(columns) == 1:
        name, values = columns[0]
        has_neighbours = len(layout.rows) > 1 and len(layout.rows[0].cells) > 1
        is_axis = has_neighbours or header.names_a_time(name.partition(" ")[0])
        if is_axis and _is_ramp(values):
            raise ReadError("it has a column of times or sample numbers, but no values beside it")
        return ["samples"]
    roles = ["index" if name in header.INDEX_NAMES else "samples" for name, _ in columns]
    if _is_ramp(columns[0].values):
        roles[0] = "index"
    if (clock := _clock(columns)) is not None:
        roles[clock] = "time"
    for k, (name, values) in enumerate(columns):
        is_spare = roles[k] == "samples" and header.names_a_time(name) and _is_ramp(values)
        if is_spare and roles.count("samples") > 1:
            roles[k] = "spare"
    return roles


def _unit(name: str, first_value: float, layout: Layout) -> float | None:
    """Seconds to one unit of the column of times. None if it is unknown."""
    if unit := header.stated_unit(name):
        return unit
    implied = header.implied_unit(name, first_value)
    is_prose = layout.may_be_title and header.is_prose(name)
    if not implied and not is_prose:
        return None
    if unit := header.remarked_unit([line.text for line in layout.preamble]):
        return unit
    if implied:
        return implied
    if any(map(header.stated_unit, layout.names)):  # The line may have been cut in the wrong place.
        return None
    warnings.warn("its first column rises evenly, and is taken to be seconds", stacklevel=2)
    return header.implied_unit("", first_value)


def _timing(column: Column, table: Table, rate_known: bool, may_be_uneven: bool) -> Timing:
    """The rate from a column of times, if they are even to within their printed digits."""
    values = column.values.real
    known = values[np.isfinite(values)]
    unit = _unit(column.name, known[0], table.layout) if len(known) >= 2 else None
    if unit is None and not rate_known:
        raise ReadError(f"the unit of its column {column.name!r} is unknown: give --rate")
    if len(known) < 2:
        return Timing()
    del known
    try:
        grid = times.even_grid(values)
    except times.Uneven as uneven:
        problem = f"its times are not evenly spaced (see line {table.lines[uneven.args[0]]})"
        if may_be_uneven and not rate_known:
            return Timing(seconds=_seconds(values, unit, table))
        if not rate_known:
            remedy = "give --rate if they are only rounded; only estimate takes uneven times"
            raise ReadError(f"{problem}: {remedy}") from None
        warnings.warn(f"{problem}, but are taken to be", stacklevel=2)
        return Timing()
    if may_be_uneven and not rate_known and not times.is_only_rounded(values, grid):
        warnings.warn(
            "its times are slightly uneven; give --rate if the sampling was not", stacklevel=2
        )
        return Timing(seconds=_seconds(values, unit, table))
    return Timing(unit and times.simplest(1 / (grid.step * unit), grid.uncertainty), grid.places)


def _seconds(values: np.ndarray, unit: float | None, table: Table) -> np.ndarray:
    """Uneven times, counted from the first."""
    is_bad = ~(np.diff(values, prepend=values[0]) >= 0)
    if is_bad.any():
        raise ReadError(
            f"the time on line {table.lines[np.argmax(is_bad)]} is missing or goes back"
        )
    return (values - values[0]) * (unit or 1)


def _counting(column: Column) -> Timing:
    """The rows that a column of sample numbers skips."""
    if not _is_ramp(column.values):
        return Timing()
    try:
        return Timing(None, times.even_grid(column.values.real).places)
    except times.Uneven:
        return Timing()


def _without_spacing(table: Table) -> Table:
    """Drop the rows that are only spacing. A row of empty cells is a missing sample unless a
    column of times runs on across it; a line with nothing on it is spacing."""
    if table.blank is None or table.empty is None or not table.empty.any():
        return table
    lines = np.array(table.lines)
    spacing = table.blank
    timed = table.clock is not None or len(table.columns) > 1
    first = (table.columns[0] if table.clock is None else table.clock)[~table.empty]
    if timed and _is_ramp(first):
        steps = np.diff(first.real)
        spacing = table.empty if np.nanmax(steps) < 1.5 * np.nanmedian(steps) else spacing
    elif 0 < spacing.sum() < (len(lines) - 1) // 2:  # More would be double spacing.
        warnings.warn(
            f"empty lines, from line {lines[spacing][0]}, were skipped; "
            "write NaN where a sample is missing",
            stacklevel=2,
        )
    clock = None if table.clock is None else table.clock[~spacing]
    kept = [column[~spacing] for column in table.columns]
    return Table(table.layout, kept, clock, lines[~spacing].tolist())


def _columns(table: Table) -> list[Column]:
    if len(table.lines) == 1:  # One long row is one channel.
        return [Column("", np.concatenate(table.columns))]
    names = table.layout.names or [""] * len(table.columns)
    clock = [] if table.clock is None else [Column("seconds", table.clock)]
    return clock + [Column(*pair) for pair in zip(names, table.columns)]


def _with_gaps(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    filled = np.full(places[-1] + 1, np.nan, values.dtype)
    filled[places] = values
    return filled


def _agreed_rate(stated: dict[float, str], timed: float | None, hints: Hints) -> float | None:
    """The rate on which the lines above the table and its column of times agree."""
    agreed = [rate for rate in stated if timed is None or abs(timed / rate - 1) <= RATES_AGREE]
    if len(agreed) == 1:
        return agreed[0]
    if not stated or hints.rate_given:
        return timed
    quoted = " and ".join(map(repr, dict.fromkeys(stated.values())))
    rates = " or ".join(f"{rate:.10g}" for rate in stated)
    against = f", but its times give {timed:g} Hz" if timed else ""
    raise ReadError(f"{quoted} states a rate of {rates} Hz{against}: choose with --rate")


def open_text(path: Path, hints: Hints) -> Source:
    """Columns are channels, except for a column of times or of sample numbers."""
    if path.stat().st_size > MAX_BYTES:
        raise ReadError(
            f"text is read whole, and the limit is {MAX_BYTES >> 20} MB: save it as .npy"
        )
    table = _without_spacing(read_table(path, hints))
    columns = _columns(table)
    roles = _roles(columns, table.layout)
    stated = stated_rates(table.layout)

    timing = Timing()
    if "time" in roles:
        rate_known = hints.rate_given or bool(stated)
        timing = _timing(columns[roles.index("time")], table, rate_known, hints.uneven)
    elif "index" in roles:
        timing = _counting(columns[roles.index("index")])
    rate = _agreed_rate(stated, timing.rate, hints)

    kept = [column for column, role in zip(columns, roles) if role == "samples"]
    if hints.variable is not None:
        kept = [column for column in kept if column.name == hints.variable.lower()]
    if not kept:
        names = ", ".join(filter(None, table.layout.names)) or "unnamed"
        raise ReadError(f"it has no such column of samples; its columns are {names}")
    if timing.places is not None:
        missing = timing.places[-1] + 1 - len(timing.places)
        warnings.warn(f"{path}: missing rows are read as NaN: {missing:,} in all", stacklevel=2)
        kept = [Column(name, _with_gaps(values, timing.places)) for name, values in kept]
    return dataclasses.replace(_as_source(kept, rate), times=timing.seconds)


def _as_source(columns: list[Column], rate: float | None) -> Source:
    is_complex = any(np.iscomplex(values[~np.isnan(values)]).any() for _, values in columns)
    channels = [values if is_complex else values.real for _, values in columns]

    def load(start: int, stop: int) -> np.ndarray:
        return np.stack([channel[start:stop] for channel in channels])

    source = Source(len(channels[0]), len(channels), load, rate, is_complex)
    if len(columns) == 2 and not is_complex:
        for i, q in ((0, 1), (1, 0)):
            if are_i_and_q(columns[i].name, columns[q].name):
                return dataclasses.replace(source, iq_columns=(i, q))
    return source
