"""What `find` returns."""

import html
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..estimators.digits import aligned

if TYPE_CHECKING:
    from ..estimators.mixture.result import Parts

Row = dict[str, str | int | float | bool | None]

COLUMNS = (
    *("file", "start", "stop", "start_s", "stop_s", "start_hz", "end_hz", "low_hz", "high_hz"),
    *("chirp_rate_hz_per_s", "snr_db", "harmonics", "order", "ok", "status", "score"),
)
ANGLES = ("direction_deg", "direction_deg_std", "elevation_deg", "elevation_deg_std")
LAST_COLUMNS = ("echo",)  # After the angles, if there are any.
_ROWS_SHOWN = 10


@dataclass(frozen=True)
class Event:
    """One call, with its harmonics. Its frequencies are the fundamental's.

    Examples:
        >>> [field.name for field in dataclasses.fields(pps.Event)][:4]
        ['file', 'start', 'stop', 'sample_rate']
    """

    file: str | None
    """The file that it was found in, if any."""
    start: int
    """Its first sample, counted in the file."""
    stop: int
    """One past its last."""
    sample_rate: float
    """In Hz."""
    frequency_hz: np.ndarray = field(repr=False)
    """The fundamental's frequency at each of its samples."""
    snr_db: float
    """Of its strongest harmonic, against noise that fills the band at the level beside it."""
    harmonics: int
    """How many harmonics were found: 1 for a lone chirp."""
    order: int
    """The degree of its phase; −1 where no polynomial fits."""
    ok: bool
    """It is more than noise, and one chirp fits the whole of it."""
    parts: "Parts" = field(repr=False)
    """Its harmonics as `decompose` gave them, with sample 0 at `start`."""
    status: str = "OK"
    """`LOST_LOCK` if one chirp fits only a part of it, and `WANDERS` if it is no clean chirp.
    `NOT_PLANE` or `SPATIAL_ALIAS` if its direction is in doubt."""
    score: float = math.nan
    """Its energy over the noise about it, in dB, as a matched filter would give."""
    direction: float | None = None
    """If an array recorded it, in radians, as `estimate_array` gives it."""
    direction_std: float | None = None
    """Its standard deviation."""
    elevation: float | None = None
    """Likewise."""
    elevation_std: float | None = None
    """Its standard deviation."""
    echo: bool = False
    """It is a weaker copy of a call that has just sounded."""

    @property
    def start_s(self) -> float:
        return self.start / self.sample_rate

    @property
    def stop_s(self) -> float:
        return self.stop / self.sample_rate

    @property
    def start_hz(self) -> float:
        return float(self.frequency_hz[0])

    @property
    def end_hz(self) -> float:
        return float(self.frequency_hz[-1])

    @property
    def low_hz(self) -> float:
        return float(self.frequency_hz.min())

    @property
    def high_hz(self) -> float:
        return float(self.frequency_hz.max())

    @property
    def chirp_rate_hz_per_s(self) -> float:
        """The mean."""
        return (self.end_hz - self.start_hz) * self.sample_rate / max(self.stop - self.start - 1, 1)

    def track(self) -> list[tuple[float, float]]:
        """Its instantaneous frequency as (seconds, Hz), at up to 100 points from end to end."""
        at = np.unique(np.linspace(0, len(self.frequency_hz) - 1, 100).astype(int))
        return list(
            zip(((self.start + at) / self.sample_rate).tolist(), self.frequency_hz[at].tolist())
        )

    def row(self) -> Row:
        """Its figures by name, as `ppsjax find --json` prints them."""
        angles = (self.direction, self.direction_std, self.elevation, self.elevation_std)
        degrees = {name: math.degrees(x) for name, x in zip(ANGLES, angles) if x is not None}
        return {name: getattr(self, name) for name in COLUMNS} | degrees | {"echo": self.echo}


def cells(event: Event) -> dict[str, str]:
    """An event as a line of a table, by heading."""
    words = {"OK": "ok", "LOST_LOCK": "only a part", "WANDERS": "not clean"}
    length = event.stop_s - event.start_s
    decimals = max(6, 2 - math.floor(math.log10(length)))  # At least three digits of the length.
    line = {
        "start (s)": f"{event.start_s:.{decimals}f}",
        "length (ms)": f"{1e3 * length:.{decimals - 3}f}",
        "from (Hz)": f"{event.start_hz:.6g}",
        "to (Hz)": f"{event.end_hz:.6g}",
        "rate (Hz/s)": f"{event.chirp_rate_hz_per_s:.6g}",
        "SNR (dB)": f"{event.snr_db:.1f}",
        "harmonics": str(event.harmonics),
        "status": "echo, " * event.echo + words.get(event.status, "no bearing"),
        "score": f"{event.score:.1f}",
    }
    if event.direction is not None:
        line["direction (°)"] = f"{math.degrees(event.direction):.1f}"
    if event.elevation:
        line["elevation (°)"] = f"{math.degrees(event.elevation):.1f}"
    return line


class Events(list[Event]):
    """The result of `find`: a list of `Event`, in order of time.

    Args:
        events: The items.

    Examples:
        >>> pps.Events().columns()["start"]
        []
    """

    def __init__(self, events: Iterable[Event] = ()) -> None:
        super().__init__(events)

    def columns(self) -> dict[str, list]:
        """A column for each figure, as `pandas.DataFrame` takes them."""
        rows = [event.row() for event in self]
        return {
            name: [row[name] for row in rows]
            for name in (rows[0] if rows else COLUMNS + LAST_COLUMNS)
        }

    def __repr__(self) -> str:
        shown = f", of which the first {_ROWS_SHOWN}" if len(self) > _ROWS_SHOWN else ""
        lines = [cells(event) for event in self[:_ROWS_SHOWN]]
        table = aligned([list(lines[0]), *(list(line.values()) for line in lines)]) if self else []
        return "\n".join([f"{len(self):,} events{shown}", *table])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
