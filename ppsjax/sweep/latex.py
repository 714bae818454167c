"""A study's results as a table for a paper."""

import math
from collections.abc import Sequence
from typing import Any

from .statistics import IN_DOUBT, is_in_doubt

_WORDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"\\text{word}{{}}" for sign, word in (_WORDS | {"|": "bar"}).items()}
    | {"[": "{[}", "*": "{*}", "\n": " "}  # After a line's end, the first two would be its options.
)


def _number(value: Any, figures: int = 3) -> str:
    if not isinstance(value, int | float) or isinstance(value, bool) or not math.isfinite(value):
        return "--" if value is None else str(value).translate(_ESCAPES)
    if isinstance(value, int):
        return f"${value}$"
    digits, _, exponent = f"{value:.{figures}g}".partition("e")
    return f"${digits} \\times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"


def tabular(rows: Sequence[dict[str, Any]], keys: Sequence[str], column: str) -> str:
    """A line for each value of the `keys`, with each method's value of the `column`."""
    labels = list(dict.fromkeys(row["method"] for row in rows))
    cells: dict[tuple, dict[str, str]] = {}
    for row in rows:
        dagger = r"$^\dagger$" if column in ("mse", "mse_over_crb") and is_in_doubt(row) else ""
        at = tuple(row[key] for key in keys)
        cells.setdefault(at, {})[row["method"]] = _number(row[column]) + dagger

    names = ["SNR (dB)" if key == "snr_db" else key.split(".")[-1] for key in keys]
    head = [name.translate(_ESCAPES) for name in [*names, *labels]]
    body = [
        [*(_number(x, 12) for x in at), *(of.get(k, "--") for k in labels)]
        for at, of in cells.items()
    ]
    first, *others = (" & ".join(line) + r" \\" for line in [head, *body])
    lines = [r"\toprule", first, r"\midrule", *others, r"\bottomrule"]
    if any(r"$^\dagger$" in line for line in others):
        note = rf"\footnotesize $^\dagger${IN_DOUBT.capitalize()}."
        lines.append(rf"\multicolumn{{{len(head)}}}{{l}}{{{note}}}")
    return "\n".join([rf"\begin{{tabular}}{{{'r' * len(head)}}}", *lines, r"\end{tabular}"])
