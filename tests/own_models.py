"""Signal models as users write them, and the same waveforms in plain NumPy."""

import jax.numpy as jnp
import numpy as np

import ppsjax as pps

TIMES = np.arange(96.0)
STAGGERED = np.cumsum(np.resize([0.8, 1.0, 1.3, 0.9], len(TIMES))) - 0.8
BENT = {"first": (0.2, 0.4), "bend": (0.002, 0.02)}


def turn(cycles):
    return jnp.exp(2j * jnp.pi * cycles.astype(complex))


class Bent(pps.AbstractSignal):
    """A hyperbolic sweep."""

    first: float = 0.3
    bend: float = 0.01
    stretch: float = 1.0

    def __call__(self, t):
        return turn(self.first / self.bend * jnp.log1p(self.bend * self.stretch * t))


def bent(first, bend, t=TIMES):
    first, bend = np.asarray(first)[..., None], np.asarray(bend)[..., None]
    return np.exp(2j * np.pi * first / bend * np.log1p(bend * t))


class Tone(pps.AbstractSignal):
    amplitude: float = 1.0
    phase: float = 3.1
    frequency: float = 0.1

    def __call__(self, t):
        return jnp.asarray(self.amplitude, complex) * turn(
            self.phase / (2 * np.pi) + self.frequency * t
        )


class Ring(pps.AbstractSignal):
    """A real model."""

    frequency: float = 0.1
    decay: float = 0.01
    phase: float = 0.0

    def __call__(self, t):
        return jnp.exp(-self.decay * t) * jnp.cos(2 * jnp.pi * self.frequency * t + self.phase)


def white(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
