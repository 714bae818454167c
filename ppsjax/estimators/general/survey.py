"""What a family of signals is like, from its Fisher information at a few hundred probes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...models.numerics import TAU, abs2, scaled
from ...runtime.tracing import frozen, widen
from .family import Family, Point, spread_points
from .local import products

PROBES = 256
# Of the signals' energy: the windows on which a search may begin. A smaller one would need a signal
# some 10 dB stronger than the whole record does.
SHARES = 2 ** -np.linspace(0, 3, 13)
_MOST_TIMES = 2048  # The information is a smooth average, so a long record is sampled.
_MOST_CORNERS = 64
_TRIED_FOR_A_PERIOD = 4  # Probes.
_MOVES, _ZOOMS = 32, 4  # Of the scan for a half turn.
_CANCELLED = 1e-6  # Of the energy: what the scan's last step can leave.


class Survey(NamedTuple):
    """The last of the `unknowns + 1` directions is a shift of frequency."""

    probes: Float[Array, "probes unknowns"]
    reach: Float[Array, " samples"]  # The share of the least window that holds each sample.
    held: Float[Array, "probes windows"]  # The share of each probe's energy.
    metrics: Float[Array, "probes windows unknowns+1 unknowns+1"]
    gain_slopes: Complex[Array, "probes unknowns"]  # What of each slope the log gain could take.
    is_periodic: Bool[Array, " unknowns"]  # Both ends of the range give the same signal.
    half_turn: Point  # The move that negates a real waveform, or zeros if none does.
    broken: Point  # A point at which the waveform is not finite, or else NaN.


def survey(family: Family) -> Survey:
    """It depends on no record."""
    family = frozen(family)
    times = widen(family.times)
    sampled = family.at(_sampled(len(times)))
    probes = spread_points(jnp.arange(PROBES), PROBES, family.unknowns)

    # Windows are centred where half of the energy has passed.
    power = jax.lax.map(lambda point: abs2(sampled.wave(point)), probes, batch_size=16)
    usual = jnp.mean(jnp.nan_to_num(power / power.sum(axis=1, keepdims=True)), axis=0)
    passed = (jnp.cumsum(usual) - usual / 2) / jnp.sum(usual)
    reach = jnp.minimum(jnp.abs(2 * passed - 1), 1)
    windows = (reach <= SHARES[:, None]).astype(float)
    shift = TAU * (sampled.times - usual @ sampled.times / jnp.sum(usual))

    def measure(point: Point) -> tuple[Array, Array, Array]:
        rows = sampled.wave_and_slopes(point)
        rows = jnp.vstack([rows, scaled(shift, 1j * rows[0])])
        inner = jax.vmap(lambda window: products(rows, window)[0])(windows)
        energy = inner[:, :1, :1].real
        inner /= energy
        metrics = (inner[:, 1:, 1:] - inner[:, 1:, :1] * inner[:, :1, 1:]).real
        return energy.ravel() / energy[0, 0], metrics, inner[0, 0, 1:-1]

    held, metrics, gain_slopes = jax.tree.map(
        jnp.nan_to_num, jax.lax.map(measure, probes, batch_size=8)
    )
    tried = probes[PROBES // 7 :: PROBES // _TRIED_FOR_A_PERIOD]
    is_periodic = _is_periodic(sampled, tried)
    return Survey(
        probes=probes,
        reach=jnp.interp(np.arange(len(times)), _sampled(len(times)), reach),
        held=held,
        metrics=metrics,
        gain_slopes=gain_slopes,
        is_periodic=is_periodic,
        half_turn=_half_turn(sampled, tried, is_periodic),
        broken=_broken(sampled, probes, power),
    )


def _sampled(length: int) -> np.ndarray:
    """Sample numbers, with both ends. They are irregular, so that no carrier keeps in step."""
    if length <= _MOST_TIMES:
        return np.arange(length)
    places = np.arange(_MOST_TIMES) + np.random.default_rng(0).random(_MOST_TIMES)
    return np.unique(np.r_[0, (places * length / _MOST_TIMES).astype(int), length - 1])


def _is_periodic(family: Family, probes: Array) -> Array:
    def of(probe: Point, is_moved: Array) -> Array:
        places = jnp.where(is_moved, np.array([[0], [1], [0.382]]), probe)
        waves = jax.vmap(family.wave)(places)
        energy = abs2(waves).sum(axis=1)
        lost = 1 - abs2(waves @ waves[0].conj()) / (energy * energy[0])
        is_upright = (waves[1] @ waves[0].conj()).real > 0
        return (lost[1] < 1e-3 * lost[2]) & (lost[2] > 1e-4) & (is_upright | (not family.is_real))

    for_each_unknown = jax.vmap(of, (None, 0))
    moves = jnp.eye(family.unknowns, dtype=bool)
    return jnp.all(jax.vmap(for_each_unknown, (0, None))(probes, moves), axis=0)


def _half_turn(family: Family, probes: Array, is_periodic: Array) -> Point:
    """Each unknown is tried alone, and the periodic ones together, as the phases of a sum are."""
    if not family.is_real:
        return jnp.zeros(family.unknowns)

    def along(direction: Array) -> tuple[Point, Array]:
        def left(distance: Array) -> Array:
            """The share of the energy that the moved waveform fails to cancel."""
            ends = jnp.where(direction, jnp.stack([0, distance])[:, None, None], probes)
            before, after = jax.vmap(jax.vmap(family.wave))(ends).real
            return jnp.sum((before + after) ** 2) / jnp.sum(before**2)

        def zoom(middle: Array, width: Array) -> tuple[Array, Array]:
            distances = jnp.clip(middle + width * np.linspace(-0.5, 0.5, _MOVES + 1), 0, 1)
            shares = jnp.nan_to_num(jax.lax.map(left, distances), nan=1)
            return distances[jnp.argmin(shares)], shares.min()

        widths = jnp.asarray((2 / _MOVES) ** np.arange(_ZOOMS))
        distance, shares = jax.lax.scan(zoom, widths[0] / 2, widths)
        return direction * distance, shares[-1]

    directions = jnp.vstack([jnp.eye(family.unknowns, dtype=bool), is_periodic])
    moves, shares = jax.lax.map(along, directions)
    return jnp.where(shares.min() < _CANCELLED, moves[jnp.argmin(shares)], 0)


def _broken(family: Family, probes: Array, power: Array) -> Point:
    """The corners are tried too, since a model often fails only at the end of a range."""
    count = min(2**family.unknowns, _MOST_CORNERS)
    bits = np.arange(family.unknowns) % (count.bit_length() - 1)
    corners = jnp.asarray(np.arange(count)[:, None] >> bits & 1, float)
    energy = jnp.append(abs2(jax.vmap(family.wave)(corners)).sum(axis=1), power.sum(axis=1))
    is_broken = ~jnp.isfinite(energy)
    first = jnp.vstack([corners, probes])[jnp.argmax(is_broken)]
    return jnp.where(jnp.any(is_broken), first, jnp.nan)
