"""Searches over directions: for the beam that holds a pulse, and then for the pulse's direct path.

Lengths are in samples, so a sensor at `places[m]` hears a wave from the unit vector u
`places[m] @ u` samples early. That is its lead.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...engines.peak import band_or_all, fft_size, in_band
from ...models.array import FLAT
from ...models.numerics import TAU, abs2, phasor
from ..mixture.extent import Window
from ..verdict.covariance import significant

# How many directions are tried, on a circle and on a sphere.
_COARSE = {2: 128, 3: 512}
_FINE = {2: 2048, 3: 16384}
_BINS = 512  # The loudest of the spectrum choose the beam.
_FRACTIONS = 4  # Of a sample, at which the matched filter is read.
_DIRECT_SHARE = 0.25  # Of the strongest arrival's power. An echo is seldom twice the direct path.
_ARRIVAL_SIGMAS = 5.0
_LOBE = 0.25  # Cycles RMS across the array: about where a beam has its first null.


class Channels(NamedTuple):
    """One record, and where it was taken."""

    y: Array  # (sensors, samples); zero where missing.
    places: Float[Array, "sensors dimensions"]
    carrier: Array  # In cycles per sample.

    @property
    def live(self) -> Array:
        return jnp.any(self.y != 0, axis=-1)

    def about(self, weights: Array) -> Array:
        """The places, from their mean under these weights."""
        return self.places - weights @ self.places / jnp.sum(weights)

    def from_hub(self) -> Array:
        """The places, from the live sensor that is nearest to the middle."""
        distance = jnp.sum(self.about(1.0 * self.live) ** 2, axis=-1)
        return self.places - self.places[jnp.argmin(jnp.where(self.live, distance, jnp.inf))]

    def scatter(self) -> Array:
        """The covariance of the live sensors' places."""
        centred = self.about(1.0 * self.live)
        return (self.live * centred.T) @ centred / jnp.sum(self.live)

    def front(self) -> Array:
        """If the sensors lie in a plane, or on a line of the x-y plane, the unit normal on the side
        of +z, or else of +y or +x. Otherwise zero."""
        spreads, axes = jnp.linalg.eigh(jax.lax.stop_gradient(self.scatter()))
        side = jnp.sign(axes[:, 0] @ 1e3 ** np.arange(len(axes)))
        return side * axes[:, 0] * (spreads[0] < FLAT**2 * spreads[-1])


class Replica(NamedTuple):
    """What the matched filter looks for."""

    phase: Float[Array, " samples"]  # In cycles, and not wrapped.
    window: Window


def unit(vectors: Array) -> Array:
    """Scaled to a length of one."""
    return vectors * jax.lax.rsqrt(jnp.sum(vectors**2, axis=-1, keepdims=True) + 1e-30)


def in_front(directions: Array, front: Array) -> Array:
    """Those behind a flat array are replaced by their mirror images."""
    return directions - 2 * jnp.minimum(directions @ front, 0)[..., None] * front


def between(values: Array, t: Array) -> Array:
    """A smooth sequence at any times, by the parabola through its three nearest values."""
    k = jnp.clip(jnp.rint(t), 1, len(values) - 2).astype(int)
    before, at, after = values[k - 1], values[k], values[k + 1]
    return at + (t - k) * ((after - before) + (t - k) * (after - 2 * at + before)) / 2


def _grid(dimensions: int, counts: dict[int, int]) -> tuple[Array, float]:
    """Unit vectors round a circle or on a Fibonacci spiral, and the angle between neighbours."""
    count = counts[dimensions]
    k = np.arange(count) + 0.5
    if dimensions == 2:
        return jnp.stack([np.sin(TAU * k / count), np.cos(TAU * k / count)], -1), TAU / count
    height, turn = 1 - 2 * k / count, np.pi * (1 + math.sqrt(5)) * k
    around = np.sqrt(1 - height**2) * [np.sin(turn), np.cos(turn)]
    return jnp.vstack([around, height]).T, math.sqrt(2 * TAU / count)


