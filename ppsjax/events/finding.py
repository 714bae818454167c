"""The entry point for long captures."""

import dataclasses
import os
import threading
from collections.abc import Callable, Iterator
from typing import Unpack

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..engines.lattice import MAX_ORDER
from ..estimators.arguments import as_samples
from ..estimators.array.method import Geometry
from ..io.quantities import band_in_cycles, parse_hertz
from ..io.recording import Recording
from ..io.selection import Reading, Selection, select
from ..models.array import AbstractArray
from ..models.checks import require_integer
from ..runtime.progress import progress_bar
from ..runtime.threads import cores, in_order, thread_pool
from .baseband import Capture, Load
from .bearing import middle_sensor, with_direction
from .calls import Call
from .detector import BLOCK, MARGIN, Detection, detect, scenes
from .echoes import with_masked
from .event import Event, Events
from .fitting import event_of
from .level import millisecond

Hertz = tuple[float | str, float | str]

_MOST_WORKERS = 4  # Each holds a block's transform, or a window's fit.
_RINGING = 150  # Milliseconds, after which a call masks nothing that it would matter to.


def find(
    capture: str | os.PathLike[str] | Recording | ArrayLike,
    *,
    band: Hertz | None = None,
    order: int | None = None,
    sample_rate: float | None = None,
    progress: bool = False,
    array: AbstractArray | None = None,
    echoes: bool | None = None,
    **reading: Unpack[Reading],
) -> Events:
    """Find every chirp in a capture of any length, and fit each with `decompose`.

    A file is read block by block. The work is in float64, whatever JAX's setting.

    Args:
        capture: A file that `read` takes, a `Recording`, or one channel of samples, (samples,).
            With an array, (sensors, samples).
        band: (low, high) in Hz. It then looks only there.
        order: The degree of every phase. Chosen for each event if left out.
        sample_rate: In Hz. Needed for samples, and for a file that does not give it.
        progress: Show a progress bar.
        array: The sensors that recorded the channels. Each event then gets its direction.
        echoes: List the weaker copies of a call that follow it, with `echo` set. By default they
            are listed for complex samples, and not for real ones.
        **reading: For a file, the options of `read`.

    Returns:
        The `Events`, in order of time.

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=20_000)
        >>> pps.find(noise, sample_rate=48_000)
        0 events
    """
    if isinstance(capture, str | os.PathLike):
        if sample_rate is not None:
            reading["rate"] = sample_rate
        source = from_file(select(capture, **all_channels(reading, array)), array)
    elif reading:
        raise TypeError(f"{', '.join(reading)} applies only to a file")
    else:
        source = _from_samples(capture, sample_rate, array)
    with progress_bar(source.name or "samples", source.length, progress) as bar:
        return Events(each_event(source, band, order, echoes, bar.advance))


@dataclasses.dataclass(frozen=True)
class Source:
    """Samples that can be read in parts."""

    name: str | None
    load_all: Load  # Every channel, if there is a geometry.
    stretches: list[tuple[int, int]]  # Each is continuous.
    rate: float
    geometry: Geometry | None

    def load(self, start: int, stop: int) -> np.ndarray:
        """The channel that is searched."""
        y = self.load_all(start, stop)
        return y if self.geometry is None else y[middle_sensor(self.geometry)]

    @property
    def length(self) -> int:
        return sum(stop - start for start, stop in self.stretches)


def all_channels(reading: Reading, array: AbstractArray | None) -> Reading:
    """The options that read what an array recorded."""
    if array is not None and reading.get("channel") not in (None, "all"):
        raise ValueError("an array takes all the channels: leave out --channel")
    return reading if array is None else reading | {"channel": "all"}


def _geometry(
    y: np.ndarray, array: AbstractArray | None, rate: float, carrier: float | None
) -> Geometry | None:
    if y.ndim != (1 if array is None else 2):
        raise ValueError(
            "the capture must be one channel, (samples,), or (sensors, samples) with an array, "
            f"not shape {y.shape}; for a file, give --channel"
        )
    if array is None:
        return None
    with jax.enable_x64(True):
        return Geometry.of(array, len(y), rate, carrier if np.iscomplexobj(y) else None)


