"""The sample rate that is stated above a table.

setting = name [unit] separator number [unit]
"""

import re
import warnings
from collections.abc import Iterator

from ..names import INTERVAL_NAMES, RATE_NAMES, words
from ..quantities import parse_hertz
from ..recording import ReadError
from .header import BRACKETED, TIME_UNITS
from .layout import Layout
from .times import simplest

RATES_AGREE = 0.01  # Two statements of one rate may differ by this share, through rounding.
_SETTING = re.compile(
    rf"""(?P<name>[A-Za-z][A-Za-z_ ]*?) \s* (?P<before>{BRACKETED})?
    (?P<separator>[\s:=,;|"]+)
    (?P<number>\+?(?:\d{{1,3}}(?:[ '’_]\d{{3}})+(?!\d)|\.?\d+)(?:[.,]\d+)*\.?(?:[eE][+-]?\d+)?)
    (?![\d:-])
    (?:[ ]*(?P<after>{BRACKETED}|[*^×/][^\s,;|"]*|[^\W\d_][\w/]*+(?:\ per\ \w+)?(?!\s*[:=])))?""",
    re.VERBOSE,
)
_UNIT_CELL = re.compile(r'["\t,;| ]*([^\t,;|"]+)')
_SPELLED = {
    r"(?i)hertz|(samples?|sa?)?(/| per )s(ec(ond)?)?$|^1/s$": "Hz",
    r"(?i)^kilo": "k",
    r"(?i)^mega": "M",
    r"(?i)^giga": "G",
}


def _in_hertz(is_rate: bool, number: float, unit: str) -> float | None:
    """A rate or an interval as a rate. None if its unit is unknown."""
    if not is_rate:
        seconds = TIME_UNITS.get(unit.lower() or "s")
        return seconds and simplest(1 / (number * seconds), 0)
    for spelling, short in _SPELLED.items():
        unit = re.sub(spelling, short, unit)
    try:
        return parse_hertz(f"{number!r} {unit}")
    except ReadError:
        return None


def _readings(setting: re.Match[str], plain_hertz: bool, layout: Layout) -> set[float]:
    """Each value that a setting's digits could have."""
    text = re.sub("[ '’_+]", "", setting["number"]).rstrip(".")
    grouped = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?", text)
    if setting["separator"].strip() == "," and not grouped:  # The next cell may follow.
        return {float(text.partition(",")[0])}
    found = set()
    if len(re.findall("[.,]", text)) <= 1:
        found.add(float(text.replace(",", ".")))
    if grouped:
        whole = float(text.replace(grouped[1], "").replace(",", "."))
        is_point = grouped[1] == "."
        if not found or (not is_point and plain_hertz and text.endswith(",000")):
            return {whole}
        if not is_point or layout.decimal_comma:
            found.add(whole)
    return found


def _rates(setting: re.Match[str], layout: Layout) -> set[float]:
    """Each rate that a setting could mean; none if it is about something else."""
    name, rest = setting["name"].strip(), setting.string[setting.end() :]
    unit = (setting["before"] or "").strip("()[]{} ")
    *head, last = re.split("[ _]+", name)
    if head and not unit and (last.lower() in TIME_UNITS or last.lower().endswith("hz")):
        name, unit = " ".join(head).removesuffix(" in"), last
    key = "".join(words(name))
    if key not in RATE_NAMES | INTERVAL_NAMES:
        return set()

    def in_hertz(number: float, unit: str) -> float | None:
        return _in_hertz(key in RATE_NAMES, number, unit)

    after = (setting["after"] or "").strip("()[]{} ")
    if cell := None if after else _UNIT_CELL.match(rest):
        after = cell[1].strip() if cell[1].strip() and in_hertz(1.0, cell[1].strip()) else ""
    if after and not in_hertz(1.0, after) and re.match(r"[A-Za-z_ ]+[:=]", rest):
        after = ""  # It is the first word of the next setting.
    unit = unit or after
    is_alone = not re.search(r"\w", setting.string[: setting.start()] + after + rest)
    if not (setting["separator"].strip(" ") or is_alone or (unit and in_hertz(1.0, unit))):
        return set()  # Some words and a number in a remark, such as the name of an instrument.

    numbers = _readings(setting, key in RATE_NAMES and in_hertz(1.0, unit) == 1, layout)
    rates = {rate for number in numbers if number > 0 and (rate := in_hertz(number, unit))}
    if not rates:
        warnings.warn(f"{setting[0].strip()!r} is not read as a rate: give --rate", stacklevel=2)
    return rates


def _statements(layout: Layout) -> Iterator[str]:
    """The lines above the table, and each name in them with the value that stands under it."""
    yield from (line.text for line in layout.preamble)
    for names, values in zip(layout.preamble, layout.preamble[1:]):
        if len(names.cells) > 2:
            yield from (f"{name}: {value}" for name, value in zip(names.cells, values.cells))


def stated_rates(layout: Layout) -> dict[float, str]:
    """The rate that the lines above the table state, with its words. Several are an ambiguity."""
    stated: dict[float, str] = {}
    for line in _statements(layout):
        for setting in _SETTING.finditer(line):
            for rate in sorted(_rates(setting, layout)):
                if all(abs(rate / known - 1) > RATES_AGREE for known in stated):
                    stated[rate] = setting[0].strip()
    return stated