def loudest_beam(channels: Channels, band: Array | None) -> Array:
    """The delay-and-sum beam of greatest power, as the hub hears it. Sensors so far from the hub
    that the grid cannot keep them in phase are left out."""
    real = not jnp.iscomplexobj(channels.y)
    places = channels.from_hub()
    # An odd extension that fades away keeps the ends smooth, or a hum would leak into the band.
    length, pad = channels.y.shape[-1], channels.y.shape[-1] // 8
    extended = jnp.pad(channels.y, ((0, 0), (pad, pad)), "reflect", reflect_type="odd")
    fade = np.sin(np.pi / 2 * np.pad(np.ones(length), pad, "linear_ramp")) ** 2
    spectra = jnp.fft.fft(extended * fade)
    frequency = jnp.fft.fftfreq(spectra.shape[-1])
    power = jnp.sum(abs2(spectra), axis=0) * in_band(frequency, jnp.asarray(band_or_all(band)))
    power *= frequency > 0 if real else frequency != 0
    power, bins = jax.lax.top_k(power, min(_BINS, len(power) // 4))
    frequency += channels.carrier

    directions, step = _grid(places.shape[1], _COARSE)
    typical = power @ jnp.abs(frequency[bins]) / (jnp.sum(power) + 1e-30)
    is_near = channels.live & (jnp.linalg.norm(places, axis=-1) * step * typical < _LOBE)
    spectra *= is_near[:, None] / jnp.sum(is_near)

    def beam(direction: Array, bins: Array | slice) -> Array:
        leads = places @ direction
        return jnp.sum(spectra[:, bins] * phasor(-leads[:, None] * frequency[bins]), axis=0)

    heights = abs2(jax.vmap(beam, (0, None))(directions, bins)) @ (1.0 * (power > 0))
    output = jnp.fft.ifft(beam(directions[jnp.argmax(heights)], slice(None)))
    return (output.real if real else output)[pad : pad + length]


def _compressed(y: Array, replica: Replica) -> Complex[Array, "sensors leads"]:
    """The matched filter's output at each fraction of a sample of lead. Negative leads wrap."""
    size = fft_size(2 * y.shape[-1])
    t = jnp.arange(y.shape[-1]) + np.arange(_FRACTIONS)[:, None] / _FRACTIONS
    wave = replica.window(t) * phasor(between(replica.phase, t))
    outputs = jnp.fft.fft(jnp.fft.fft(y, size)[:, None] * jnp.conj(jnp.fft.fft(wave, size)))
    return outputs.swapaxes(1, 2).reshape(len(y), -1)


def _first_arrival(power: Array, sensors: Array, length: int) -> Array:
    """The lead of the earliest peak that is neither noise nor a sidelobe, or else zero."""
    leads = jnp.fft.fftfreq(len(power)) * len(power)
    is_peak = (power >= jnp.roll(power, 1)) & (power > jnp.roll(power, -1))
    is_peak &= power > _DIRECT_SHARE * jnp.max(power)
    is_peak &= significant(power * length / jnp.sum(power), 2 * sensors, _ARRIVAL_SIGMAS)
    return jnp.where(jnp.any(is_peak), jnp.max(jnp.where(is_peak, leads, -length)), 0)


class Path(NamedTuple):
    """A pulse's first arrival."""

    direction: Array
    lead: Array  # Of the array's middle, on the replica.
    margin: Array  # The share of its beam's power by which it surely beats every other lobe.


def direct_path(channels: Channels, replica: Replica) -> Path:
    """Compress the pulse, which parts it from its echoes, and search the beams of the first."""
    length = channels.y.shape[-1]
    weights = replica.window(jnp.arange(length, dtype=float)) ** 2 + 1e-30
    frequency = jnp.asarray(jnp.gradient(replica.phase))
    middle = jnp.average(frequency, weights=weights)
    bandwidth = jnp.sqrt(jnp.average((frequency - middle) ** 2, weights=weights))
    bandwidth += 1 / (TAU * replica.window.extent.length)
    outputs = _compressed(channels.y, replica)

    # Sensors that are closer than the compressed pulse is wide hear it together.
    distance = jnp.linalg.norm(channels.from_hub(), axis=-1)
    together = channels.live & (distance * bandwidth < _LOBE)
    arrival = _first_arrival(together @ abs2(outputs[:, ::_FRACTIONS]), jnp.sum(together), length)
    places = channels.about(1.0 * together)

    def steered(directions: Array) -> Array:
        leads = directions @ places.T
        nearest = jnp.rint(_FRACTIONS * (arrival + leads))
        rest = middle * (leads - nearest / _FRACTIONS) + channels.carrier * leads
        return outputs[np.arange(len(places)), nearest.astype(int)] * phasor(-rest)

    # On a wide array the envelopes alone narrow the search, and the grid is drawn in about them.
    directions, step = _grid(places.shape[1], _FINE)
    scatter = channels.scatter()
    radius = jnp.sqrt(jnp.trace(scatter))
    rough = directions[jnp.argmax(jnp.sum(abs2(steered(directions)), axis=-1))]
    zoom = jnp.minimum(1 / (2 * bandwidth * radius), 1)
    directions = in_front(unit((zoom < 1) * rough + zoom * directions), channels.front())
    heights = abs2(jnp.sum(steered(directions), axis=-1))
    best = directions[jnp.argmax(heights)]

    wavenumber = jnp.hypot(middle + channels.carrier, bandwidth)

    def apart(directions: Array) -> Array:
        """From the best, in cycles RMS across the array."""
        change = directions - best
        return wavenumber * jnp.sqrt(jnp.abs(jnp.sum(change @ scatter * change, axis=-1)))

    # A thin array's mirror lobe has nearly the same leads, but the directions between do not.
    is_mirrored = apart(unit(directions + best)) > apart(directions) + _LOBE / 16
    other = jnp.max(heights * ((apart(directions) > _LOBE) | is_mirrored)) / jnp.max(heights)
    off_the_grid = (np.pi * wavenumber * radius * zoom * step) ** 2
    lead = arrival + (channels.live @ places / jnp.sum(channels.live)) @ best
    return Path(best, lead, 1 - other - off_the_grid)
