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
from ..polynomial.trust import rivalled
from ..status import Status, first_fault
from .method import Geometry

_ALIASES = 32  # Whole cycles per sample tried on each side.
_LOBES = 16  # Grating lobes tried on each side.
_UNLIKELY = 12.0  # Log prior odds against an alias too high for the array's spacing.
_RISK = 5e-3  # The greatest posterior probability that an `ok` fit leaves to aliases or lobes.
_BLOCKS = 16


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
    sines, slopes = jnp.linspace(-1.1, 1.1, 2 * (geometry.gaps + 4) + 1), wavenumbers(geometry)
    steered = jnp.sum(blocks * phasor(-sines[:, None, None] * reach[:, None] * swing), axis=-1)
    beams = steered @ phasor(-reach[:, None] * slopes)
    # Among equal heights, as for a tone, the first maximum is made the one nearest broadside.
    row, column = jnp.divmod(
        jnp.argmax(abs2(beams) * (1 - 1e-6 * sines[:, None] ** 2)), len(slopes)
    )
    start = jnp.stack([turns(beams[row, column]), slopes[column], sines[row]])
    columns = (jnp.ones_like(mass), reach[:, None] + 0 * mass, reach[:, None] * swing)
    design = jnp.stack([c.ravel() for c in columns], axis=-1)
    means = (blocks / jnp.where(mass > 0, mass, 1)).ravel()
    level = magnitude(beams[row, column]) / jnp.sum(mass)
    return polish(
        lambda x: (design @ x, design), start, level, means, mass.ravel(), GaussianNoise(1.0)
    )[0]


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
    length, order = z.shape[-1], len(central) - 1
    middle, reach = centred(geometry, weights)
    central = reduce_coeffs(central)
    n, count = jnp.arange(length, dtype=float), min(_BLOCKS, length)
    frequency = phase_of(basis.derivative(central), n)
    over_time = jnp.sum(weights, axis=0)
    mean = over_time @ frequency / jnp.sum(over_time)
    swing = block_sums(over_time * (frequency - mean), count) / (
        block_sums(over_time, count) + 1e-30
    )
    base, mass = demodulate(z, central), block_sums(weights, count)
    if order == 1:  # A tone's sine is not measured; any design that keeps the fit regular will do.
        swing = 1e-9 * jnp.linspace(-1, 1, count)
    phase, slope, sine = _spatial_fit(
        block_sums(weights * base, count), mass, reach, swing, geometry
    )
    sine = sine if order > 1 else 0.0

    aligned = base * phasor(-phase - reach[:, None] * (slope + sine * (frequency - mean)))
    amplitude = jnp.sum(weights * aligned.real) / jnp.sum(weights)
    variance = (
        jnp.sum(weights * abs2(aligned - amplitude)) / jnp.sum(weights) + 1e-12 * amplitude**2
    )
    snr, sensor_mass = amplitude**2 / (variance * (2 if real else 1)), jnp.sum(weights, axis=-1)
    slope_weight = TAU**2 * snr * (sensor_mass @ reach**2)  # Log likelihood per squared error.
    sine_weight = TAU**2 * snr * jnp.sum(mass * (reach[:, None] * swing) ** 2)
    # The first-order model steers by the frequency at position 0, and true delays by that at the
    # centre. The first is assumed, and the difference is counted as doubt.
    drift = middle * sine * (frequency[-1] - frequency[0]) / (length - 1)
    mean, slope_weight = mean - drift, 1 / (1 / slope_weight + 2 * (sine * drift) ** 2)

    # Every pair of an alias k and a grating lobe j is a hypothesis.
    known = geometry.offset is not None
    aliases = np.zeros(1) if known else np.arange(-_ALIASES, _ALIASES + 1.0)
    lobes = np.arange(-_LOBES, _LOBES + 1.0)[:, None] / geometry.pitch
    true_mean = mean + aliases + (geometry.offset if known else 0.0)
    slopes = slope + lobes
    best_sine = (slope_weight * true_mean * slopes + sine_weight * sine) / (
        slope_weight * true_mean**2 + sine_weight + 1e-30
    )
    best_sine = jnp.clip(best_sine, -1, 1)
    lobe_height = abs2(phasor(lobes * reach) @ sensor_mass / jnp.sum(sensor_mass))[:, None]
    too_high = (jnp.abs(true_mean) * geometry.pitch > 0.5) & (aliases != 0)
    scores = jax.lax.stop_gradient(
        -slope_weight * (best_sine * true_mean - slopes) ** 2
        - sine_weight * (best_sine - sine) ** 2
        - snr * jnp.sum(weights) * jnp.maximum(1 - 1e-9 - lobe_height, 0)
        - _UNLIKELY * too_high
    )
    # The in-band alias is kept unless another is clearly likelier.
    clearly = -math.log(_RISK)
    lobe, alias = jnp.divmod(jnp.argmax(scores + clearly * (aliases == 0)), len(aliases))
    same_alias = jnp.arange(len(aliases)) == alias
    same_lobe = jnp.arange(len(lobes))[:, None] == lobe
    other_alias, other_lobe = (
        rivalled(jnp.where(rivals, scores - scores[lobe, alias], -jnp.inf), _RISK)
        for rivals in (~same_alias & same_lobe, ~same_lobe)
    )
    ambiguity = first_fault(
        (other_lobe & ~other_alias | too_high[alias], Status.SPATIAL_ALIAS),
        (other_alias, Status.TEMPORAL_ALIAS),
    )
    sine = best_sine[lobe, alias]
    central = central.at[1].add(jnp.asarray(aliases)[alias])
    coeffs = to_origin(central, middle * sine)
    model = geometry.phase(coeffs, sine, n)
    gain = jnp.sum(weights * z * phasor(-model)) / jnp.sum(weights)
    return Located(
        coeffs.at[0].set(wrap(coeffs[0] + turns(gain))), sine, magnitude(gain), ambiguity
    )


def to_origin(central: Array, lead: Array) -> Array:
    """The θ for which θ + lead·θ′ is `central`."""
    coeffs = central
    for _ in range(len(central) - 1):
        coeffs = central - lead * basis.derivative(coeffs)
    return coeffs
