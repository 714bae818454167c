"""The entry point for long captures."""

import dataclasses
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Unpack

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..engines.lattice import MAX_ORDER
from ..estimators.arguments import as_samples
from ..io.quantities import band_in_cycles, parse_hertz
from ..io.recording import Recording
from ..io.selection import Reading, Selection, select
from ..models.checks import require_integer
from ..runtime.progress import progress_bar
from ..runtime.threads import cores, in_order
from .baseband import Capture
from .calls import Call, calls_of
from .detector import BLOCK, MARGIN, Detection, detect, scenes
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
    **reading: Unpack[Reading],
) -> Events:
    """Find every chirp in a capture of any length, and fit each with `decompose`.

    A file is read block by block. The work is in float64, whatever JAX's setting.

    Args:
        capture: A file that `read` takes, a `Recording`, or one channel of samples, (samples,).
        band: (low, high) in Hz. It then looks only there.
        order: The degree of every phase. Chosen for each event if left out.
        sample_rate: In Hz. Needed for samples, and for a file that does not give it.
        progress: Show a progress bar.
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
        source = from_file(select(capture, **reading))
    elif reading:
        raise TypeError(f"{', '.join(reading)} applies only to a file")
    else:
        source = _from_samples(capture, sample_rate)
    with progress_bar(source.name or "samples", source.length, progress) as bar:
        return Events(each_event(source, band, order, bar.advance))


@dataclasses.dataclass(frozen=True)
class Source:
    """Samples that can be read in parts."""

    name: str | None
    load: Callable[[int, int], np.ndarray]
    stretches: list[tuple[int, int]]  # Each is continuous.
    rate: float

    @property
    def length(self) -> int:
        return sum(stop - start for start, stop in self.stretches)


def from_file(selection: Selection) -> Source:
    """A file's chosen range and channel."""
    if selection.sample_rate is None:
        raise ValueError(f"{selection.path}: its sample rate is unknown: give --rate")
    if selection.load(selection.first, selection.first + 1).ndim != 1:
        raise ValueError(f"{selection.path}: find takes one channel: give --channel")
    reading = threading.Lock()  # An archive's member has one position for all its readers.

    def load(start: int, stop: int) -> np.ndarray:
        with reading:
            return selection.load(start, stop)

    return Source(str(selection.path), load, selection.stretches(), selection.sample_rate)


def _from_samples(capture: Recording | ArrayLike, sample_rate: float | None) -> Source:
    first = 0
    if isinstance(capture, Recording):
        first = capture.start
        sample_rate = capture.sample_rate if sample_rate is None else sample_rate
        capture = capture.samples
    with jax.enable_x64(True):
        samples = np.asarray(as_samples(capture, "capture", ("samples",)))
    if samples.ndim != 1:
        raise ValueError(f"capture must be one channel, (samples,), not shape {samples.shape}")
    if sample_rate is None:
        raise ValueError("sample_rate is needed, in Hz; give 1 to work in cycles per sample")
    dtype = np.result_type(samples.dtype, np.float64)

    def load(start: int, stop: int) -> np.ndarray:
        return samples[start - first : stop - first].astype(dtype)

    return Source(
        None, load, [(first, first + len(samples))], parse_hertz(sample_rate, "sample_rate")
    )


def each_event(
    source: Source, band: Hertz | None, order: int | None, advance: Callable[[int], None]
) -> Iterator[Event]:
    """The events of a source, as they are found. `advance` is told of each block's samples."""
    order = None if order is None else require_integer("order", order, 0, MAX_ORDER)
    first = source.stretches[0][0]
    is_real = not np.iscomplexobj(source.load(first, first + 1))
    cycles = band_in_cycles(band, source.rate, is_real)
    # A fitted law may overshoot where a call fades, but real samples hold no such frequency.
    limits = (0, source.rate / 2) if is_real else (-np.inf, np.inf)
    workers = min(cores(), _MOST_WORKERS)
    pool = ThreadPoolExecutor(workers)
    ms = millisecond(source.rate, is_real)

    def calls(samples: range) -> Iterator[tuple[Capture, Call]]:
        def block(start: int) -> Detection:
            low, high = start - MARGIN, start + BLOCK + MARGIN
            held = max(low, samples.start), min(high, samples.stop)
            y = np.pad(source.load(*held), (held[0] - low, high - held[1]), constant_values=np.nan)
            advance(min(BLOCK, samples.stop - start))
            return detect(y, start, cycles)

        blocks = in_order(pool, block, samples[::BLOCK], workers)
        for peaks, floor in scenes(blocks, quiet=max(_RINGING * ms, 2 * MARGIN)):
            capture = Capture(source.load, samples, source.rate, order, floor)
            yield from ((capture, call) for call in calls_of(peaks, ms))

    def fitted(call: tuple[Capture, Call]) -> Event | None:
        with jax.enable_x64(True):
            return event_of(*call)

    try:
        found = (call for stretch in source.stretches for call in calls(range(*stretch)))
        for event in in_order(pool, fitted, found, 8 * workers):
            if event is not None:
                hertz = np.clip(event.frequency_hz, *limits)
                yield dataclasses.replace(event, file=source.name, frequency_hz=hertz)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
