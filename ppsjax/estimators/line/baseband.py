"""A band of a long record, mixed down and decimated a part at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...models.numerics import phasor, turned_back
from ...runtime.compiling import compiled

_TAPS = 24  # Of the filter, at the low rate. It is then flat over this share of that rate,
_USABLE = 0.75
_KAISER = 8.0  # and 80 dB down wherever a frequency would alias into that share.
_LEAST_SAMPLES = 256  # At the low rate, however narrow the band.
_PART = 2**20  # Samples of the record at a time.

Load = Callable[[int, int], Array | np.ndarray]


class Downconverter(NamedTuple):
    """Its sample m stands at the record's sample m·step + (step − 1)/2."""

    centre: float  # In cycles per sample.
    step: int

    @staticmethod
    def of(band: tuple[float, float], length: int) -> "Downconverter":
        step = min(_USABLE / (band[1] - band[0]), length / _LEAST_SAMPLES)
        return Downconverter(sum(band) / 2, max(int(step), 1))

    def _filter(self) -> np.ndarray:
        """A windowed sinc, turned to the centre: (step, taps + 1)."""
        t = np.arange((_TAPS + 1) * self.step) - ((_TAPS + 1) * self.step - 1) / 2
        lowpass = np.sinc(t / self.step) * np.kaiser(len(t), _KAISER) / self.step
        return (lowpass * np.exp(-2j * np.pi * self.centre * t)).reshape(-1, self.step).T

    def lowered(self, load: Load, length: int, first: int, count: int) -> tuple[Array, Array]:
        """So many samples at the low rate, (..., count), and the share of each that is present.
        Beyond the record's `length` nothing is."""
        frames, taps, parts = min(max(_PART // self.step, 1), count), self._filter(), []
        for frame in range(first, first + count, frames):
            start, stop = (
                (frame - _TAPS // 2) * self.step,
                (frame + frames + _TAPS // 2) * self.step,
            )
            low, high = np.clip([start, stop], 0, length)
            y = load(low, high) * 1.0
            widths = [(0, 0)] * (y.ndim - 1) + [
                (max(low - start, 0), min(stop - high, stop - start))
            ]
            y = (np if isinstance(y, np.ndarray) else jnp).pad(y, widths, constant_values=np.nan)
            place = (frame + np.arange(frames) + 0.5) * self.step - 0.5
            parts.append(_filtered(y, taps, self.centre * place))
        z, share = (jnp.concatenate(column, axis=-1)[..., :count] for column in zip(*parts))
        return z, share


@compiled
def _filtered(y: Array, taps: Array, turn: Array) -> tuple[Array, Array]:
    frames = y.reshape(*y.shape[:-1], -1, len(taps))
    present = jnp.isfinite(frames)
    products = jnp.where(present, frames, 0) @ taps
    z = jnp.stack([products[..., k : k + len(turn), k] for k in range(_TAPS + 1)]).sum(0)
    share = jnp.mean(present, axis=-1, dtype=float) * jnp.any(present & (frames != 0), axis=-1)
    return turned_back(z, phasor(turn)), share[..., _TAPS // 2 : -_TAPS // 2]
