"""Twins: signals with far-off coefficients and nearly the same waveform.

A sequence of short period whose (order + 1)-th differences are integers is, modulo 1, a
polynomial. The small ones, such as (−1)^n / 2^(order+1), are the short vectors of the lattice.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..models import basis
from ..models.aliasing import phase_of
from ..models.numerics import TAU, channels, phasor, stored, turns, wrap
from .linalg import pad_to, running_sum, smooth
from .reduction import lll

# How many to keep of each period. They come in families of up to period·(period − 1).
_QUOTAS = {2: 6, 3: 12, 4: 12, 5: 40, 6: 24, 7: 42, 8: 32, 9: 54, 11: 110, 12: 24, 13: 156}
_COMMON_PERIOD = 840  # Longer records are folded to this, and keep the periods that divide it.
_GUIDE_KERNEL = (1, 2, 3, 3, 2, 1)  # It has nulls at periods 2, 3 and 4.
_MOST_STEPS = 12  # A walk between twins takes two or three; this only bounds the loop.


class Twins(NamedTuple):
    """Entry 0 is the signal itself; the rest are its twins, nearest first."""

    offsets: Float[np.ndarray, "count terms"]  # To add to the coefficients.
    undo: Complex[np.ndarray, "period count"]  # The conjugate of the change in the waveform.


class _Walk(NamedTuple):
    coeffs: Array
    folded: Array  # The record, demodulated by `coeffs`.
    steps_left: Array


def _periodic(order: int, period: int) -> np.ndarray:
    """Short sequences of this period, times period^(order + 1), the nearest twins first."""
    identity, n = np.eye(period), np.arange(period)
    undo_difference = period * np.linalg.pinv(np.roll(identity, 1, 0) - identity)
    rows = np.diff(identity, axis=0)
    for _ in range(order + 1):
        rows = np.rint(rows @ undo_difference)
    rows = lll(rows)
    maps = np.array([(a * n + b) % period for a in n if math.gcd(a, period) == 1 for b in n])

    def nearest(sequences: np.ndarray, count: int) -> np.ndarray:
        sequences = np.unique(sequences.reshape(-1, period), axis=0)
        likeness = np.abs(np.exp(1j * TAU * sequences / period ** (order + 1)).mean(axis=1))
        ranked = np.argsort(-likeness.round(9), kind="stable")
        return sequences[ranked[likeness[ranked] > (0.3 if period < 7 else 0.55)][:count]]

    # A sieve: sums of short vectors, and their images under n → a·n + b, which keeps the order.
    pool = np.concatenate([rows, -rows])
    for _ in range(3):
        pool = np.concatenate([nearest(np.concatenate([pool, *(pool[:, None] + pool)]), 24), rows])
        pool = np.concatenate([pool, -pool])
    return nearest(pool[:, maps], 4 * _QUOTAS[period])


@functools.cache
def twins(order: int, length: int) -> Twins:
    """The table for one order and record length, built once on the host."""
    n = np.arange(min(length, _COMMON_PERIOD))
    found = {(0.0,) * order: (np.zeros(order + 1), np.zeros(len(n)))}
    for period, quota in _QUOTAS.items():
        if period > length / 2 or (length > _COMMON_PERIOD and _COMMON_PERIOD % period):
            continue
        unit, full = period ** (order + 1), len(found) + quota
        for sequence in _periodic(order, period):
            start = sequence[np.arange(order + 1) % period]
            differences = np.array([np.diff(start, k)[0] % unit / unit for k in range(order + 1)])
            level = np.angle(np.exp(1j * TAU * sequence / unit).mean()) / TAU
            offset = basis.binomial_to_monomial(order) @ (differences - np.rint(differences))
            phase = sequence[n % period] / unit - level
            entry = (offset - level * np.eye(order + 1)[0], phase - np.rint(phase))
            if len(found) < full:
                found.setdefault(tuple(differences[1:]), entry)
    offsets, phases = (np.array(part) for part in zip(*found.values()))
    if length <= _COMMON_PERIOD:  # Refit the twin: part of the sequence is a smooth polynomial.
        design = basis.orthonormal(order, length)
        offsets = offsets - basis.least_squares(phases, order)
        phases = phases - phases @ design @ design.T / length
    nearest_first = np.argsort(np.mean(phases**2, axis=1), kind="stable")
    return Twins(offsets[nearest_first], np.exp(-1j * TAU * phases[nearest_first]).T)


@functools.cache
def periodic_twins(order: int, period: int) -> Complex[np.ndarray, "period count"]:
    """`Twins.undo` for the twins that repeat within `period`, which divides 840."""
    undo = twins(order, _COMMON_PERIOD + 1).undo
    repeats = np.abs(undo[period:] - undo[:-period]).max(axis=0) < 1e-6
    return undo[:period, repeats]


def _fold(values: Array) -> Array:
    if len(values) <= _COMMON_PERIOD:
        return values
    rows = -(-len(values) // _COMMON_PERIOD)
    return jnp.sum(pad_to(values, rows * _COMMON_PERIOD).reshape(rows, -1), axis=0)


def twin_powers(demodulated: Complex[Array, " samples"], order: int, count: int) -> Array:
    """|Σ y·conj(waveform)|² for a fit and for its nearest twins, `count` values at most."""
    undo = twins(order, len(demodulated)).undo[:, :count]
    return powers_of(_fold(demodulated.real), _fold(demodulated.imag), undo)


def powers_of(real: Array, imag: Array, undo: np.ndarray) -> Array:
    """|(real + j·imag) @ undo|², as one real product."""
    matrix = np.block([[undo.real, undo.imag], [-undo.imag, undo.real]]).astype(real.dtype)
    squares = (jnp.concatenate([real, imag]) @ matrix) ** 2
    return squares[: undo.shape[1]] + squares[undo.shape[1] :]


def likeliest_twin(coeffs: Float[Array, " terms"], demodulated: Array) -> Float[Array, " terms"]:
    """Step from twin to likelier twin until none is likelier."""
    table = twins(len(coeffs) - 1, len(demodulated))
    # Float32 is enough, because `twin_powers` would still catch a near tie.
    undo = table.undo.astype(np.complex64)

    def step(walk: _Walk) -> _Walk:
        best = jnp.argmax(powers_of(walk.folded.real, walk.folded.imag, undo))
        return _Walk(
            coeffs=walk.coeffs + jnp.asarray(table.offsets)[best],
            folded=walk.folded * jnp.asarray(undo.T)[best],
            steps_left=jnp.where(best > 0, walk.steps_left - 1, 0),
        )

    start = _Walk(coeffs, _fold(demodulated).astype(undo.dtype), jnp.asarray(_MOST_STEPS))
    return jax.lax.while_loop(lambda walk: walk.steps_left > 0, step, start).coeffs


def slowest_twin(coeffs: Float[Array, " terms"], length: int) -> Float[Array, " terms"]:
    """The twin whose frequency changes most slowly: smooth the waveform's frequency, unwrap the
    phase against it, and refit. Meaningless if no twin is slow."""
    phase = phase_of(coeffs, jnp.arange(length, dtype=float))
    frequency = wrap(jnp.diff(phase))
    parts = channels(phasor(frequency.astype(jnp.float32)))  # The guide only picks whole cycles.
    guide = turns(jax.lax.complex(*(smooth(stored(part), _GUIDE_KERNEL) for part in parts)))
    guide = guide[0] + running_sum(wrap(jnp.diff(guide, prepend=guide[:1])))
    steps = jnp.append(wrap(phase[0]), frequency + jnp.rint(guide - frequency))
    order = len(coeffs) - 1
    # A step raises every later sample, so it meets the sum of the later rows of the design.
    later = basis.orthonormal(order, length)[::-1].cumsum(0)[::-1]
    return basis.to_monomial(order, length) @ (steps @ later / length)
