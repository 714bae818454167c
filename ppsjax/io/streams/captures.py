"""The captures of a SigMF recording: where samples were lost, and where the receiver was retuned.

Lost samples are put back as NaN, so that sample numbers count time.
"""

import bisect
import dataclasses
import re
import warnings
from datetime import UTC, datetime
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..recording import MAX_VALUES, Break, Source

Capture = dict[str, int | float | str]


class Segment(NamedTuple):
    """A run of samples with none lost inside it."""

    at: int  # Its first sample, counting the lost ones before it.
    stored: int  # The same sample's place in the data file.
    length: int
    frequency: float | None


class Stamp(NamedTuple):
    """A `core:datetime`, in exact seconds."""

    time: Fraction
    resolution: Fraction


def _stamp(capture: Capture) -> Stamp | None:
    match = re.fullmatch(r"(.*T[\d:]+)(?:\.(\d+))?(.*)", str(capture.get("core:datetime", "")))
    if not match:
        return None
    try:
        whole = datetime.fromisoformat(match[1] + match[3])
    except ValueError:
        return None
    digits = match[2] or ""
    resolution = Fraction(1, 10 ** len(digits))
    seconds = round(whole.replace(tzinfo=whole.tzinfo or UTC).timestamp())
    return Stamp(seconds + int(digits or 0) * resolution, resolution)


class _Clocks:
    """Follows the two things that can show a loss: the global index and the date-time."""

    def __init__(self, rate: float | None) -> None:
        self.rate = Fraction(rate) if rate else None
        self.lead: int | None = None  # By how much the global index runs ahead of the data file.
        self.last: tuple[Stamp, int] | None = None  # The latest stamp, and its sample.

    def lost_before(self, capture: Capture, at: int) -> int:
        """The samples lost before a capture that would otherwise begin at `at`."""
        stamp = _stamp(capture)
        if "core:global_index" in capture:
            lead = int(capture["core:global_index"]) - int(capture.get("core:sample_start", 0))
            lost = 0 if self.lead is None else lead - self.lead
            self.lead = lead
        else:
            lost = self._by_stamp(stamp, at) if stamp else 0
            self.lead = (self.lead or 0) + lost
        if stamp:
            self.last = (stamp, at + lost if _can_fill(lost) else at)
        return lost

    def _by_stamp(self, stamp: Stamp, at: int) -> int:
        if self.last is None or self.rate is None:
            return 0
        earlier, sample = self.last
        lost = (stamp.time - earlier.time) * self.rate - (at - sample)
        tick = float(min(stamp.resolution, earlier.resolution) * self.rate)
        if -max(tick, 1) < lost < max(tick / 2, 1):  # No more than the stamps' rounding.
            return 0
        if tick > 1 and _can_fill(round(lost)):
            warnings.warn(
                f"core:datetime shows a gap at sample {at}, but gives its length only to "
                f"{float(tick):g} samples; a fit across it may be wrong",
                stacklevel=2,
            )
        return round(lost)


def _can_fill(lost: int) -> bool:
    return 0 <= lost < MAX_VALUES


def with_captures(source: Source, captures: list[Capture], first: int) -> Source:
    """`source` with its gaps filled and its breaks marked. `first` is `core:offset`."""
    starts = [int(capture.get("core:sample_start", first)) - first for capture in captures]
    edges = np.clip([0, *starts[1:], source.length], 0, source.length).tolist()
    clocks = _Clocks(source.sample_rate)
    segments: list[Segment] = []
    breaks: list[Break] = []
    at = 0
    frequency = None
    for capture, start, stored, end in zip(captures or [{}], starts or [0], edges, edges[1:]):
        # The first segment also holds any samples that lie before the first capture.
        lost = clocks.lost_before(capture, at if segments else start)
        if _can_fill(lost):
            at += lost
        elif lost > 0:
            breaks.append(Break(at, f"a gap of {lost:,} lost samples, too long to fill, lies"))
        else:
            breaks.append(Break(at, "the captures' clock jumps backwards"))
        stated = float(capture["core:frequency"]) if "core:frequency" in capture else frequency
        if frequency not in (None, stated):
            breaks.append(Break(at, "the receiver was retuned"))
        frequency = stated
        segments.append(Segment(at, stored, end - stored, frequency))
        at += end - stored

    def place_of(sample: int) -> int:
        return max(bisect.bisect_right(segments, sample, key=lambda s: s.at) - 1, 0)

    def load(start: int, stop: int) -> np.ndarray:
        samples = np.full((source.channels, stop - start), np.nan, np.result_type(1.0, kind))
        for segment in segments[place_of(start) : place_of(stop) + 1]:
            low = max(start, segment.at)
            high = min(stop, segment.at + segment.length)
            shift = segment.stored - segment.at
            if low < high:
                samples[:, low - start : high - start] = source.load(low + shift, high + shift)
        return samples

    def carrier(sample: int) -> float | None:
        stated = (s.frequency for s in segments[place_of(sample) :] if s.frequency is not None)
        return next(stated, None)

    def stored_index(sample: int) -> int:
        segment = segments[place_of(sample)]
        return first + segment.stored + min(sample - segment.at, segment.length)

    kind = complex if source.complex else float
    cut = source.cut and source.cut._replace(promised=source.cut.promised + at - source.length)
    return dataclasses.replace(
        source,
        length=at,
        load=load,
        carrier=carrier,
        cut=cut,
        breaks=tuple(breaks),
        stored_index=stored_index,
    )
