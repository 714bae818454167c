"""Text to a table of numbers, however people, spreadsheets and instruments laid it out."""

import codecs
import csv
import re
import unicodedata

import numpy as np

from .cells import SPREADSHEET_ERROR, is_missing, is_number, parse_cell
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

REAL_NAMES = {"i", "re", "real", "inphase"}
IMAGINARY_NAMES = {"q", "im", "imag", "imaginary", "quadrature"}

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
    return unicodedata.normalize("NFKC", text).replace("\ufeff", "").rstrip("\0\x1a")


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # Spaces, except around the sign in MATLAB's "1 + 2i".
        return (
            re.sub(r"(?i)(?<=[\d.])\s*([+-])\s*(?=[\d.]+(e[+-]?\d+)?[ij])", r"\1", line)
            .replace('"', "")
            .split()
        )
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str], hints: Hints) -> str | None:
    """The separator of the last lines, which are data and not a title."""
    tail = [re.sub(r'"[^"]*"', '""', line) for line in lines if line.strip()][-50:]
    tail = [
        x for x in tail if re.search(r"\d", x) and not re.search(r"(?i)[b-df-hk-z]{2}", x)
    ] or tail
    for mark in ";\t|":
        if any(mark in line for line in tail):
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


def _lines(text: str) -> tuple[list[tuple[int, str]], str]:
    """The numbered lines without comments, and the last comment above the numbers, which is where
    NumPy puts a header."""
    lines: list[tuple[int, str]] = []
    remark, begun = "", False
    for number, line in enumerate(text.splitlines(), 1):
        bare = line.lstrip(' \t"')
        if bare.startswith(("#", "%", "//", "```")) and not SPREADSHEET_ERROR.match(bare):
            remark = remark if begun else line.lstrip(" \t#%/`")
        else:
            lines.append((number, re.sub(r"\s+(#|%|//)\s.*", "", line).strip(" ")))
            begun = begun or bool(re.match(r"\W*\d", line))
    return lines, remark


def split_rows(text: str, hints: Hints) -> tuple[list[str], list[Row]]:
    """The names of the columns, empty if it has none, and the rows of data. Columns that hold
    only words, or nothing, are left out."""
    lines, remark = _lines(text)
    delimiter = _delimiter([line for _, line in lines], hints)
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    filled = [k for k, (_, cells) in enumerate(rows) if any(cells)]
    if filled and _is_pandas_header(rows[filled[0]][1]):
        filled.pop(0)
    counted = [rows[k][1] for k in filled if any(map(is_number, rows[k][1]))]
    sample = counted[len(counted) // 2 :: max(1, len(counted) // 400)]
    columns = sorted({k for cells in sample for k, cell in enumerate(cells) if is_number(cell)})
    if not columns:
        raise ReadError("it holds no rows of numbers")
    first = next((k for k in filled if _is_data(rows[k][1], columns)), filled[0])
    above = [_split(remark, delimiter), *(rows[k][1] for k in filled if k < first)]
    names = _names([cells for cells in above if len(cells) > columns[-1]], columns)
    body = []
    for number, cells in rows[first : filled[-1] + 1]:
        if any(cells) and len(cells) <= columns[-1]:
            raise ReadError(f"line {number} has too few columns; it may be truncated")
        if any(map(is_number, cells[columns[-1] + 1 :])):
            raise ReadError(f"line {number} has more numbers than the lines below it")
        if cells or len(columns) == 1:
            body.append(
                (number, [cells[k] if k < len(cells) else "" for k in columns] if cells else [])
            )
    return names, body


def _is_data(cells: list[str], columns: list[int]) -> bool:
    """Whether a row is data. A mistyped number counts, so that it is reported and not taken for
    part of the header."""
    values = [cells[k] for k in columns if k < len(cells)]
    mistyped = re.compile(r"(\w+ )?\W?\d+[.,]\d{2,}\S{0,2}\d*")
    if mistyped.fullmatch(" ".join(cells)):
        return True
    return len(values) == len(columns) and all(
        is_missing(cell) or is_number(cell) or mistyped.fullmatch(cell) for cell in values
    )


def _names(headers: list[list[str]], columns: list[int]) -> list[str]:
    """The last header's names in lower case, joined with a row of units below them if any."""
    headers = [[cell.lower() for cell in cells] for cells in headers]
    if len(headers) > 1 and all(_is_unit(headers[-1][k]) for k in columns):
        units = [unit.strip("()[]-") for unit in headers.pop()]
        headers[-1] = [f"{name} {unit}".strip() for name, unit in zip(headers[-1], units)]
    for k, name in enumerate(headers[-1] if headers else ()):
        if k not in columns and name in REAL_NAMES | IMAGINARY_NAMES and len(headers[-1]) <= 4:
            raise ReadError(f"its column {name!r} holds no numbers")
    return [headers[-1][k] for k in columns] if headers else []


def _is_unit(cell: str) -> bool:
    return cell in TIME_UNITS or bool(re.fullmatch(r"[(\[].*[)\]]|-?|m?v|volts?", cell))


def _is_pandas_header(cells: list[str]) -> bool:
    """Whether a row is what pandas writes above unnamed columns, such as ",0,1"."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _decimal_comma(rows: list[Row], hints: Hints) -> bool:
    cells = [cell for _, row in rows for cell in row if "," in cell]
    if hints.decimal is not None or not cells:
        return hints.decimal == ","
    dotted = any("." in cell for _, row in rows for cell in row)
    if dotted or all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", cell) for cell in cells):
        raise ReadError(
            f"the comma in {cells[0]!r} may mark decimals or thousands: "
            "say --decimal , or --decimal ."
        )
    return True


def to_values(rows: list[Row], hints: Hints) -> np.ndarray:
    """The values, as (columns, rows)."""
    comma = _decimal_comma(rows, hints)
    values = np.full((len(rows), max(len(cells) for _, cells in rows)), np.nan, complex)
    for k, (number, cells) in enumerate(rows):
        for column, cell in enumerate(cells):
            try:
                values[k, column] = parse_cell(cell, comma)
            except ValueError:
                raise ReadError(f"line {number} has {cell!r}, which is not a number") from None
    return values.T
