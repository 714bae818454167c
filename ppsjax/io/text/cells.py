"""One cell of a text file as a number."""

import re

_MISSING = {"", "nan", "-nan", "na", "n/a", "null", "none", "∞", "+∞", "-∞", "\u2212∞"}
SPREADSHEET_ERROR = re.compile(r"(?i)#(n/a|div/0!|value!|num!|ref!|name\?|null!)")


def is_missing(cell: str) -> bool:
    """Whether the cell marks a missing sample. Oscilloscopes write ∞ when over range."""
    return cell.strip().lower() in _MISSING or bool(SPREADSHEET_ERROR.fullmatch(cell))


def parse_cell(cell: str, decimal_comma: bool) -> complex:
    """A real number, or a complex one as Python, NumPy or MATLAB writes it. Raises ValueError."""
    if is_missing(cell):
        return complex("nan")
    text = cell.strip().strip("'").lower().replace("\u2212", "-")
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    if "," in text or decimal_comma:
        group, point = (".", ",") if decimal_comma else (",", ".")
        if group in text and not re.fullmatch(
            rf"[+-]?\d{{1,3}}([{group}]\d{{3}})+([{point}]\d*)?", text
        ):
            raise ValueError(cell)
        text = text.replace(group, "").replace(point, ".")
    if (
        not re.search(r"\d|inf|nan", text) or "_" in text or re.fullmatch(r"\([^ij]*\)", text)
    ):  # (1) may mean −1.
        raise ValueError(cell)
    text = re.sub(r"(?<=\d)d(?=[+-]?\d)", "e", text)  # Fortran's exponent.
    return complex(re.sub(r"\*?(i|im)(\)?)$", r"j\2", text))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    for decimal_comma in (False, True):
        try:
            parse_cell(cell, decimal_comma)
        except ValueError:
            continue
        return not is_missing(cell)
    return False
