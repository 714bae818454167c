"""The look that all figures share."""

import io
import re
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#999999")
MASKED = "#B2182B"
MARKERS = "os^Dvp*"


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        return rendered(self, "png", dpi=80)


class _Powers(LogFormatterSciNotation):
    """Labels such as 2×10⁻⁵ in plain text. Typesetting them would take half of a figure's time."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        raised = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
        label = super().__call__(x, pos).replace("\N{MINUS SIGN}", "-").replace(r"\times", "×")
        label = re.sub(r"\^\{(.*?)\}", lambda power: power[1].translate(raised), label)
        return re.sub(r"\\mathdefault|[${}]", "", label)


def masking(colours: str) -> Colormap:
    """A colour map that shows NaN as masked."""
    return matplotlib.colormaps[colours].with_extremes(bad=MASKED)


def literal(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics, nor hide from a legend for
    beginning with an underscore."""
    drawable = re.sub("[\ud800-\udfff]", "\N{REPLACEMENT CHARACTER}", str(text))  # Stray bytes.
    escaped = drawable.replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def logarithmic(ax: Axes) -> None:
    """Give the axes a logarithmic y scale."""
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(_Powers())
    ax.yaxis.set_minor_formatter(_Powers(labelOnlyBase=False))


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """A figure with a grid of axes, each of this size in inches."""
    figure = _Shown(figsize=(size[0] * columns, size[1] * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def rendered(figure: Figure, kind: str, dpi: int = 160) -> bytes:
    """The figure as the bytes of a PNG or PDF file."""
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=dpi)
    return file.getvalue()
