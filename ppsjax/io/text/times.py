"""The sample rate from a column of times."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np

from ..recording import MAX_VALUES

_DAY = 86_400
_ISO_DATE = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}")
_CLOCK = re.compile(
    r"(?i)(?:(?P<hours>\d\d?):)?(?P<minutes>\d\d?):(?P<seconds>\d\d(?:[.,]\d+)?)"
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?$"
)
_SLIGHT = 0.01  # Of a step. At the highest frequency, this turns the phase by 0.03 radians.
_JITTER = 0.3  # Of a step: how far rounding may move a time from its place.


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date, a clock time, or both."""
    day = _DATE.match(cell)
    rest = cell[day.end() :].lstrip("Tt _") if day else cell
    return bool(_CLOCK.fullmatch(rest) or (day and not rest))


def _time_of_day(stamp: str) -> float:
    day = _DATE.match(stamp)
    rest = stamp[day.end() :].lstrip("Tt _") if day else stamp
    clock = _CLOCK.fullmatch(rest)
    if clock is None:
        return 0.0 if day else np.nan
    hours = int(clock["hours"] or 0)
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"].lower() == "pm")
    minutes = 60 * hours + int(clock["minutes"])
    if zone := clock["zone"]:
        minutes -= 60 * int(zone) + int(zone[0] + (clock["zone_minutes"] or "0"))
    seconds = float(clock["seconds"].replace(",", "."))
    # Beside a date, two fields are hours and minutes; alone, they are minutes and seconds.
    return (60 * minutes + seconds) * (60 if day and not clock["hours"] else 1)


def stamps_to_seconds(stamps: list[str]) -> np.ndarray:
    """Seconds from the first day's midnight. Only year-first dates are unambiguous; with any other
    kind, a clock that falls back is taken to have passed one midnight."""
    seconds = np.array([_time_of_day(stamp) for stamp in stamps])
    known = np.isfinite(seconds)
    dates = [_ISO_DATE.match(stamp) for stamp, seen in zip(stamps, known) if seen]
    if all(dates):
        days = np.array([date(*map(int, day.groups())).toordinal() for day in dates if day])
        seconds[known] += _DAY * (days - days[0])
    else:
        seconds[known] = np.unwrap(seconds[known], period=_DAY)
    return seconds


class Grid(NamedTuple):
    """Even times, with some rows perhaps left out."""

    step: float
    uncertainty: float  # The relative error that the times' rounding allows in `step`.
    places: np.ndarray | None  # Each row's sample number, if rows are missing.


class Uneven(Exception):
    """Times that lie on no even grid. Its argument is the row where that shows most."""


def _line_through(places: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """The slope of the least-squares line, and the farthest that a time lies from it."""
    centred = places - places.mean()
    step = float(centred @ times / (centred @ centred))
    centred *= step
    centred += times.mean()
    centred -= times
    return step, float(max(centred.max(), -centred.min()))


def even_grid(column: np.ndarray) -> Grid:
    """The grid that a column of times or sample numbers lies on."""
    known = np.flatnonzero(np.isfinite(column))
    times = column[known]
    times -= times[0]
    step, stray = _line_through(known, times)
    if step > 0 and stray <= _JITTER * step:
        return Grid(step, stray / times[-1], None)

    gaps = np.diff(times) / np.diff(known)
    usual = np.median(gaps)
    if usual > 0:
        skipped = np.rint(np.diff(times) / gaps[gaps < 1.5 * usual].mean()) - np.diff(known)
        before = np.zeros(len(column))
        before[known[1:]] = skipped
        places = np.arange(len(column)) + np.cumsum(before)
        step, stray = _line_through(places[known], times)
        if skipped.min() >= 0 and places[-1] < MAX_VALUES and stray <= _JITTER * step:
            return Grid(step, stray / times[-1], places.astype(int))
    raise Uneven(int(known[1 + np.argmax(np.abs(gaps - usual))]))


def is_only_rounded(column: np.ndarray, grid: Grid) -> bool:
    """Whether the times stray from their grid by too little to matter, or by no more than the last
    digit of the largest of them. A radar's staggered pulses stray further."""
    times = column[np.isfinite(column)]
    stray = grid.uncertainty * (times[-1] - times[0])
    largest = np.sort(np.abs(times))[-max(len(times) // 10, 4) :]
    digit = 10.0 ** np.ceil(np.log10(stray + 1e-300))
    is_coarse = np.allclose(largest / digit, np.rint(largest / digit), rtol=0, atol=1e-3)
    rounding = np.spacing(np.float32(largest[-1]) if _is_single(largest) else largest[-1])
    return bool(is_coarse or stray <= max(_SLIGHT * grid.step, 2 * rounding))


def _is_single(values: np.ndarray) -> bool:
    return np.allclose(values.astype(np.float32), values, rtol=1e-8, atol=0)


def simplest(rate: float, uncertainty: float) -> float:
    """The rate with the fewest digits that rounded times allow: 44,100 for 44,100.003."""
    for digits in range(1, 12):
        rounded = float(f"{rate:.{digits}g}")
        if abs(rounded - rate) <= uncertainty * rate:
            return rounded
    return float(f"{rate:.12g}")