def from_file(selection: Selection, array: AbstractArray | None = None) -> Source:
    """A file's chosen range and channel."""
    if (rate := selection.sample_rate) is None:
        raise ValueError(f"{selection.path}: its sample rate is unknown: give --rate")
    first = selection.load(selection.first, selection.first + 1)
    geometry = _geometry(first, array, rate, selection.source.carrier(selection.first))
    reading = threading.Lock()  # An archive's member has one position for all its readers.

    def load(start: int, stop: int) -> np.ndarray:
        with reading:
            return selection.load(start, stop)

    return Source(str(selection.path), load, selection.stretches(), rate, geometry)


def _from_samples(
    capture: Recording | ArrayLike, sample_rate: float | None, array: AbstractArray | None
) -> Source:
    first, carrier = 0, None
    if isinstance(capture, Recording):
        first, carrier = capture.start, capture.carrier
        sample_rate = capture.sample_rate if sample_rate is None else sample_rate
        capture = capture.samples
    with jax.enable_x64(True):
        samples = np.asarray(as_samples(capture, "capture", ("samples",)))
    geometry = _geometry(samples, array, sample_rate or 1.0, carrier)
    if sample_rate is None:
        raise ValueError("sample_rate is needed, in Hz; give 1 to work in cycles per sample")
    dtype = np.result_type(samples.dtype, np.float64)

    def load(start: int, stop: int) -> np.ndarray:
        return samples[..., start - first : stop - first].astype(dtype)

    stretches = [(first, first + samples.shape[-1])]
    return Source(None, load, stretches, parse_hertz(sample_rate, "sample_rate"), geometry)


def each_event(
    source: Source,
    band: Hertz | None,
    order: int | None,
    echoes: bool | None,
    advance: Callable[[int], None],
) -> Iterator[Event]:
    """The events of a source, as they are found. `advance` is told of each block's samples."""
    order = None if order is None else require_integer("order", order, 0, MAX_ORDER)
    first = source.stretches[0][0]
    is_real = not np.iscomplexobj(source.load(first, first + 1))
    cycles = band_in_cycles(band, source.rate, is_real)
    # A fitted law may overshoot where a call fades, but real samples hold no such frequency.
    limits = (0, source.rate / 2) if is_real else (-np.inf, np.inf)
    workers = min(cores(), _MOST_WORKERS)
    ms = millisecond(source.rate, is_real)
    echoes = not is_real if echoes is None else echoes

    def calls(samples: range) -> Iterator[tuple[Capture, Call]]:
        def block(start: int) -> Detection:
            low, high = start - MARGIN, start + BLOCK + MARGIN
            held = max(low, samples.start), min(high, samples.stop)
            y = np.pad(source.load(*held), (held[0] - low, high - held[1]), constant_values=np.nan)
            advance(min(BLOCK, samples.stop - start))
            return detect(y, start, cycles)

        blocks = in_order(pool, block, samples[::BLOCK], workers)
        for peaks, floor, offset in scenes(blocks, quiet=max(_RINGING * ms, 2 * MARGIN)):
            capture = Capture(source.load, samples, source.rate, order, floor, offset)
            heard = with_masked(peaks, ms, not is_real)
            yield from ((capture, call) for call in heard if echoes or not call.is_echo)

    def fitted(call: tuple[Capture, Call]) -> Event | None:
        with jax.enable_x64(True):
            event = event_of(*call)
            if event is None or source.geometry is None:
                return event
            return with_direction(event, source.load_all, call[0].samples, source.geometry)

    with thread_pool(workers) as pool:
        found = (call for stretch in source.stretches for call in calls(range(*stretch)))
        for event in in_order(pool, fitted, found, 8 * workers):
            if event is not None:
                hertz = np.clip(event.frequency_hz, *limits)
                yield dataclasses.replace(event, file=source.name, frequency_hz=hertz)
