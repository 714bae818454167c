"""The entry point for one line through a long record."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...models.checks import require_integer
from ...runtime.batching import each, regroup
from ...runtime.compiling import compiled
from ...runtime.precision import in_float64
from ...runtime.tracing import is_traced, own_settings
from ..arguments import as_band, as_samples
from ..calling import near_length
from ..records import scale_of, shrink
from ..status import Status
from ..verdict.findings import Findings
from .baseband import Downconverter, Load
from .ridge import Anchor, best_ridge
from .smoother import Followed, follow

_SHORTEST = 64
_GROWTH = 256  # The working memory, over that of the samples.
_SEGMENT = 2**15  # Samples at the low rate. Each has its own window and bandwidth,
_OVERLAP = 2**11  # and leaves this many at each end to its neighbours.
_MOST_POINTS = 2**16  # Unless the user gives a hop.
_NEAR = 0.04  # Of the band: how far the line may be from the user's point.


class _Segment(NamedTuple):
    track: Followed
    has_data: Array
    in_doubt: Array


class Line(eqx.Module):
    """The result of `track_frequency`. Its values are NaN where the line is absent.

    Examples:
        >>> [field.name for field in dataclasses.fields(pps.Line)]
        ['sample', 'frequency', 'frequency_std', 'amplitude', 'status', 'band']
    """

    sample: Int[Array, " points"]
    """Where each estimate stands."""
    frequency: Float[Array, "*batch points"]
    """The instantaneous frequency, in cycles per sample."""
    frequency_std: Float[Array, "*batch points"]
    """Its standard deviation."""
    amplitude: Float[Array, "*batch points"]
    """In the units of the samples."""
    status: Status
    """What became of each record."""
    band: tuple[float, float] = eqx.field(static=True)
    """Where it was looked for."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """The band holds a line for at least a part of the record, and the track keeps to it."""
        return self.status == Status.OK

    def for_float32(self) -> "Line":
        """With the deviation that holds once its numbers are rounded."""
        rounding = jax.lax.stop_gradient(self.frequency) * jnp.finfo(jnp.float32).eps / 3
        return eqx.tree_at(
            lambda line: line.frequency_std, self, jnp.hypot(self.frequency_std, rounding)
        )


@in_float64
def track_frequency(
    y: ArrayLike,
    band: ArrayLike | tuple[float, float],
    hop: int | None = None,
    *,
    through: tuple[float, float] | None = None,
) -> Line:
    """Follow the instantaneous frequency of one line through a record of any length: the mains, a
    Doppler pass, a shaft's order.

    Of several lines in the band it takes the one whose level in decibels, summed over time, is
    greatest. The bandwidth comes from the data. The record is taken a part at a time, so a
    `numpy.memmap` needs little memory.

    Args:
        y: The records, (..., samples), real or complex. NaN marks a missing sample.
        band: (low, high) in cycles per sample, within which the line stays.
        hop: The samples from one estimate to the next. By default about 1/(high − low), or more if
            that would give over 65,536 points.
        through: (sample, frequency), a point near which the wanted line passes.

    Returns:
        A `Line` with the leading axes of `y`. Bad data does not raise: see `ok` and `status`.

    Examples:
        >>> n = np.arange(20_000)
        >>> y = np.random.default_rng(0).normal(np.cos(0.8 * n + 20 * np.sin(n / 3000)))
        >>> line = pps.track_frequency(y, band=(0.12, 0.135), hop=5000)
        >>> print(line.ok, line.frequency[1:].round(4))
        True [0.1272 0.1263 0.1276]
    """
    samples = as_samples(y, "y", ("samples",))
    return line_in(lambda a, b: samples[..., a:b], samples.shape[-1], band, hop, through)


@own_settings
def line_in(
    load: Load,
    length: int,
    band: ArrayLike | tuple[float, float],
    hop: int | None,
    through: tuple[float, float] | None = None,
) -> Line:
    """`track_frequency` on samples that are loaded a part at a time. It needs x64."""
    real = not jnp.iscomplexobj(load(0, 1))
    edges = as_band(band, real)
    if edges is None or is_traced(edges):
        raise ValueError(f"band must be (low, high), as plain numbers, not {band!r}")
    if length < _SHORTEST:
        raise ValueError(
            f"a line needs at least {_SHORTEST} samples along the last axis, not {length}"
        )
    mixer = Downconverter.of(tuple(edges.tolist()), length)
    count = -(-length // mixer.step)
    usual = mixer.step * -(-count // _MOST_POINTS)
    sample = np.arange(0, length, usual if hop is None else require_integer("hop", hop, 1))
    place = (sample + 0.5) / mixer.step - 0.5

    size = min(near_length(count), _SEGMENT)
    onward = size - 2 * _OVERLAP
    firsts = range(0, count - 2 * _OVERLAP, onward) if count > size else range(1)
    low_band = (edges - mixer.centre) * mixer.step

    def segment(first: int, anchor: Anchor) -> _Segment:
        return _tracks(*mixer.lowered(load, length, first, size), low_band, anchor)

    # The segment that holds the user's point goes first. Each other one joins on to its neighbour.
    at, wanted = (0, np.nan) if through is None else _as_point(through, length, edges)
    home = int(np.clip((at / mixer.step - _OVERLAP) // max(onward, 1), 0, len(firsts) - 1))
    wanted, reach = (
        (wanted - mixer.centre) * mixer.step,
        _NEAR * np.ptp(low_band) * (through is not None),
    )
    found = segment(firsts[home], _anchor(at / mixer.step - firsts[home], wanted, reach))
    pieces = {home: _own_part(found, firsts, home, place, count)}
    for way, stop in ((1, len(firsts)), (-1, -1)):
        neighbour = found
        for k in range(home + way, stop, way):
            here = _OVERLAP if way > 0 else size - _OVERLAP
            known = neighbour.track.frequency[..., here + way * onward]
            neighbour = segment(firsts[k], _anchor(here, known, reach / 100))
            pieces[k] = _own_part(neighbour, firsts, k, place, count)

    tracks, has_data, in_doubt = zip(*(pieces[k] for k in sorted(pieces)))
    frequency, variance, amplitude = (jnp.concatenate(column, axis=-1) for column in zip(*tracks))
    findings = Findings(
        may_be_noise=jnp.all(jnp.isnan(frequency), axis=-1),
        is_unresolved=jnp.any(jnp.stack(in_doubt), axis=0),
    )
    code = jnp.where(jnp.any(jnp.stack(has_data), axis=0), findings.code(), Status.NO_DATA)
    return Line(
        sample=jnp.asarray(sample),
        frequency=mixer.centre + frequency / mixer.step,
        frequency_std=jnp.sqrt(variance) / mixer.step,
        amplitude=amplitude * (2 if real else 1),
        status=Status(code),
        band=tuple(edges.tolist()),
    )


def _as_point(through: object, length: int, band: ArrayLike) -> tuple[float, float]:
    point, (low, high) = np.asarray(through), np.asarray(band)
    if point.shape != (2,) or point.dtype.kind not in "iuf":
        raise ValueError(f"through must be (sample, frequency), as plain numbers, not {through!r}")
    if not (0 <= point[0] < length and low <= point[1] <= high):
        raise ValueError(
            f"through must be a sample from 0 to {length - 1:,} and a frequency within the band, "
            f"{low:g} to {high:g} cycles per sample, not {through!r}"
        )
    return point[0], point[1]


def _anchor(*values: ArrayLike) -> Anchor:
    return Anchor(*(jnp.asarray(value, float) for value in values))


def _own_part(found: _Segment, firsts: range, k: int, place: np.ndarray, count: int) -> _Segment:
    """Segment k at those of the places that it does not leave to its neighbours."""
    start = firsts[k] + _OVERLAP if k else -1
    stop = firsts[k + 1] + _OVERLAP if k + 1 < len(firsts) else count
    at = np.clip(place[(place >= start) & (place < stop)], 0, count - 1) - firsts[k]
    return found._replace(track=_between(found.track, at))


def _between(track: Followed, at: np.ndarray) -> Followed:
    """Its values between samples."""
    below, above = np.floor(at).astype(int), np.ceil(at).astype(int)
    track = track if is_traced(track) else jax.device_get(track)
    return jax.tree.map(
        lambda x: x[..., below] + (x[..., above] - x[..., below]) * (at - below), track
    )


@compiled
def _tracks(z: Array, weights: Array, band: Array, anchor: Anchor) -> _Segment:
    """Of one segment of each record."""

    def one(z: Array, weights: Array, anchor: Anchor) -> _Segment:
        scale = scale_of(z)
        z = shrink(z, scale)
        ridge = best_ridge(jax.lax.stop_gradient(z), weights, band, anchor)
        frequency, variance, amplitude = follow(z, weights, ridge)
        inside = jnp.clip(frequency, *band)
        is_present = ridge.present & ((frequency - inside) ** 2 <= variance)
        track = Followed(inside, variance, amplitude * scale)
        track = jax.tree.map(lambda x: jnp.where(is_present, x, jnp.nan), track)
        return _Segment(track, jnp.any(weights > 0), ridge.in_doubt)

    batch = z.shape[:-1]
    anchor = jax.tree.map(lambda x: jnp.broadcast_to(x, batch), jax.lax.stop_gradient(anchor))
    records = regroup((z, weights, anchor), len(batch), (-1,))
    return regroup(each(one, *records, most=1, growth=_GROWTH), 1, batch)
