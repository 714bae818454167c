"""Numbers as text. This file does not import JAX."""

import math
from typing import SupportsFloat, SupportsInt


def with_error(value: float, std: float) -> tuple[str, str]:
    """A value to the second digit of its uncertainty, and that uncertainty."""
    if not (math.isfinite(value) and math.isfinite(std) and std > 0 and value):
        return f"{value:.6g}", f"{std:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) + 2
    return f"{value:#.{min(max(digits, 2), 15)}g}".rstrip("."), f"{std:.2g}"


def aligned(table: list[list[str]]) -> list[str]:
    """The rows of a table as lines of text."""
    widths = [max(map(len, column)) for column in zip(*table)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def order_in_words(order: SupportsInt, frequency: SupportsFloat) -> str:
    """A component's order. One with no polynomial is a free law, or a burst with no frequency."""
    if math.isnan(frequency):
        return "burst"
    return "free" if int(order) < 0 else str(int(order))
