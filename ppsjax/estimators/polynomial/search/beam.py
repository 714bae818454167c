"""The search for weak in-band signals: start from many short linear chirps at one place in the
record, and let a beam of them grow outwards, block by block."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ....engines import beam
from ....engines.linalg import pad_to
from ....engines.peak import fft_size, unit_power
from ....models import basis
from ....models.numerics import TAU, abs2, turns, wrap
from ....runtime.batching import take

PLACES = (0.4, 0.6, 0.5, 0.28, 0.72)  # Where each try starts. A fade there defeats only that try.
LONGEST = 16_384  # Beyond this float32 cannot hold the phase, and the ridge does well enough.
_SURVIVORS = 64  # Another try at another place finds more than a wider beam does.
_POLISHED, _POLISH_STEPS = 12, 4  # The best survivors, which are all climbed from.
_BLOCK_SNR = 3.0  # A block's phase is then good to about 0.45 rad.
_FIRST_BLOCKS = 3  # The length of the short chirps, in blocks.
_SWEEP = 0.3  # The prior deviation of the frequency's k-th Legendre coefficient is this over k.
_STEEPEST = 3.0  # The short chirps' rates cover this many prior deviations.


class _Tables(NamedTuple):
    """For one starting place."""

    samples: np.ndarray  # The indices of the first window.
    dechirps: Complex[np.ndarray, "rates window"]
    rates: np.ndarray
    rate_cost: np.ndarray  # Less each rate's log prior.
    lift: Float[np.ndarray, "3 terms"]  # From a local phase, frequency and rate to the parameters.
    schedule: beam.Schedule


def weakest_snr(order: int, length: int) -> float:
    """About the SNR at which false peaks of the likelihood take over: a fit to measurements at
    orders 3 to 7. The beam is tuned to it; stronger signals are easy anyway."""
    return 20 * max(order, 3) * (length / 199) ** 0.35 / length


def block_length(order: int, length: int) -> int:
    """The samples that give `_BLOCK_SNR` at the weakest SNR."""
    return max(4, round(_BLOCK_SNR / weakest_snr(order, length)))


def _prior(order: int, length: int) -> np.ndarray:
    """The covariance of the Gram coefficients of an in-band phase."""
    to_gram = np.linalg.inv(basis.to_monomial(order, length))
    deviations = np.append(1.0, _SWEEP / np.arange(1, order))
    factor = to_gram @ basis.integrated_legendre(order, length) * deviations
    return factor @ factor.T + np.diag([float(length) ** 2] + [0] * order)


def _tables_at(order: int, length: int, place: float) -> _Tables:
    block = block_length(order, length)
    window = min(_FIRST_BLOCKS * max(block, 7), length // 3)
    count = -(-(length - window) // block) + 1
    first = round(place * (length - window) / block) * block
    t = np.arange(window) - (window - 1) / 2
    design = np.asarray(basis.orthonormal_on_host(order, length))
    variance = 1 / (2 * weakest_snr(order, length) * TAU**2)  # Of one sample's phase, in cycles².

    # Condition the prior on the phase, frequency and rate that the first window shows.
    local = np.stack([t**0, t, t**2], axis=1)
    observe = np.linalg.pinv(local) @ design[first : first + window]
    prior = _prior(order, length)
    spread = observe @ prior @ observe.T + variance * np.linalg.inv(local.T @ local)
    lift = np.linalg.solve(spread, observe @ prior)
    covariance = prior - prior @ observe.T @ lift

    step = 1.0 / window**2  # The phase is then at most an eighth of a cycle off at the ends.
    deviation = np.sqrt(spread[2, 2])
    reach = int(np.clip(_STEEPEST * _SWEEP * order / 3 / length / step, 2, 12))
    rates = step * np.arange(-reach, reach + 1)

    # Blocks on either side in turn. Index `length` stands for any sample past an end.
    before = first - block * np.arange(1, count)
    after = first + window + block * np.arange(count)
    starts = [s for pair in zip(after, before) for s in pair if -block < s < length]
    blocks = np.array(starts + [length] * (count - len(starts)))[:, None] + np.arange(block)
    blocks = np.where((blocks < 0) | (blocks > length), length, blocks)
    padded = np.pad(design, ((0, 1), (0, 0)))
    return _Tables(
        np.arange(first, first + window),
        np.exp(-1j * TAU * rates[:, None] * t**2).astype(np.complex64),
        rates.astype(np.float32),
        ((rates / deviation) ** 2 / 2).astype(np.float32),
        lift.astype(np.float32),
        beam.schedule(padded, blocks, covariance, variance / block),
    )


@functools.cache
def _tables(order: int, length: int) -> _Tables:
    places = [_tables_at(order, length, place) for place in PLACES]
    return jax.tree.map(lambda *tables: np.stack(tables), *places)


def _first_survivors(z: Array, tables: _Tables, count: int) -> beam.Survivors:
    """The strongest short chirps in the first window, one for each spectral peak at each rate."""
    window = len(tables.samples)
    size = fft_size(4 * window)
    sums = jnp.fft.fft(pad_to(z[tables.samples] * tables.dechirps, size))
    strength = jnp.sqrt(abs2(sums))
    is_peak = (strength >= jnp.roll(strength, 1, -1)) & (strength > jnp.roll(strength, -1, -1))
    scores = jnp.where(is_peak, strength - tables.rate_cost[:, None], -1e4)
    best, cells = jax.lax.top_k(scores.ravel(), count)
    frequency = wrap((cells % size).astype(jnp.float32) / size)
    phase = turns(sums.ravel()[cells]) + frequency * ((window - 1) / 2)
    local = jnp.stack([phase, frequency, tables.rates[cells // size]], axis=-1)
    return beam.Survivors(local @ tables.lift, -best)


def beam_search(
    z: Complex[Array, " samples"], order: int, attempt: Array, real: bool
) -> Float[Array, " terms"]:
    """The coefficients of one record. `real` says that `z` is an analytic signal, whose noise is
    packed into half of the band."""
    length = len(z)
    tables = take(jax.tree.map(jnp.asarray, _tables(order, length)), attempt)
    snr = weakest_snr(order, length)
    noise_density = (2 if real else 1) / (1 + (2 if real else 1) * snr)
    z = (unit_power(z) * (2 * (snr / noise_density) ** 0.5)).astype(jnp.complex64)

    start = _first_survivors(z, tables, _SURVIVORS)
    best = beam.follow(pad_to(z, length + 1), start, tables.schedule).parameters
    design = basis.orthonormal_on_host(order, length).astype(np.float32)
    found, powers = beam.climb_all(z, design, best[:_POLISHED], _POLISH_STEPS)
    return basis.to_monomial(order, length) @ found[jnp.argmax(powers)].astype(float)
