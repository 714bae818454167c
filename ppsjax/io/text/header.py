"""The names above the columns.

    header  = heading (separator heading)*
    heading = name [unit]
    unit    = "(" text ")" | "[" text "]" | ["in"] a known unit

Where the separator is a space, a name may hold spaces too. The number of columns is known, so the
header is cut at that many of its strongest joints.
"""

import itertools
import re

from ..names import words
from ..quantities import SECONDS

TIME_UNITS = {
    **SECONDS,
    **dict.fromkeys(("second", "seconds", "secs"), 1.0),
    **dict.fromkeys(("msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("usec", "μsec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
}
INDEX_NAMES = {
    *("n", "k", "index", "idx", "#", "no", "no.", "sample number", "unnamed: 0", "x sequence"),
}
BRACKETED = r"[(\[{][^)\]}]*[)\]}]"
_TIME_WORDS = {"t", "time", "times", "timestamp", "seconds", "sec", "secs", "epoch", "elapsed"}
_FILLER = {"in", "unix", "utc", "stamp", "relative", "absolute", "rel", "abs", "sample", "since"}
_OTHER_UNITS = r"[mμuk]?[va]|volts?|sequence|counts?|pa"
_TOKEN = re.compile(rf'"[^"]*"|{BRACKETED}|[^\s,;|(\[{{]+')
_SEPARATOR = re.compile(r"[\t,;|]|  ")
_EPOCH_SECONDS = (3e8, 5e9)  # Unix times from 1979 to 2128.


def is_unit(text: str) -> bool:
    """Whether a token, or a cell in a row of units, is a unit."""
    return text in TIME_UNITS or bool(re.fullmatch(f"{BRACKETED}|{_OTHER_UNITS}", text))


def _joint(left: str, gap: str, right: str) -> int:
    """How surely one heading ends and the next begins between two tokens. 0 is never."""
    if re.fullmatch(BRACKETED, right) and not re.fullmatch(BRACKETED, left):
        return 0
    if _SEPARATOR.search(gap) or '"' in left + right:
        return 5
    if is_unit(right) or right in ("in", "since", "/") or left in (*_FILLER, "/"):
        return 1
    if is_unit(left) or left in INDEX_NAMES:
        return 4
    return 2 if right in _TIME_WORDS else 3


def split_header(line: str, count: int) -> list[str]:
    """`count` headings in lower case, or fewer if the line cannot be cut so often."""
    if re.search(r"[=:]\s*[-+.]?\d", line):  # A setting.
        return []
    line = line.lower()
    tokens = list(_TOKEN.finditer(line))
    joints = {
        right.start(): _joint(left[0], line[left.end() : right.start()], right[0])
        for left, right in itertools.pairwise(tokens)
    }
    strongest = sorted(filter(joints.get, joints), key=lambda at: -joints[at])[: count - 1]
    edges = [0, *sorted(strongest), len(line)]
    return [line[start:stop].strip(' \t,;|"') for start, stop in itertools.pairwise(edges)]


def names_a_time(heading: str) -> bool:
    """Whether a column under this heading holds times, whatever its values."""
    name = set(words(re.sub(BRACKETED, " ", heading)))
    return bool(name & _TIME_WORDS) and name <= _TIME_WORDS | _FILLER | TIME_UNITS.keys()


def mentions_a_time(heading: str) -> bool:
    """Whether a column under this heading holds times, if its values rise evenly."""
    parts = words(heading)
    return bool(_TIME_WORDS.intersection(parts)) or (bool(parts) and parts[-1] in TIME_UNITS)


def is_prose(heading: str) -> bool:
    """Whether it could begin a title: it has no unit, and does not begin as a time."""
    return not re.search(BRACKETED, heading) and not _TIME_WORDS.intersection(words(heading)[:1])


def stated_unit(heading: str) -> float | None:
    """Seconds to the unit of time that a heading gives. A factor, as in (0.1 ms), is not read."""
    units = [TIME_UNITS[word] for word in words(heading) if word in TIME_UNITS]
    brackets = "".join(re.findall(BRACKETED, heading)).partition("since")[0]
    return units[-1] if units and not re.search(r"[\d/]", brackets) else None


def implied_unit(heading: str, first_value: float) -> float | None:
    """The same for a heading that says no more than that it is a time, or for none."""
    if not set(words(heading)) <= _TIME_WORDS | _FILLER:
        return None
    for unit in (1e-3, 1e-6, 1e-9):  # The size of a Unix time shows its unit.
        if _EPOCH_SECONDS[0] < first_value * unit < _EPOCH_SECONDS[1]:
            return unit
    return 1.0


def remarked_unit(lines: list[str]) -> float | None:
    """The unit in a remark such as "Column 1: time (ms)". One that a value follows is a setting."""
    for line in lines:
        for match in re.finditer(
            rf"\btime\s*({BRACKETED}|in \w+)(?![\s:=,;]*[-+.\d])", line.lower()
        ):
            if unit := stated_unit(match[0]):
                return unit
    return None
