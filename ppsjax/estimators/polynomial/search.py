"""The default method's search: cheap stages first, dear ones for the records that need them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...engines import kalman
from ...engines.batching import choose, escalate, in_pieces, take
from ...engines.lattice import VARIANTS, centre, lattice, lattices
from ...engines.peak import analytic, tone_frequency
from ...engines.twins import likeliest_twin, slowest_twin
from ...models import basis
from ...models.aliasing import reduce_coeffs
from ...models.numerics import TAU, magnitude, phasor
from ..records import Records
from ..status import Status
from . import trust
from .refine import climb, demodulate, waveform
from .spectral import RIDGE_WIDTHS, dechirp, ridge
from .unwrapping import unwrap, unwrap_weighted

# A search takes its try number, the samples, their weights and the extent of each record, and
# returns coefficients, the start of the window that they were found on, and that window's length.
Extent = tuple[Array, Array]
Found = tuple[Float[Array, "batch terms"], Array, int]
Search = Callable[[int, Array, Array, Array, Extent], Found]

_LONGEST_DECHIRP = 4096
_PLACES = (0.5, 0.0, 1.0, 0.5, 0.25, 0.75, 0.1, 0.9, 0.4, 0.6, 0.0, 1.0)


def _cut(values: Array, start: Array, size: int) -> Array:
    return jax.vmap(lambda row, at: jax.lax.dynamic_slice_in_dim(row, at, size))(values, start)


def _strongest(z: Array, weights: Array, size: int) -> Array:
    """Where the window with the most signal starts."""
    stride = max(1, size // 4)
    strength = (weights * magnitude(z))[:, : z.shape[-1] // stride * stride]
    blocks = strength.reshape(len(z), -1, stride).sum(-1)
    count = blocks.shape[1] - size // stride + 1
    totals = sum(blocks[:, k : k + count] for k in range(size // stride))
    return jnp.minimum(jnp.argmax(totals, axis=1) * stride, z.shape[-1] - size)


def _quick(order: int, attempt: Array, z: Array, weights: Array, extent: Extent) -> Found:
    size = min(z.shape[-1], 12 * order)
    start = _strongest(z, weights, size)
    coeffs = unwrap(_cut(z, start, size), lattice(order, size), survivors=8)[0][:, 0]
    return basis.shift(coeffs, size // 2 - centre(order, size)), start, size


def _thorough(order: int, attempt: Array, z: Array, weights: Array, extent: Extent) -> Found:
    size, (first, last) = min(z.shape[-1], 96), extent
    room = jnp.maximum(last - first + 1 - size, 0)
    start = jnp.minimum(first + jnp.array(_PLACES)[attempt] * room, z.shape[-1] - size).astype(int)
    tables = take(lattices(order, size), attempt % VARIANTS)
    survivors = 32 if z.shape[-1] > size else 64  # A short record has fewer windows to try.
    coeffs = unwrap_weighted(_cut(z, start, size), _cut(weights, start, size), tables, survivors)
    return basis.shift(coeffs[:, 0], size // 2 - centre(order, size)), start, size


def _dechirp(order: int, attempt: Array, z: Array, weights: Array, extent: Extent) -> Found:
    size = min(z.shape[-1], _LONGEST_DECHIRP)
    start = _strongest(z, weights, size)
    part, trusted = _cut(z, start, size), _cut(weights, start, size)
    coeffs = jax.vmap(dechirp)(part * trusted)
    if size < z.shape[-1]:  # It must be close before it is extended.
        coeffs = jax.vmap(functools.partial(climb, tolerance=1e-3))(coeffs, part, trusted)[0]
    return basis.shift(coeffs, size // 2), start, size


def _ridge(order: int, attempt: Array, z: Array, weights: Array, extent: Extent) -> Found:
    return ridge(z, weights, order, jnp.array(RIDGE_WIDTHS)[attempt]), jnp.zeros(len(z), int), 0


def _plan(order: int, length: int, thorough: bool) -> list[tuple[Search, int]]:
    """The stages, each a search and its try number."""
    tries = len(_PLACES) if length > 96 else VARIANTS
    lattice_stages: list[tuple[Search, int]] = [(_thorough, k) for k in range(tries)]
    if order == 2 and not thorough:
        return [(_dechirp, 0)]
    spectral: list[tuple[Search, int]] = [(_dechirp, 0)] if order == 2 else []
    if length >= (512 if order == 2 else 16 * order):
        spectral = [(_ridge, 0), *spectral, (_ridge, 1), (_ridge, 2)]
    if not thorough:
        return spectral or lattice_stages
    if order == 2 or length >= 512:
        return [(_quick, 0), *spectral, *lattice_stages]
    return [(_quick, 0), *lattice_stages[:2], *spectral, *lattice_stages[2:]]


def _extend(
    coeffs: Array,
    covariance: Array,
    z: Array,
    weights: Array,
    start: Array,
    size: Array,
    least: int,
) -> Array:
    """Carry a window's fit over the whole record with an EKF that works outwards from it.

    `coeffs` and `covariance` are about the window's middle, the result about sample 0.
    """
    length, middle = z.shape[-1], start + size // 2
    n = jnp.arange(length)
    inside = weights * ((n >= start[:, None]) & (n < start[:, None] + size))
    wave = phasor(jax.vmap(jnp.polyval)(coeffs[:, ::-1], (n - middle[:, None]).astype(float)))
    mass = jnp.sum(inside, axis=-1) + 1e-30
    amplitude = magnitude(jnp.sum(inside * z * jnp.conj(wave), axis=-1)) / mass + 1e-15
    # Take samples from either side in turn, and from the longer side once the other is used up.
    k, before, after = jnp.arange(length - least)[:, None], start, length - start - size
    paired = k < 2 * jnp.minimum(before, after)
    leftwards = jnp.where(paired, k % 2 == 0, before > after)
    distance = jnp.where(paired, k // 2, k - jnp.minimum(before, after))
    index = jnp.where(leftwards, start - 1 - distance, start + size + distance)
    samples, trusted = (
        jnp.take_along_axis(x.T, jnp.clip(index, 0, length - 1), axis=0) for x in (z, weights)
    )

    def step(
        state: tuple[Array, Array], now: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (mean, covariance), (t, sample, weight) = state, now
        powers = jnp.stack([t**power for power in range(len(mean))])
        cross = kalman.product(covariance, powers)
        shrink = weight / (1 + weight * kalman.product(cross[None], powers))
        error = (sample * phasor(-kalman.product(mean[None], powers))).imag / (TAU * amplitude)
        return kalman.correct(mean, covariance, cross[None], shrink * error, shrink[None]), None

    state = (coeffs.T, covariance[..., None] * size / mass)
    inputs = ((index - middle).astype(float), samples, trusted * (k < length - size))
    return basis.shift(reduce_coeffs(jax.lax.scan(step, state, inputs)[0][0].T), -middle)


def _judge(
    slow_prior: bool, coeffs: Array, z: Array, weights: Array, extent: Extent
) -> tuple[Array, Array, Array, Array]:
    """Polish one candidate and weigh its twins. Returns the winner, its log posterior, whether it
    looks right, and whether looking right is enough.

    It is not for a fast signal below 6 dB. There a far twin, which matches only two samples in
    three, say, passes for a weaker signal, so a second stage has to agree.
    """
    order, length = len(coeffs) - 1, len(z)
    coeffs = climb(jnp.nan_to_num(coeffs), z, weights, tolerance=2e-3)[0]
    options = [likeliest_twin(coeffs, weights * demodulate(z, coeffs))]
    if slow_prior:
        options.append(slowest_twin(options[0], length))
    rivals = reduce_coeffs(jnp.stack(options))
    bases = jax.vmap(lambda c: trust.baseband(z, waveform(c, length), weights))(rivals)
    log_odds = trust.slow_bonus(rivals, *extent)
    scores = jnp.nan_to_num(bases.log_ratio + log_odds * slow_prior, nan=-jnp.inf)
    coeffs, base, log_odds, score = take((rivals, bases, log_odds, scores), jnp.argmax(scores))
    found = trust.detected(base.log_ratio - 5, order, extent[1] - extent[0] + 1, log_odds)
    plain = (log_odds > 0) | (base.amplitude**2 > 4 * base.variance)
    doubt = trust.doubt(base)
    return coeffs, score, found & (doubt < 1), plain & (doubt < 0.5)


def search(
    records: Records, order: int, slow_prior: bool = True, thorough: bool = True
) -> Float[Array, "batch terms"]:
    """Coefficients on the slope of the highest posterior peak that was found. Without `thorough`
    only the stages for slow signals are built, which compile faster."""
    records = jax.lax.stop_gradient(records)
    z = analytic(records.samples * records.limiter())
    weights = records.weights / jnp.max(records.weights, axis=-1, keepdims=True)
    size, length = z.shape
    if order < 2:
        frequency = jax.vmap(tone_frequency)((z * weights)[:, None]) if order else jnp.zeros(size)
        return jnp.stack([jnp.zeros(size), frequency], axis=-1)[:, : order + 1]
    if order == 2 and not thorough and length <= _LONGEST_DECHIRP:  # One stage needs no judge.
        return in_pieces(jax.vmap(dechirp), z * weights, 2**12 // length)
    plan = _plan(order, length, thorough)
    searches = list(dict.fromkeys(kind for kind, _ in plan))

    def attempt(stage: Array, data: tuple, best: tuple) -> tuple[tuple, Array]:
        which, number = jnp.array([(searches.index(kind), k) for kind, k in plan])[stage]
        sizes = []

        def branch(kind: Search) -> tuple[Array, ...]:
            coeffs, start, size = kind(order, number, *data)
            sizes.append(size or length)
            covariance = basis.unit_covariance(order, sizes[-1], size // 2)
            return coeffs, jnp.asarray(covariance), start, jnp.asarray(size, int)

        branches = [functools.partial(branch, kind) for kind in searches]
        coeffs, covariance, start, size = jax.lax.switch(which, branches)
        coeffs = jax.lax.cond(
            (size > 0) & (size < length),
            lambda: _extend(
                coeffs, covariance, data[0], data[1], start, size, min(*sizes, length - 1)
            ),
            lambda: basis.shift(coeffs, -(size // 2)),
        )
        coeffs, score, good, plain = jax.vmap(functools.partial(_judge, slow_prior))(coeffs, *data)
        better, agrees = score > best[1], jnp.abs(score - best[1]) < 1
        return choose(better, (coeffs, score), best), good & (agrees | plain & better)

    nothing = (jnp.zeros((size, order + 1)), jnp.full(size, -jnp.inf, float))
    data, pending = (z, weights, records.extent()), records.fault == Status.OK
    widths = (min(32, 2**15 // length), min(4096, 2**22 // length))
    return escalate(attempt, len(plan), data, nothing, pending, widths)[0]
