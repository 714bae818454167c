"""Text to a table of numbers, however people, spreadsheets and instruments laid it out."""

import codecs
import csv
import re

import numpy as np

from .cells import is_missing, is_number, parse_cell
from .quantities import SECONDS
from .recording import Hints, ReadError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
TIME_NAME = re.compile(
    r"(?:t|times?|timestamp|seconds|secs?)(?:[\s_(\[/]+(?:in )?([^\s)\]]+)[)\]]?)?"
)
TIME_UNITS = SECONDS | {"seconds": 1.0, "second": 1.0, "secs": 1.0, "msec": 1e-3, "usec": 1e-6}

Row = tuple[int, list[str]]  # A line number and its cells.


def decode(data: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or a legacy code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) // 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # The digits are the same in any code page.
    if "\0" in text.rstrip("\0"):
        raise ReadError("it is not text; if it is raw samples, name their type with --format")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # Spaces, except around the sign in MATLAB's "1 + 2i".
        return (
            re.sub(r"(?<=[\d.])\s*([+-])\s+(?=[\d.][^\s]*[ijIJ])", r"\1", line)
            .replace('"', "")
            .split()
        )
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str], hints: Hints) -> str | None:
    """The separator of the last lines, which are data and not a title."""
    tail = [re.sub(r'"[^"]*"', '""', line) for line in lines if line.strip()][-50:]
    tail = [line for line in tail if not re.search(r"[b-df-hk-z]{2}", line.lower())] or tail
    for mark in ";\t|":
        if any(mark in line.strip(" \t") or (mark in line and line.strip()) for line in tail):
            return mark
    if not any("," in line for line in tail):
        quoted = any(re.fullmatch(r'\s*"[^"]*"\s*', line) for line in lines[-50:])
        return ";" if quoted else None
    if hints.decimal == "," or all(
        re.fullmatch(r"\s*\S+,\d\S*(\s+\S+,\d\S*)+\s*", x) and "." not in x for x in tail
    ):
        return None
    pairs = all(
        re.fullmatch(r"\s*([+-]?\d+(,\d+([eE][+-]?\d+)?)?|nan)\s*", line, re.I) for line in tail
    )
    header = [
        line for line in lines if line.strip() and not is_number(line.split(",")[0].strip('" '))
    ]
    header = [line for line in header if not is_missing(line.split(",")[0])]
    if pairs and hints.decimal is None and not (header and "," in header[-1]):
        raise ReadError(
            f"{tail[-1].strip()!r} may be one number with a decimal comma or two integers: "
            "say --decimal , or --decimal ."
        )
    return ","


def split_rows(text: str, hints: Hints) -> tuple[list[str], list[Row]]:
    """The names of the columns, if any, and the rows of data."""
    lines: list[tuple[int, str]] = []
    remarks: list[str] = []
    for number, line in enumerate(text.splitlines(), 1):
        if line.lstrip(' \t"').startswith(
            ("#", "%", "//")
        ) and not line.lstrip().upper().startswith("#N/A"):
            remarks += (
                [] if any(re.match(r"\W*\d", x) for _, x in lines[-1:]) else [line.lstrip(" \t#%/")]
            )
        else:
            lines.append((number, re.sub(r"\s+(#|%|//)\s.*", "", line)))
    delimiter = _delimiter([line for _, line in lines], hints)
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    filled = [k for k, (_, cells) in enumerate(rows) if any(cells)]
    first = next(
        (k for k in filled if _is_data(rows[k][1]) and not _is_pandas_header(rows, k)), None
    )
    if first is None:
        raise ReadError("it holds no rows of numbers")
    body = rows[first : filled[-1] + 1]
    width = max(
        max(k for k, cell in enumerate(cells) if cell) + 1 for _, cells in body if any(cells)
    )
    above = [rows[k][1] for k in filled if k < first][::-1] + [
        _split(r, delimiter) for r in remarks[-1:]
    ]
    above = [cells for cells in above if len(cells) >= width and not any(cells[width:])]
    names = [name.lower() for name in above[0][:width]] if above else []
    if (
        len(above) > 1
        and names
        and names[0].strip("()[]") in TIME_UNITS
        and TIME_NAME.fullmatch(above[1][0].lower())
    ):
        names = [f"time {names[0].strip('()[]')}", *(name.lower() for name in above[1][1:width])]
    return names, [(number, cells) for number, cells in body if cells or width == 1]


def _is_data(cells: list[str]) -> bool:
    """Whether a row is numbers. One mistyped cell does not make the first row a header."""
    return all(
        is_missing(c) or is_number(c) or re.fullmatch(r"[+-]?[\d.,]+\d\S{0,2}\d*", c) for c in cells
    )


def _is_pandas_header(rows: list[Row], k: int) -> bool:
    """Whether a row is the header that pandas writes for unnamed columns, such as ",0,1"."""
    cells = rows[k][1]
    return k == 0 and len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _decimal_comma(rows: list[Row], hints: Hints) -> bool:
    cells = [cell for _, row in rows for cell in row if "," in cell]
    if hints.decimal is not None or not cells:
        return hints.decimal == ","
    dotted = any("." in cell for _, row in rows for cell in row)
    if dotted or all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", cell) for cell in cells):
        raise ReadError(
            f"the comma in {cells[0]!r} may mark decimals or thousands: say --decimal , or --decimal ."
        )
    return True


def to_values(rows: list[Row], hints: Hints) -> np.ndarray:
    """The values, as (columns, rows)."""
    comma = _decimal_comma(rows, hints)
    width = max(len(cells) for _, cells in rows) or 1
    while width > 1 and not any(len(cells) >= width and cells[width - 1] for _, cells in rows):
        width -= 1
    values = np.full((len(rows), width), np.nan, complex)
    for k, (number, cells) in enumerate(rows):
        if any(cells) and len(cells) < width:
            raise ReadError(
                f"line {number} has {len(cells)} of {width} columns; it may be truncated"
            )
        for column, cell in enumerate(cells[:width]):
            try:
                values[k, column] = parse_cell(cell, comma)
            except ValueError:
                raise ReadError(f"line {number} has {cell!r}, which is not a number") from None
    return values.T
