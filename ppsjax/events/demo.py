"""A made-up capture, so that a newcomer needs no data."""

from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from ..io.writing import Writer

_RATE = 250_000
_LENGTH = 40_000
# Each call's first sample, length, first and last frequency in Hz, and its harmonics' amplitudes.
_CALLS = (
    (1_500, 2_600, 52e3, 26e3, (2.0, 1.2)),
    (8_000, 2_400, 54e3, 27e3, (3.0, 2.0)),
    (14_000, 4_000, 82e3, 96e3, (1.0,)),
    (15_200, 2_000, 50e3, 28e3, (2.0,)),
    (23_000, 2_200, 38e3, 22e3, (1.0, 2.5, 1.2)),
    (31_000, 4_000, 70e3, 45e3, (0.6,)),  # Under the noise in each sample.
)


def write_demo(path: Path) -> None:
    """Six hyperbolic calls over hiss, rumble and hum."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=_LENGTH) + signal.lfilter([0.3], [1, -0.98], rng.normal(size=_LENGTH))
    y += np.cos(2 * np.pi * 9e3 / _RATE * np.arange(_LENGTH))
    for start, length, first, last, amplitudes in _CALLS:
        frequency = 1 / np.linspace(1 / first, 1 / last, length)
        phase = 2 * np.pi * np.cumsum(frequency) / _RATE
        call = sum(a * np.cos(h * phase) for h, a in enumerate(amplitudes, 1))
        y[start : start + length] += signal.windows.tukey(length, 0.3) * call
    with Writer().open(path) as file:
        soundfile.write(file, y / np.abs(y).max() / 2, _RATE, "PCM_16", format="WAV")
