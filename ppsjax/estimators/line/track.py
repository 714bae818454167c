"""The entry point for one line through a long record."""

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
from ..status import Status, first_fault
from .baseband import Downconverter, Load
from .ridge import best_ridge
from .smoother import Followed, follow

_SHORTEST = 64
_GROWTH = 256  # The working memory, over that of the samples.
_SEGMENT = 2**15  # Samples at the low rate. Each has its own window and bandwidth,
_OVERLAP = 2**11  # and leaves this many at each end to its neighbours.
_MOST_POINTS = 2**16  # Unless the user gives a hop.


class Line(eqx.Module):
    """The result of `track_frequency`. Its values are NaN where the line is absent.

    Examples:
        >>> [field.name for field in dataclasses.fields(pps.Line)]
        ['sample', 'frequency', 'frequency_std', 'amplitude', 'status']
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

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """The band holds a line, for at least a part of the record."""
        return self.status == Status.OK

    def for_float32(self) -> "Line":
        """With the deviation that holds once its numbers are rounded."""
        rounding = jax.lax.stop_gradient(self.frequency) * jnp.finfo(jnp.float32).eps / 3
        return eqx.tree_at(
            lambda line: line.frequency_std, self, jnp.hypot(self.frequency_std, rounding)
        )


@in_float64
def track_frequency(
    y: ArrayLike, band: ArrayLike | tuple[float, float], hop: int | None = None
) -> Line:
    """Follow the instantaneous frequency of one line through a record of any length: the mains, a
    Doppler pass, a shaft's order.

    Of several lines in the band it takes the one that is clear for longest. The bandwidth comes
    from the data. The record is taken a part at a time, so a `numpy.memmap` needs little memory.

    Args:
        y: The records, (..., samples), real or complex. NaN marks a missing sample.
        band: (low, high) in cycles per sample, within which the line stays.
        hop: The samples from one estimate to the next. By default about 1/(high − low), or more if
            that would give over 65,536 points.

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
    return line_in(lambda start, stop: samples[..., start:stop], samples.shape[-1], band, hop)


@own_settings
def line_in(
    load: Load, length: int, band: ArrayLike | tuple[float, float], hop: int | None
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

    size, first, pieces = min(near_length(count), _SEGMENT), 0, []
    known: Array | np.ndarray = np.asarray(np.nan)
    has_data: Array | bool = False
    while True:
        z, weights = mixer.lowered(load, length, first, size)
        track = _tracks(z, weights, (edges - mixer.centre) * mixer.step, known)
        is_last, onward = first + size >= count, size - 2 * _OVERLAP
        start, stop = (
            first + _OVERLAP if first else -1,
            count if is_last else first + size - _OVERLAP,
        )
        at = np.maximum(place[(place >= start) & (place < stop)] - first, 0)
        pieces.append(_between(track, np.minimum(at, count - first - 1)))
        has_data |= jnp.any(weights > 0, axis=-1)
        if is_last:
            break
        first, known = first + onward, track.frequency[..., onward]

    frequency, variance, amplitude = (jnp.concatenate(column, axis=-1) for column in zip(*pieces))
    code = first_fault(
        (jnp.logical_not(has_data), Status.NO_DATA),
        (jnp.all(jnp.isnan(frequency), axis=-1), Status.NO_SIGNAL),
    )
    return Line(
        sample=jnp.asarray(sample),
        frequency=mixer.centre + frequency / mixer.step,
        frequency_std=jnp.sqrt(variance) / mixer.step,
        amplitude=amplitude * (2 if real else 1),
        status=Status(code),
    )


def _between(track: Followed, at: np.ndarray) -> Followed:
    """Its values between samples."""
    below, above = np.floor(at).astype(int), np.ceil(at).astype(int)
    track = track if is_traced(track) else jax.device_get(track)
    return jax.tree.map(
        lambda x: x[..., below] + (x[..., above] - x[..., below]) * (at - below), track
    )


@compiled
def _tracks(z: Array, weights: Array, band: Array, known: Array) -> Followed:
    """Of one segment of each record."""

    def one(z: Array, weights: Array, known: Array) -> Followed:
        scale = scale_of(z)
        z = shrink(z, scale)
        ridge = best_ridge(jax.lax.stop_gradient(z), weights, band, known)
        track = follow(z, weights, ridge)
        track = track._replace(amplitude=track.amplitude * scale)
        return jax.tree.map(lambda x: jnp.where(ridge.present, x, jnp.nan), track)

    batch = z.shape[:-1]
    records = regroup((z, weights, jnp.broadcast_to(known, batch)), len(batch), (-1,))
    return regroup(each(one, *records, most=1, growth=_GROWTH), 1, batch)
