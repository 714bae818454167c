"""A competing hypothesis: that a component is only Gaussian noise in a narrow band.

An autoregression needs about 1/B lags for a band of width B, so a fading chirp fits such noise
better. Here it is a row of tones with Gaussian amplitudes, whose evidence is exact.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from ...engines.curves import TERM_PENALTY
from ...engines.spectrogram import noise_floor, rough_floor
from ...models.numerics import abs2, cosine, phasor, wrap
from ...runtime.batching import take
from .model import Mixture, Scene
from .score import COMPONENT_PENALTY, least_noise, scored

_TONES = 40  # They fill about as many bins. The autoregression stands for a wider band.
_REACH = 24  # Bins on either side of the component, in which the band is looked for.
_LEAST_WIDTH = 2.0  # Bins. Noise in fewer is a tone for as long as the record lasts.
_TRIMS = (0.0, 1.0, 2.0, 3.0)  # Bins by which each edge of the loud ones may overstate the band.
_LOUD = 8.0  # Times the floor. Noise alone has such a bin within reach once in 60 records.
_DEPTH = 1e-2  # Of the peak. The taper's skirts lie below this.


class _Band(NamedTuple):
    low: Array  # In cycles per sample.
    width: Array
    power: Array
    floor: Array  # The variance of white noise as loud as that beside the band.


def _band_about(scene: Scene, target: Array, frequency: Array) -> _Band:
    """The loud bins of the periodogram near this frequency."""
    taper = scene.present * cosine(scene.span.position(jnp.arange(scene.size)) / 4) ** 2
    power = abs2(jnp.fft.fft(taper * target)) / jnp.sum(taper**2)
    frequencies = np.fft.fftfreq(scene.size)
    bins = wrap(frequencies - frequency) * scene.span.length
    is_beside = (jnp.abs(bins) < 3 * _REACH) & ((frequencies >= 0) | (not scene.real))
    floor = noise_floor(power, rough_floor(power, is_beside), is_beside)[0]

    power *= is_beside & (jnp.abs(bins) < _REACH)
    is_loud = power >= jnp.clip(_LOUD * floor, _DEPTH * power.max(), power.max())
    first = jnp.min(bins, where=is_loud, initial=_REACH) - 1
    last = jnp.max(bins, where=is_loud, initial=-_REACH) + 1
    width = jnp.maximum(last - first, _LEAST_WIDTH)
    return _Band(
        frequency + (first + last - width) / 2 / scene.span.length,
        width / scene.span.length,
        jnp.sum(is_loud * power) / scene.size / scene.half_dimension,
        floor + least_noise(scene, False),
    )


def _as_noise(scene: Scene, rest: Mixture, slot: Array, frequency: Array) -> Array:
    """The score with narrow noise in the empty `slot`. Its waveform is the posterior mean."""
    target = scene.present * rest.target(scene, slot)
    band = _band_about(scene, target, jnp.abs(frequency) if scene.real else frequency)
    frequencies = band.low + band.width * (np.arange(_TONES) + 0.5) / _TONES
    tones = phasor(frequencies[:, None] * jnp.arange(scene.size))
    tones = jnp.vstack([tones.real, tones.imag]) if scene.real else tones
    weighted = tones.conj() * scene.weights / band.floor
    products, matched = weighted @ tones.T, weighted @ target
    width = band.width * scene.span.length
    place = jnp.resize((np.arange(_TONES) + 0.5) / _TONES * width, (len(tones),))

    def within(trims: Array) -> tuple[Array, Array, Array]:
        """The tones' amounts, the evidence's cost for them, and its gain, in a narrower band."""
        is_in = (place > trims[0]) & (place < width - trims[1])
        is_in &= width - trims.sum() >= _LEAST_WIDTH
        size = is_in * jnp.sqrt(band.power / scene.half_dimension / jnp.maximum(is_in.sum(), 1))
        factor = jnp.linalg.cholesky(np.eye(len(tones)) + jnp.outer(size, size) * products)
        amounts = cho_solve((factor, True), size * matched)
        log_determinant = jnp.sum(jnp.log(abs2(jnp.diag(factor))))
        gain = jnp.vdot(amounts, size * matched).real - log_determinant
        return size * amounts, jnp.sum(abs2(amounts)) + log_determinant, gain

    bands = jax.lax.map(within, np.array(list(itertools.product(_TRIMS, _TRIMS))))
    amounts, occam, _ = take(bands, jnp.argmax(bands[2]))
    choices = COMPONENT_PENALTY + jnp.log(3 * scene.span.length) + TERM_PENALTY  # Centre and width.
    noise = take(rest.components, slot)._replace(
        waveform=amounts @ tones, penalty=scene.half_dimension * occam + choices
    )
    return scored(scene, rest.with_component(slot, noise)).score


def is_narrow_noise(scene: Scene, mixture: Mixture, groups: Array) -> Array:
    """For each component, whether noise in a narrow band scores better in place of its group.
    Noise does not sweep, and has no harmonics."""
    found = mixture.components
    if not scene.whitens:
        return jnp.zeros_like(found.present)

    def one(slot: Array) -> Array:
        own, rest = take(found, slot), mixture.without(groups[slot])
        weights = own.envelope() ** 2 + 1e-300
        centre = jnp.average(own.frequency(), weights=weights)
        spread = jnp.average(jnp.abs(own.frequency() - centre), weights=weights)
        leads = jnp.any(rest.components.present & (found.form.leader == slot))
        return jax.lax.cond(
            own.present & ~leads & (spread * scene.span.length < _REACH / 2),
            lambda: _as_noise(scene, rest, slot, wrap(centre)) > mixture.score,
            lambda: False,
        )

    return jax.lax.map(one, jnp.arange(len(groups)))
