"""Values as cells that a spreadsheet shows as they were typed."""

import re
from collections.abc import Iterable

# A cell that begins with one of these would run as a formula. The apostrophe, which marks a cell as
# text, is among them so that marking can be undone.
_MARKED = ("=", "+", "-", "@", "\t", "\r", "'")


def as_cell(value: object) -> object:
    """A number to nine digits, or text that stays text."""
    if isinstance(value, float):
        return f"{value:.9g}"
    return f"'{value}" if isinstance(value, str) and value.startswith(_MARKED) else value


def from_cell(text: str) -> str:
    """The text that `as_cell` was given."""
    return text.removeprefix("'")


def csv_line(cells: Iterable[object]) -> str:
    """A row of a CSV file. Where a comma marks decimals, a spreadsheet splits rows at semicolons or
    tabs, so cells that hold those are quoted too. Python's `csv` cannot be told to do that."""

    def quoted(text: str) -> str:
        return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text

    return ",".join(quoted("" if cell is None else str(cell)) for cell in cells) + "\n"
