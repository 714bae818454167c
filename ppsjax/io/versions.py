"""Every version of the tables that `find` has written, so that a stored one is known as our own.

A table's version is its header. Each version only added columns at the end.

    Event CSV   1 ends at "ok". 2 adds the status and the score. 3, for an array, adds the angles.
                4 is 2 or 3 with "echo" at its end.
    Raven       1 ends at "Begin File". 2 adds the path and the offset within the file.
    Audacity    1, with no header.
    Tracks      1.
"""

import re
from collections.abc import Iterator

OWN_LABEL = r"(chirp|echo)(, \d+ harmonics)?"
TRACKS_1 = ("file", "event", "time_s", "frequency_hz")
RAVEN_1 = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)"),
    *("Low Freq (Hz)", "High Freq (Hz)", "Annotation", "Begin File"),
)
RAVEN_2 = (*RAVEN_1, "Begin Path", "File Offset (s)")
_CSV_COLUMNS = (14, 16, 20)  # In versions 1, 2 and 3.
_TIMES = r"\d+\.\d{9}\t\d+\.\d{9}"
_RAVEN_ROW = rf"\tSpectrogram 1\t\d+\t{_TIMES}(\t-?\d+\.\d{{3}}){{2}}\t{OWN_LABEL}\t"


def is_own(kind: str, lines: Iterator[str], columns: tuple[str, ...]) -> bool:
    """Whether a release of `find` wrote these lines, and nobody has added labels to them.
    `columns` are those of the event CSV's version 3."""
    if kind == "audacity":
        return all(re.fullmatch(rf"{_TIMES}\t{OWN_LABEL}", line) for line in lines)
    header = next(lines)
    if kind == "json":
        return header.startswith('{"file": ')
    if kind == "tracks":
        return header == ",".join(TRACKS_1)
    if kind == "csv":
        versions = (",".join(columns[:count]) for count in _CSV_COLUMNS)
        return header.removesuffix(",echo") in versions
    is_known = tuple(header.split("\t")) in (RAVEN_1, RAVEN_2)
    rows = enumerate(lines, 1)
    return is_known and all(re.match(f"{number}{_RAVEN_ROW}", line) for number, line in rows)
