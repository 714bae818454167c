"""A text's cells as numbers: in blocks by NumPy's parser if the table is regular, and otherwise
cell by cell."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..recording import Hints, ReadError
from .cells import parse_cell
from .decoding import decode, encoding_of
from .layout import Layout, find_layout
from .times import stamps_to_seconds

_HEAD_CHARACTERS = 2**13  # The layout of a longer file is judged from this much.
_LEAST_ROWS = 16  # A head with fewer rows of data is mostly title, and says too little.
_BLOCK_CHARACTERS = 2**16
_MATLAB_UNIT = re.compile(r"(?<=\d)i")


@dataclass(frozen=True)
class Table:
    """The numbers in a text."""

    layout: Layout
    columns: list[np.ndarray]  # Real or complex; NaN where a cell is empty.
    clock: np.ndarray | None  # Seconds, from the dates and clock times.
    lines: range | list[int]  # The line of the file that each row is on.
    blank: np.ndarray | None = None  # Which rows are lines with nothing on them,
    empty: np.ndarray | None = None  # and which have only empty cells.


def read_table(path: Path, hints: Hints) -> Table:
    """Both ways give the same table; the second also names what is wrong."""
    try:
        with warnings.catch_warnings(action="error"):
            return _in_blocks(path, hints)
    except (ValueError, IndexError, Warning):
        return _cell_by_cell(find_layout(decode(path.read_bytes()), hints))


def _cell_by_cell(layout: Layout) -> Table:
    values = np.full((len(layout.columns), len(layout.rows)), np.nan, complex)
    for place, (number, cells, _) in enumerate(layout.rows):
        for column, k in enumerate(layout.columns if any(cells) else ()):
            try:
                values[column, place] = parse_cell(cells[k], layout.decimal_comma)
            except ValueError:
                raise ReadError(f"line {number} has {cells[k]!r}, which is not a number") from None
    stamps = [" ".join(c[k] for k in layout.stamps if k < len(c)) for _, c, _ in layout.rows]
    return Table(
        layout,
        list(values),
        stamps_to_seconds(stamps) if layout.stamps else None,
        [row.number for row in layout.rows],
        blank=np.array([not row.cells for row in layout.rows]),
        empty=np.array([not any(row.cells) for row in layout.rows]),
    )


def _row_type(layout: Layout) -> np.dtype:
    """A field for every cell of a row, so that a row of any other width is an error."""
    cells = layout.rows[0].cells
    kinds = ["U1"] * len(cells)
    for k in layout.columns:
        is_complex = any(re.search(r"\d[ij]", row.cells[k]) for row in layout.rows)
        kinds[k] = "c16" if is_complex else "f8"
    if len(layout.stamps) > 1:
        raise ValueError("the date and the time are in two columns")
    for k in layout.stamps:
        kinds[k] = "M8[ns]"
    return np.dtype([(str(k), kind) for k, kind in enumerate(kinds)])


def _parse_block(block: str, layout: Layout, row_type: np.dtype) -> np.ndarray:
    def parse(text: str) -> np.ndarray:
        lines = text.split("\n")
        options = {"delimiter": layout.delimiter, "comments": None, "quotechar": '"'}
        rows = np.loadtxt(lines, row_type, ndmin=1, **options)  # type: ignore[call-overload]
        if len(rows) != len(lines):
            raise ValueError("some lines are blank")
        return rows

    if layout.decimal_comma:
        if "." in block or layout.delimiter == ",":
            raise ValueError("both decimal marks are used")
        block = block.replace(",", ".")
    if layout.stamps:
        block = block.replace("Z", "")
    try:
        return parse(block)
    except ValueError:  # Once more, with MATLAB's imaginary unit and with empty cells as NaN.
        mark = re.escape(layout.delimiter or " ")
        if re.search(f"(?m)^{mark}+$", block):
            raise
        block = re.sub(f"(?m)(?<={mark})(NA|N/A|null|[+-]?∞)?(?={mark}|$)", "nan", block)
        return parse(_MATLAB_UNIT.sub("j", block))


def _in_blocks(path: Path, hints: Hints) -> Table:
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(400))
    with path.open(encoding=encoding, errors="surrogateescape") as file:
        head = file.read(_HEAD_CHARACTERS) + file.readline(_HEAD_CHARACTERS)
        if not file.read(1):
            raise ValueError("the file is short")
        layout = find_layout(decode(head.encode("utf-8", "surrogateescape")), hints)
        if len(layout.rows) < _LEAST_ROWS:
            raise ValueError("the head holds too few rows")
        row_type = _row_type(layout)
        first = layout.rows[0].number
        file.seek(0)
        for _ in range(first - 1):
            file.readline()
        parts = []
        while block := file.read(_BLOCK_CHARACTERS) + file.readline():
            block = block.removeprefix("\ufeff")
            is_last = len(block) < _BLOCK_CHARACTERS
            if block := block.rstrip("\n") if is_last else block.removesuffix("\n"):
                parts.append(_parse_block(block, layout, row_type))

    def column(k: int) -> np.ndarray:
        return np.concatenate([part[str(k)] for part in parts])

    if any(np.strings.isdigit(column(k)).any() for k in _passed_over(layout)):
        raise ValueError("a column that began empty holds numbers")
    clock = None
    if layout.stamps:
        stamps = column(layout.stamps[0])
        clock = (stamps - stamps[0]) / np.timedelta64(1, "s")
    columns = [column(k) for k in layout.columns]
    return Table(layout, columns, clock, range(first, first + len(columns[0])))


def _passed_over(layout: Layout) -> set[int]:
    return set(range(len(layout.rows[0].cells))) - {*layout.columns, *layout.stamps}
