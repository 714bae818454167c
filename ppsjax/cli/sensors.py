"""The flags that describe an array of sensors."""

import csv
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import ppsjax as pps

from ..io.text.decoding import encoding_of
from .common import file_in, option, start_jax

if TYPE_CHECKING:
    from ..models.array import AbstractArray

PANEL = "Sensor arrays"
Spacing = Annotated[float | None, option("Distance between sensors on a line.", panel=PANEL)]
Positions = Annotated[
    str | None,
    option("Or a table of x, y and perhaps z; or 0,1.5,4 on a line.", panel=PANEL, metavar="CSV"),
]
WaveSpeed = Annotated[float | None, option("Speed of the wave, per second.", panel=PANEL)]


def array_of(
    spacing: float | None, positions: str | None, speed: float | None
) -> "AbstractArray | None":
    """None if none of the flags was given."""
    if spacing is None and positions is None and speed is None:
        return None
    if speed is None or (spacing is None) == (positions is None):
        raise ValueError("an array needs --speed, and either --spacing or --positions")
    start_jax()
    if positions is None:
        return pps.UniformLinearArray(spacing, speed)
    if file := file_in(positions):
        rows = _coordinates(file)
        if len(rows) > 1 and len(rows[0]) > 1:
            return pps.SensorArray(rows, speed)
        return pps.LinearArray(sum(rows, []), speed)
    try:
        distances = [float(position) for position in positions.split(",")]
    except ValueError:
        raise ValueError(f"--positions must be a file or like 0,1.5,4, not {positions!r}") from None
    return pps.LinearArray(distances, speed)


def _coordinates(file: Path) -> list[list[float]]:
    """A row for each sensor. Under a header, only the columns named x, y and z count."""
    data = file.read_bytes()
    text = data.decode(encoding_of(data), "replace").lstrip("\ufeff")
    lines = [line.strip() for line in text.splitlines() if re.match(r"(?!\s*(#|sep=)).*\w", line)]
    mark = next((mark for mark in ";\t," if lines and mark in lines[0]), " ")
    rows = [
        [c for c in row if c] for row in csv.reader(lines, delimiter=mark, skipinitialspace=True)
    ]
    named = [
        re.fullmatch(r"([xyz])([ _(\[]+m[)\]]?)?", c.strip().lower()) for c in sum(rows[:1], [])
    ]
    axes = sorted((name[1], column) for column, name in enumerate(named) if name)
    try:
        if axes and "xyz".startswith("".join(axis for axis, _ in axes)):
            rows = [[row[column] for _, column in axes] for row in rows[1:]]
        if len({len(row) for row in rows}) == 1:
            return [[float(cell.replace(",", ".")) for cell in row] for row in rows]
    except (ValueError, IndexError):
        pass
    raise ValueError(
        f"{file}: it must have a row for each sensor, of x, y and perhaps z in metres, "
        "under a header of those letters or none"
    )
