"""The spectrogram of a band, set against the noise at each frequency and each time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines import chirplets
from ...engines.linalg import weighted_fit
from ...engines.peak import in_band
from ...engines.spectrogram import noise_floor, rough_floor

_RATES = 3  # Steps of chirp rate on either side.
_LEAST_REACH = (
    0.1875  # Cycles per sample. The noise is measured so far out, however narrow the band.
)
_FLOOR_TERMS = 4
_QUIET_SHARE = (
    0.3  # Of the time. A line that moves, or comes and goes, may fill a bin for the rest.
)
_OUTLYING = 0.7  # In log power. A bin so far above the floor, beyond chance, counts a half.
_SCATTER = 6.5  # The variance of the mean log power of some half bins of noise, times their number.
_SIGMAS = 3.0


class Cells(NamedTuple):
    """Frames by chirp rates by half bins."""

    grid: chirplets.Grid
    contrast: Array  # Over the frame's own noise.
    loudness: Array  # Over the whole record's noise.
    counted: Array  # For each frame, whether it holds enough samples.
    allowed: Array  # For each rate and half bin, whether it is in the band.


def _reach(band: Array) -> Array:
    return jnp.maximum(band[1], _LEAST_REACH)


def flattened(z: Array, weights: Array, band: Array, window: int) -> Array:
    """`z` with the slope of its noise floor taken out. The floor is a polynomial in decibels, which
    is fitted so that lines count for little."""
    grid = chirplets.Grid(window, reach=0, real=False)
    power, counted = chirplets.transform(z, weights > 0.5, grid)
    quiet = jnp.nanquantile(jnp.where(counted[:, None], power[:, 0], jnp.nan), _QUIET_SHARE, axis=0)
    level = jnp.nan_to_num(jnp.log(quiet + 1e-12 * jnp.max(quiet) + 1e-30)).astype(float)
    frequencies = grid.frequencies()[0]

    def design_at(frequency: np.ndarray) -> Array:
        angle = jnp.arccos(jnp.clip(frequency.astype(float) / _reach(band), -1, 1))
        return jnp.cos(angle[:, None] * np.arange(_FLOOR_TERMS, dtype=float))

    design, inside = design_at(frequencies), jnp.abs(frequencies.astype(float)) < _reach(band)

    outlying = _OUTLYING + _SIGMAS * jnp.sqrt(2 / (jnp.sum(counted) + 1))

    def refit(trust: Array, _: None) -> tuple[Array, Array]:
        terms = weighted_fit(design, level, trust)
        above = jnp.maximum(level - design @ terms, 0) / outlying
        return inside / (1 + above**2), terms

    terms = jax.lax.scan(refit, 1.0 * inside, length=8)[1][-1]
    chance = 2 * _SIGMAS**2 * _SCATTER / (jnp.sum(counted) * jnp.sum(inside) + 1)
    terms *= (np.arange(_FLOOR_TERMS) > 0) * terms**2 / (terms**2 + chance)
    gain = jnp.exp(-design_at(np.fft.fftfreq(len(z))) @ terms / 2)
    return (weights > 0) * jnp.fft.ifft(gain * jnp.fft.fft(z))


def _noise_levels(power: Array, counted: Array, about: Array) -> tuple[Array, Array, Array]:
    """The noise's level in each frame, the variance of its logarithm, and the record's level. A
    frame has few bins, so it is believed only as far as the frames differ by more than chance."""
    heard = counted[:, None] & about[None]
    steady = noise_floor(power, rough_floor(power, heard), heard)[0, 0]
    own = jnp.log(rough_floor(power, about[None], axis=1)[:, 0])
    weights = counted / jnp.sum(counted, dtype=own.dtype).clip(1)
    swell = counted * (own - weights @ own)

    chance = _SCATTER / jnp.sum(about, dtype=own.dtype)
    belief = jnp.maximum(1 - chance / (weights @ swell**2 + 1e-9), 0)
    belief = jnp.where(swell > _SIGMAS * jnp.sqrt(chance), 1, belief)
    return jnp.exp(belief * own) * steady ** (1 - belief), belief * chance, steady


def cells_of(z: Array, weights: Array, band: Array, window: int) -> Cells:
    """As in the one detection statistic, a logarithm allows for the doubt in the noise's level."""
    grid = chirplets.Grid(window, _RATES, real=False)
    power, counted = chirplets.transform(z, weights > 0.5, grid)
    allowed = in_band(grid.frequencies().astype(float), band + np.array([-1, 1]) / (4 * window))
    about = np.abs(grid.frequencies()[_RATES]).astype(float) < _reach(band)

    level, doubt, steady = _noise_levels(power[:, _RATES], counted, about)
    doubt = doubt[:, None, None] / 2 + 1e-6
    contrast = jnp.log1p(doubt * power / (level[:, None, None] + 1e-30)) / doubt
    return Cells(grid, contrast, power / (steady + 1e-30), counted, allowed)
