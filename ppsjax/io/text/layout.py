"""Where the table is in a text: which lines are its header, and which columns hold numbers."""

import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

from ..names import IMAGINARY_NAMES, REAL_NAMES
from ..recording import Hints, ReadError
from .cells import is_missing, is_number
from .decoding import split_lines
from .delimiter import find_delimiter, split_cells
from .header import is_unit, names_a_time, split_header
from .times import is_stamp

_SAMPLED_ROWS = 200  # Enough to tell which columns hold numbers.
# Such as "about 0.25" or "0.2o5", but not the title "Version 1.0".
_MISTYPED = re.compile(r"(\w+ )?\W?(\d+[.,]\d{2,}|0[.,]\d)\S{0,2}\d*")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_NARROW = 4  # In a table of at most this many columns, an empty I or Q is a fault.


class Row(NamedTuple):
    """A line as cells. A line with nothing on it has none."""

    number: int
    cells: list[str]
    text: str


@dataclass(frozen=True)
class Layout:
    """A text's table. Columns that hold only words, or nothing, are passed over."""

    delimiter: str | None
    columns: list[int]  # Those that hold numbers.
    stamps: list[int]  # Those that hold dates or clock times.
    names: list[str]  # Of `columns`, in lower case; empty if there is no header.
    may_be_title: bool  # The names come from a comment, or from words between spaces.
    preamble: list[Row]  # The comments and lines above the numbers.
    rows: list[Row]
    decimal_comma: bool


def find_layout(text: str, hints: Hints) -> Layout:
    """Judge the columns from the lower half of the text, and then look for their top."""
    lines, remarks = split_lines(text)
    delimiter = find_delimiter([line.text for line in lines], hints)
    rows = [Row(number, split_cells(line, delimiter), line) for number, line in lines]
    filled = [row for row in rows if any(row.cells)]
    if filled and _is_pandas_header(filled[0].cells):
        filled.pop(0)

    counted = [row.cells for row in filled if any(map(is_number, row.cells))]
    sample = counted[len(counted) // 2 :: max(1, len(counted) // (2 * _SAMPLED_ROWS))]
    columns = sorted({k for cells in sample for k, cell in enumerate(cells) if is_number(cell)})
    if not columns:
        raise ReadError("it holds no rows of numbers")
    stamps = [k for k, cell in enumerate(sample[0]) if is_stamp(cell)]

    first = next((row for row in filled if _is_data(row.cells, columns, stamps)), filled[0])
    comments = [Row(0, split_cells(remark, delimiter), remark) for remark in remarks]
    above = [row for row in filled if row.number < first.number]
    body = [row for row in rows if first.number <= row.number <= filled[-1].number]
    body = [row for row in body if row.cells or len(columns) + len(stamps) == 1]
    for row in body:
        _require_whole(row, columns)
    headers = [row for row in comments if row.text.strip(" -=*#")][-1:] + above
    names = _names([_headings(row, first, delimiter, stamps) for row in headers], columns, stamps)
    may_be_title = delimiter is None or not above
    comma = _decimal_comma(body, columns, hints)
    return Layout(delimiter, columns, stamps, names, may_be_title, comments + above, body, comma)


def _is_pandas_header(cells: list[str]) -> bool:
    """Whether a row is what pandas writes above unnamed columns, such as ",0,1"."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _is_data(cells: list[str], columns: list[int], stamps: list[int]) -> bool:
    """Whether a row is data. A mistyped number counts, so that it is reported and not taken for
    part of the header."""
    if len(cells) <= max(columns + stamps):
        return bool(_MISTYPED.fullmatch(" ".join(cells))) and len(columns) == 1
    if not all(is_stamp(cells[k]) for k in stamps):
        return False
    if len(columns) == 1 and not stamps and len(cells) > 1 and _is_setting(cells, columns[0]):
        return False
    values = [cells[k] for k in columns]
    numbers = all(is_missing(v) or is_number(v) or _MISTYPED.fullmatch(v) for v in values)
    return numbers or bool(_MISTYPED.fullmatch(" ".join(cells)))


def _is_setting(cells: list[str], column: int) -> bool:
    """Whether a line above a lone column begins with its value, as "48000 Hz" does."""
    return column == 0 and cells[1].lower().endswith("hz")


def _require_whole(row: Row, columns: list[int]) -> None:
    if any(row.cells) and len(row.cells) <= columns[-1]:
        raise ReadError(f"line {row.number} has too few columns; it may be truncated")
    if any(map(is_number, row.cells[columns[-1] + 1 :])):
        raise ReadError(f"line {row.number} has more numbers than the lines below it")


def _headings(header: Row, first: Row, delimiter: str | None, stamps: list[int]) -> list[str]:
    """A line above the table as a heading for each cell of the `first` row, in lower case."""
    count = len(first.cells)
    if delimiter is not None and len(header.cells) > 1:
        return [cell.lower() for cell in header.cells]
    headings = split_header(header.text, count)
    if len(stamps) == 2 and len(headings) == count - 1:
        headings.insert(stamps[0], "date")  # One name stands over a date and its time.
    return headings


def _names(headers: list[list[str]], columns: list[int], stamps: list[int]) -> list[str]:
    """The last header's names, joined with a row of units below them if any."""
    headers = [cells for cells in headers if len(cells) > columns[-1]]
    if not headers:
        return []
    names = headers[-1]
    if len(headers) > 1 and all(names[k] in ("", "-") or is_unit(names[k]) for k in columns):
        units = [unit.strip("-") for unit in names]
        names = [f"{name} {unit}".strip() for name, unit in zip(headers[-2], units)]
    for k, name in enumerate(names):
        if k not in columns and name in REAL_NAMES | IMAGINARY_NAMES and len(names) <= _NARROW:
            raise ReadError(f"its column {name!r} holds no numbers")
        if k not in columns + stamps and names_a_time(name):
            warnings.warn(f"its column {name!r} holds no plain numbers, so no rate", stacklevel=2)
    return [names[k] for k in columns]


def _decimal_comma(rows: list[Row], columns: list[int], hints: Hints) -> bool:
    if hints.decimal is not None:
        return hints.decimal == ","
    cells = [row.cells[k] for row in rows if any(row.cells) for k in columns]
    with_commas = [cell for cell in cells if "," in cell]
    if not with_commas:
        return False
    if any("." in cell for cell in cells) or all(map(_THOUSANDS.fullmatch, with_commas)):
        raise ReadError(
            f"the comma in {with_commas[0]!r} may mark decimals or thousands: "
            "say --decimal , or --decimal ."
        )
    return True
