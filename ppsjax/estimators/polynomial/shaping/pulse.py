"""One chirp as its phase and envelope at every sample, and what the record says of each."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ....engines.smoothing import Stretch
from ....models.numerics import TAU, abs2, carrier, inner, phasor
from .scene import Background, Scene, whitened

PLAIN = -1  # In place of a stiffness: no spline is used.


class Form(NamedTuple):
    """The discrete choices behind a curve."""

    degree: Array  # Of its polynomial.
    stiffness: Array  # Of its spline, or `PLAIN`.
    price: Array  # The log odds that the spline has been charged.

    @staticmethod
    def plain(degree: Array | int = 0) -> "Form":
        return Form(jnp.asarray(degree, jnp.int32), jnp.int32(PLAIN), jnp.zeros(()))


class Pulse(NamedTuple):
    """envelope·exp(2πj·phase), or its real part."""

    phase: Float[Array, " samples"]  # In cycles. It is continued a little beyond the extent.
    envelope: Float[Array, " samples"]  # Zero outside the extent.
    extent: Stretch
    phase_form: Form
    envelope_form: Form

    @staticmethod
    def absent(size: int) -> "Pulse":
        nowhere = Stretch(jnp.zeros(()), jnp.zeros(()))
        return Pulse(jnp.zeros(size), jnp.zeros(size), nowhere, Form.plain(), Form.plain())

    def waveform(self, real: bool) -> Array:
        return self.envelope * carrier(self.phase, real)

    def frequency(self) -> Array:
        """In cycles per sample, by central differences."""
        steps = jnp.diff(self.phase)
        first = 2 * steps[..., :1] - steps[..., 1:2]
        last = 2 * steps[..., -1:] - steps[..., -2:-1]
        steps = jnp.concatenate([first, steps, last], axis=-1)
        return (steps[..., :-1] + steps[..., 1:]) / 2


class Evidence(NamedTuple):
    """The log likelihood's slope and curvature at each sample, for a change of the amplitude and
    for a turn of the wave by one radian at unit amplitude."""

    along: Array
    along_info: Array
    across: Array
    across_info: Array
    power: Array  # Of the whitened residual, over the noise's.

    def of_envelope(self, pulse: Pulse) -> tuple[Array, Array]:
        """`info` and `pull` for the envelope, as `smoothing` takes them."""
        return self.along_info, self.along + self.along_info * pulse.envelope

    def log_ratio(self, pulse: Pulse) -> Array:
        """Of the record with the pulse against without it, in the noise near its own frequency."""
        return jnp.sum(pulse.envelope * (self.along + pulse.envelope * self.along_info / 2))

    def of_turn(self, envelope: Array) -> tuple[Array, Array]:
        """The same for a change of the phase, in cycles."""
        return (TAU * envelope) ** 2 * self.across_info, TAU * envelope * self.across


def measure(scene: Scene, background: Background, left: Array, phase: Array) -> Evidence:
    """From `left`, the record less all its chirps. The envelope and the phase change slowly, so
    whitening the wave alone serves for every derivative."""
    rows = jnp.stack([(left - background.offset).astype(complex), phasor(phase)])
    (error, wave), _ = whitened(rows, scene, background.reflections)
    turned = 1j * wave
    if scene.real:
        error, wave, turned = error.real, wave.real, turned.real
    precision = background.precision
    return Evidence(
        precision * inner(wave, error),
        precision * abs2(wave),
        precision * inner(turned, error),
        precision * abs2(turned),
        precision * abs2(error) / (1 if scene.real else 2),
    )


def crowding(scene: Scene, background: Background, pulse: Pulse, evidence: Evidence) -> Array:
    """How many times its mean level the noise has at the pulse's own frequency."""
    inside = pulse.extent.holds(scene.size)
    white = jnp.sum(inside * background.precision) * (1 if scene.real else 2)
    return white / (jnp.sum(inside * (evidence.along_info + evidence.across_info)) + 1e-30)
