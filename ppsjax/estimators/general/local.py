"""The least-squares problem near one point, with the gain solved for, and a step uphill in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...engines.linalg import invert
from ...models.numerics import abs2, channels
from .family import Family, Point

_LONGEST_STRIDE = 0.8  # Radians RMS. Beyond this the likelihood is no parabola.


class Local(NamedTuple):
    """Half the sum of squares has the slope −`score` and the curvature `information`."""

    wave: Complex[Array, " samples"]
    gain: Complex[Array, ""]
    explained: Float[Array, ""]  # What the fit takes from the sum of squares.
    score: Float[Array, " unknowns"]
    information: Float[Array, "unknowns unknowns"]

    @property
    def metric(self) -> Array:
        """A small step d loses the share dᵀ·metric·d of a signal's power."""
        return self.information / self.explained


def as_recorded(wave: Array, y: Array) -> Array:
    """A real record holds the real part."""
    return wave if jnp.iscomplexobj(y) else wave.real


def stacked(rows: Array, row: Array) -> Array:
    """With one more row. A CPU copies real parts far sooner than complex numbers."""
    return jax.lax.complex(jnp.vstack([rows.real, row.real]), jnp.vstack([rows.imag, row.imag]))


def products(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Σ w·conj(a)·b and Σ w·a·b for every pair of complex rows, from one real product."""
    parts = jnp.concatenate(channels(rows))
    (both_real, mixed), (_, both_imaginary) = (
        jnp.split(half, 2, axis=1) for half in jnp.split((parts * weights) @ parts.T, 2)
    )
    return (
        jax.lax.complex(both_real + both_imaginary, mixed - mixed.T),
        jax.lax.complex(both_real - both_imaginary, mixed + mixed.T),
    )


def linearised(family: Family, point: Point, y: Array, weights: Array) -> Local:
    """Variable projection: the gain is linear, so it is solved for and projected out."""
    rows = family.wave_and_slopes(point)
    inner, mirrored = products(stacked(rows, y), weights)
    matched, inner, mirrored = inner[:-1, -1], inner[:-1, :-1], mirrored[:-1, :-1]
    if jnp.iscomplexobj(y) or family.is_real:
        mirrored = jnp.zeros_like(inner)
    else:  # Re(g·s) is half of g·s, and half of its mirror image.
        inner, mirrored = inner / 2, mirrored.conj() / 2

    def gain_for(matched: Array) -> Array:
        """The g with g·energy + conj(g)·image = matched."""
        energy, image = inner[0, 0].real * (1 + 4 * jnp.finfo(weights.dtype).eps), mirrored[0, 0]
        return (energy * matched - image * matched.conj()) / (energy**2 - abs2(image))

    gain = gain_for(matched[0])
    overlaps = gain * inner + gain.conj() * mirrored  # Of each row with each, times the gain.
    with_wave = overlaps[0, 1:]
    absorbed = gain_for(with_wave).conj()[:, None] * with_wave
    return Local(
        wave=rows[0],
        gain=gain,
        explained=(gain.conj() * matched[0]).real,
        score=(gain.conj() * (matched[1:] - overlaps[1:, 0])).real,
        information=(gain.conj() * overlaps[1:, 1:] - absorbed).real,
    )


def stepped(local: Local, point: Point, has_edges: Array, damping: ArrayLike) -> Point:
    """A damped Gauss-Newton step of limited length, which ends within the ranges."""
    metric = local.metric
    floor = 16 * jnp.finfo(metric.dtype).eps * jnp.diag(metric)
    spread = invert(metric + np.eye(len(point)) * (damping + floor))
    move = spread @ local.score / local.explained
    move /= jnp.maximum(1, stride(metric, move) / _LONGEST_STRIDE)

    def pin_one(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Hold the unknown that is farthest out at its edge, and let the others follow it."""
        target, spread = state
        excess = has_edges * (target - jnp.clip(target, 0, 1))
        variances = jnp.diag(spread)
        distance = jnp.where(variances > 0, excess**2 / variances, 0)
        is_worst = (np.arange(len(point)) == jnp.argmax(distance)) & (distance > 0)
        column = spread @ is_worst
        follows = column / jnp.where(jnp.any(is_worst), column @ is_worst, 1)
        return target - follows * (excess @ is_worst), spread - jnp.outer(follows, column)

    target, _ = jax.lax.fori_loop(0, len(point), pin_one, (point + move, spread))
    target = jnp.where(jnp.all(jnp.isfinite(target)), target, point)
    return jnp.where(has_edges, jnp.clip(target, 0, 1), target)


def stride(metric: Array, move: Array) -> Array:
    """How far a move changes the waveform, as a share of it: for a phase, in radians RMS."""
    return jnp.sqrt(jnp.abs(jnp.sum(move @ metric * move, axis=-1)))
