"""Could the phase be the receiver's own? The error that a fault of the receiver leaves in it.

An offset, unequal I and Q, and clipping each bend the circle of samples. They move the phase by a
function of the phase, which no tracker can see; but they move the magnitude by as much, and a true
amplitude does not depend on the phase.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...engines.linalg import pad_to
from ...models.numerics import TAU, abs2, magnitude, phasor
from ...models.sums import total
from ...runtime.batching import GROWTH
from ...runtime.escalation import escalate
from .detection import FALSE_ALARM

_FEWEST_PAIRS = 6  # Of blocks, at the longest scale that is looked at.
_USUAL_FAULT = 0.2  # Of the amplitude.
_DRIFT_SIGMAS = 3.0
_FEWEST_STEPS = 4
_LONGEST = 2**13  # Samples that are looked at.


class _Scans(NamedTuple):
    real: Array
    imag: Array
    amplitude: Array
    phase: Array
    present: Array

    def samples(self) -> Array:
        return jax.lax.complex(self.real, self.imag)


def _changes(rows: Array, present: Array) -> list[Array]:
    """How the rows' means differ between neighbouring blocks, of 1, 2, 4… samples."""
    sums = jnp.concatenate([present[None], present * rows])
    changes: list[Array] = []
    while not changes or sums.shape[-1] >= 2 * _FEWEST_PAIRS:
        sums = pad_to(sums, sums.shape[-1] + sums.shape[-1] % 2)
        early, late = sums[..., ::2], sums[..., 1::2]
        changes.append((late[1:] * early[0] - early[1:] * late[0]) / (early[0] + late[0] + 1e-9))
        sums = early + late
    return changes


def _drifts(values: Array, present: Array) -> Array:
    """Whether neighbouring values are alike, or their sums in fours. It is a quick test."""
    mean = jnp.sum(present * values, -1, keepdims=True) / (present.sum(-1, keepdims=True) + 1e-9)
    single = pad_to(present * (values - mean), 4 * (values.shape[-1] // 4 + 1))
    fours = single[:, ::4] + single[:, 1::4] + single[:, 2::4] + single[:, 3::4]
    products = (x[:, 1:] * x[:, :-1] for x in (single, fours))
    quickly, slowly = (total(x) > _DRIFT_SIGMAS * jnp.sqrt(total(x**2)) for x in products)
    return quickly | slowly


def added_error(
    z: Complex[Array, "batch time"], amplitude: Array | float, phase: Array, present: Array
) -> Float[Array, " batch"]:
    """The mean square error of the phase, in rad², that the receiver plainly adds. Two quick tests
    pick the scans that are looked at closely."""
    rows = jnp.broadcast_arrays(z.real, z.imag, amplitude, phase, present)
    scans = _Scans(*(x[:, :_LONGEST] for x in rows))
    beyond = magnitude(scans.samples()) - scans.amplitude
    drifts = _drifts(beyond.astype(jnp.float32), scans.present.astype(jnp.float32))
    repeats = (jnp.diff(scans.real) == 0) & (jnp.diff(scans.imag) == 0) & scans.present[:, 1:]

    def look(_: Array, group: tuple[_Scans, Array], error: Array) -> tuple[Array, Array]:
        scans, drifts = group
        size = magnitude(scans.samples())
        rows = (size, size - scans.amplitude, scans.phase, scans.present)
        bent = drifts * _bending(*(x.astype(jnp.float32) for x in rows))
        return bent + _rounding(scans.samples(), scans.present), jnp.ones_like(drifts)

    nothing, is_suspect = jnp.zeros(len(z), phase.dtype), drifts | jnp.any(repeats, axis=-1)
    return escalate(look, 1, (scans, drifts), nothing, is_suspect, most=16, growth=GROWTH)[0]


def _bending(size: Array, beyond: Array, phase: Array, present: Array) -> Array:
    """The error if the samples' `size` plainly goes with the phase: once, twice or four times in a
    turn. `beyond` is the size less the amplitude, if that is known. Each scale of time counts by
    how little it varies on that scale, so fading is not mistaken for a fault."""
    once = phasor(phase / TAU)
    cosines, sines = [once.real], [once.imag]
    for _ in range(2):
        cosines, sines = [*cosines, 1 - 2 * sines[-1] ** 2], [*sines, 2 * sines[-1] * cosines[-1]]

    changes = _changes(jnp.stack([beyond, *cosines, *sines]), present)
    weights = [
        jnp.broadcast_to(1 / (jnp.mean(x[0] ** 2, -1, keepdims=True) + 1e-12), x[0].shape)
        for x in changes
    ]
    rows, weight = jnp.concatenate(changes, -1), jnp.concatenate(weights, -1)
    c, s = weight * rows[0] * rows[1:4], weight * rows[0] * rows[4:]

    # The score of each harmonic's two parts, against its own scatter. The prior keeps a phase that
    # hardly moves from proving a huge fault.
    level = jnp.sum(present * size, -1) / (jnp.sum(present, -1) + 1e-9) + 1e-9
    prior = (_USUAL_FAULT * level) ** -2
    along, across, cs = c.sum(-1), s.sum(-1), jnp.sum(c * s, -1)
    cc, ss = jnp.sum(c * c, -1) + prior, jnp.sum(s * s, -1) + prior
    determinant = cc * ss * (1 + 1e-4) - cs**2
    log_odds = (along**2 * ss - 2 * along * across * cs + across**2 * cc) / (2 * determinant)
    is_plain = log_odds > math.log(len(log_odds) / FALSE_ALARM)

    energy = jnp.sum(weight * (rows[1:4] ** 2 + rows[4:] ** 2), -1) + 1e-9
    return jnp.sum(is_plain * 2 * (along**2 + across**2) / (energy * level) ** 2, axis=0)


def _rounding(z: Complex[Array, "batch time"], present: Array) -> Float[Array, " batch"]:
    """The error from a converter whose steps are too coarse for the noise to dither them. Most
    samples then equal the last one exactly, and the others step in I or in Q alone."""
    is_pair = (present[:, 1:] & present[:, :-1]).astype(z.real.dtype)
    along, across = (is_pair * jnp.diff(part) ** 2 for part in (z.real, z.imag))
    in_i, in_q = jnp.sign(along), jnp.sign(across)
    steps_i, steps_q = total(in_i * (1 - in_q)), total(in_q * (1 - in_i))
    step = total(along * (1 - in_q) + across * (1 - in_i)) / (steps_i + steps_q + 1e-9)

    pairs = total(is_pair) + 1e-9
    moved = total(jnp.maximum(in_i, in_q)) / pairs
    power = total(is_pair * abs2(z[:, 1:])) / pairs + 1e-30
    is_a_grid = steps_i + steps_q >= _FEWEST_STEPS
    return is_a_grid * jnp.maximum(1 - 2 * moved, 0) ** 2 * step / (12 * power)
