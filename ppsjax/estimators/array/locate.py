"""The direction of a chirp that is known but for its alias, and the choice of that alias.

Across the array the phase is x·sin(direction)·(f(n) + k), where f is the aliased frequency and k
the whole cycles per sample that sampling hid. The change of f over the record gives the sine
alone, roughly. The mean gives the sine times (f + k), finely. Together they fix k.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...engines.linalg import block_sums
from ...engines.polish import polish
from ...models import basis
from ...models.aliasing import phase_of, reduce_coeffs
from ...models.noise import GaussianNoise
from ...models.numerics import TAU, abs2, magnitude, phasor, turns, wrap
from ..polynomial.refine import demodulate
from ..status import Status, first_fault
from ..verdict.competitors import has_competitor
from ..verdict.covariance import significant
from .method import Geometry

_ALIASES = 32  # Whole cycles per sample tried on each side.
_LOBES = 16  # Grating lobes tried on each side.
_UNLIKELY = 12.0  # Log prior odds against an alias too high for the array's spacing.
_RISK = 5e-3  # The greatest posterior probability that an `ok` fit leaves to aliases or lobes.
_BLOCKS = 16  # The frequency is nearly constant within one.
_COARSE_BLOCKS = 4  # A curved wavefront changes slowly, so a few blocks show it best.
_CURVATURE_SIGMAS = 5.0
_CURVATURE_SHARE = 0.02  # Of the signal's power: an RMS stray of 0.14 rad, or a 45th of a wave.


class Located(NamedTuple):
    """A signal at position 0, with its direction."""

    coeffs: Float[Array, " terms"]
    sine: Array
    amplitude: Array
    ambiguity: Array


def centred(geometry: Geometry, weights: Array) -> tuple[Array, Array]:
    """The array's phase centre, and the sensors' reach from it."""
    mass = jnp.sum(weights, axis=-1)
    middle = mass @ geometry.reach / jnp.sum(mass)
    return middle, geometry.reach - middle


def wavenumbers(geometry: Geometry) -> Array:
    """Phase slopes across the array, in cycles per unit of reach, a quarter of a beam apart. A
    uniform array repeats itself beyond them; another gets twice the range."""
    periods = 1 if geometry.uniform else 2
    count = 4 * (geometry.gaps + 1) * periods
    return (jnp.arange(count) / count - 0.5) * periods / geometry.pitch


def _spatial_fit(
    blocks: Complex[Array, "sensors blocks"],
    mass: Array,
    reach: Array,
    swing: Array,
    geometry: Geometry,
) -> Array:
    """The phase, mean wavenumber and sine in phase + reach·(wavenumber + sine·swing)."""
    sines = jnp.linspace(-1.1, 1.1, 2 * (geometry.gaps + 4) + 1)
    slopes = wavenumbers(geometry)
    steered = jnp.sum(blocks * phasor(-sines[:, None, None] * reach[:, None] * swing), axis=-1)
    beams = steered @ phasor(-reach[:, None] * slopes)
    # Among equal heights, as for a tone, the first maximum is made the one nearest broadside.
    heights = abs2(beams) * (1 - 1e-6 * sines[:, None] ** 2)
    row, column = jnp.divmod(jnp.argmax(heights), len(slopes))
    start = jnp.stack([turns(beams[row, column]), slopes[column], sines[row]])
    columns = (jnp.ones_like(mass), reach[:, None] + 0 * mass, reach[:, None] * swing)
    design = jnp.stack([c.ravel() for c in columns], axis=-1)
    means = (blocks / jnp.where(mass > 0, mass, 1)).ravel()
    level = magnitude(beams[row, column]) / jnp.sum(mass)
    return polish(
        lambda x: (design @ x, design), start, level, means, mass.ravel(), GaussianNoise(1.0)
    )[0]


class _Plane(NamedTuple):
    """The plane wave that fits the spatial phase best, and how far each part can be trusted."""

    mean: Array  # The frequency as sampled, at position 0.
    slope: Array  # The mean wavenumber: the sine times the true frequency.
    sine: Array  # From the wavenumber's change alone.
    slope_weight: Array  # The log likelihood lost for each unit of squared error.
    sine_weight: Array
    log_ratio: Array  # Of the whole signal against noise.
    curved: Array  # No plane wave fits.


def _curvature(aligned: Array, weights: Array, real: bool) -> tuple[Array, Array]:
    """Whether the sensors' phases stray from the plane wave that `aligned` has had taken out, and
    by what factor that stray exceeds the noise; one unless it plainly does."""
    length = aligned.shape[-1]
    fine = max(1, min(_BLOCKS, length // 4))
    coarse = min(_COARSE_BLOCKS, fine)
    mass = block_sums(weights, fine)
    sums = block_sums(weights * aligned, fine)
    coherent = jnp.sum(abs2(sums) / (mass + 1e-30))
    freedom = jnp.maximum(jnp.sum(mass) - jnp.count_nonzero(mass), 1)
    noise = (jnp.sum(weights * abs2(aligned)) - coherent) / freedom * (2 if real else 1)

    # What all sensors share is a misfit in time, and is judged elsewhere.
    mass, sums = block_sums(mass, coarse), block_sums(sums, coarse)
    across = (sums * phasor(-turns(jnp.sum(sums, axis=0)))).imag
    stray = jnp.sum(across**2 / (mass + 1e-30))
    cells = jnp.maximum(jnp.count_nonzero(mass) - coarse - 2, 1)
    ratio = 2 * stray / (cells * noise + 1e-12 * coherent)
    plain = significant(ratio, cells, _CURVATURE_SIGMAS)
    signal = jnp.sum(abs2(sums) / (mass + 1e-30))
    curved = plain & (stray * (1 - 1 / ratio) > _CURVATURE_SHARE * signal)
    return curved, jnp.where(plain, ratio, 1)


def _plane_wave(z: Array, weights: Array, central: Array, geometry: Geometry, real: bool) -> _Plane:
    length = z.shape[-1]
    is_tone = len(central) == 2
    count = min(_BLOCKS, length)
    middle, reach = centred(geometry, weights)

    # How the frequency swings about its mean, block by block.
    frequency = phase_of(basis.derivative(central), jnp.arange(length, dtype=float))
    over_time = jnp.sum(weights, axis=0)
    mean = over_time @ frequency / jnp.sum(over_time)
    swing = block_sums(over_time * (frequency - mean), count)
    swing /= block_sums(over_time, count) + 1e-30
    if is_tone:  # A tone's sine is not measured; any design that keeps the fit regular will do.
        swing = 1e-9 * jnp.linspace(-1, 1, count)

    base = demodulate(z, central)
    mass = block_sums(weights, count)
    phase, slope, sine = _spatial_fit(
        block_sums(weights * base, count), mass, reach, swing, geometry
    )
    sine = 0 * sine if is_tone else sine

    aligned = base * phasor(-phase - reach[:, None] * (slope + sine * (frequency - mean)))
    amplitude = jnp.average(aligned.real, weights=weights)
    variance = jnp.average(abs2(aligned - amplitude), weights=weights) + 1e-12 * amplitude**2
    curved, misfit = _curvature(*jax.lax.stop_gradient((aligned, weights)), real)
    snr = amplitude**2 / (variance * misfit * (2 if real else 1))
    slope_weight = TAU**2 * snr * (jnp.sum(weights, axis=-1) @ reach**2)
    sine_weight = TAU**2 * snr * jnp.sum(mass * (reach[:, None] * swing) ** 2)

    # The first-order model steers by the frequency at position 0, and true delays by that at the
    # centre. The first is assumed, and the difference is counted as uncertainty.
    drift = middle * sine * (frequency[-1] - frequency[0]) / (length - 1)
    slope_weight = 1 / (1 / slope_weight + 2 * (sine * drift) ** 2)
    log_ratio = snr * jnp.sum(weights)
    return _Plane(mean - drift, slope, sine, slope_weight, sine_weight, log_ratio, curved)


class _Choice(NamedTuple):
    alias: Array
    sine: Array
    ambiguity: Array


def _choose_alias(plane: _Plane, weights: Array, geometry: Geometry) -> _Choice:
    """Weigh every pair of a grating lobe (rows) and an alias (columns)."""
    band_known = geometry.offset is not None
    aliases = np.zeros(1) if band_known else np.arange(-_ALIASES, _ALIASES + 1.0)
    lobes = np.arange(-_LOBES, _LOBES + 1.0)[:, None] / geometry.pitch
    frequency = plane.mean + aliases + geometry.carrier
    slopes = plane.slope + lobes

    # Each pair's best sine, from its two measurements.
    weighted = plane.slope_weight * frequency * slopes + plane.sine_weight * plane.sine
    stiffness = plane.slope_weight * frequency**2 + plane.sine_weight + 1e-30
    sines = jnp.clip(weighted / stiffness, -1, 1)

    # On an uneven array a grating lobe is lower than the main one.
    sensor_mass = jnp.sum(weights, axis=-1)
    _, reach = centred(geometry, weights)
    lobe_height = abs2(phasor(lobes * reach) @ sensor_mass / jnp.sum(sensor_mass))[:, None]
    too_high = (jnp.abs(frequency) * geometry.pitch > 0.5) & (aliases != 0)
    scores = jax.lax.stop_gradient(
        -plane.slope_weight * (sines * frequency - slopes) ** 2
        - plane.sine_weight * (sines - plane.sine) ** 2
        - plane.log_ratio * jnp.maximum(1 - 1e-9 - lobe_height, 0)
        - _UNLIKELY * too_high
    )

    # The in-band alias is kept unless another is clearly likelier, under a model that fits.
    preferred = scores - math.log(_RISK) * (aliases == 0)
    preferred = jnp.where(plane.curved & (aliases != 0), -jnp.inf, preferred)
    lobe, alias = jnp.divmod(jnp.argmax(preferred), len(aliases))

    log_odds = scores - scores[lobe, alias]
    same_alias = jnp.arange(len(aliases)) == alias
    same_lobe = jnp.arange(len(lobes))[:, None] == lobe
    other_alias = has_competitor(jnp.where(same_lobe & ~same_alias, log_odds, -jnp.inf), _RISK)
    other_lobe = has_competitor(jnp.where(~same_lobe, log_odds, -jnp.inf), _RISK)
    ambiguity = first_fault(
        (plane.curved, Status.NOT_PLANE),
        ((other_lobe & ~other_alias) | too_high[alias], Status.SPATIAL_ALIAS),
        (other_alias, Status.TEMPORAL_ALIAS),
    )
    return _Choice(jnp.asarray(aliases)[alias], sines[lobe, alias], ambiguity)


def locate(
    z: Complex[Array, "sensors samples"],
    weights: Array,
    central: Array,
    geometry: Geometry,
    real: bool,
) -> Located:
    """The direction and the signal at position 0, from the signal at the array's phase centre.

    `real` says that `z` is an analytic signal, whose noise is packed into half of the band.
    """
    central = reduce_coeffs(central)
    plane = _plane_wave(z, weights, central, geometry, real)
    alias, sine, ambiguity = _choose_alias(plane, weights, geometry)

    middle, _ = centred(geometry, weights)
    coeffs = to_origin(central.at[1].add(alias), middle * sine)
    phase = geometry.phase(coeffs, sine, jnp.arange(z.shape[-1], dtype=float))
    gain = jnp.sum(weights * z * phasor(-phase)) / jnp.sum(weights)
    coeffs = coeffs.at[0].set(wrap(coeffs[0] + turns(gain)))
    return Located(coeffs, sine, magnitude(gain), ambiguity)


def to_origin(central: Array, lead: Array) -> Array:
    """The θ for which θ + lead·θ′ is `central`."""
    coeffs = central
    for _ in range(len(central) - 1):
        coeffs = central - lead * basis.derivative(coeffs)
    return coeffs
