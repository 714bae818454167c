"""How well anything can do: the Cramér-Rao bound, the twin floor, and LSU's variance."""

import math
import warnings
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float

from ..runtime.compiling import compiled
from ..runtime.precision import in_float64
from ..runtime.tracing import is_traced, own_settings, widen
from .basis import unit_covariance
from .checks import as_times, parameter, require_integer, require_range, require_scalar
from .colour import ColouredNoise, whiten
from .noise import AbstractNoise, GaussianNoise, require_noise, require_white
from .numerics import TAU, channels
from .signal import AbstractSignal

Signal = TypeVar("Signal", bound=AbstractSignal)


@in_float64
@own_settings
def crb(
    signal: Signal,
    noise: AbstractNoise,
    num_samples: int,
    *,
    amplitude_step_variance: ArrayLike | None = None,
    times: ArrayLike | None = None,
    unknown_gain: bool = False,
) -> Signal:
    r"""The Cramér-Rao bound (CRB): the least variance of any unbiased estimator.

    In white noise the Fisher information is $\mathrm{Re}(J^H J)\,i$, where $J$ is the autodiff
    Jacobian of the waveform and $i$ is the noise's information for a shift. Coloured noise whitens
    $J$ first. It is differentiable in the signal's and the noise's parameters.

    Args:
        signal: Any signal model, at its true parameters. It may have batch axes.
        noise: Any noise model, with its parameters given.
        num_samples: The length of a record.
        amplitude_step_variance: If given, the amplitude is a random walk as in `simulate`, and the
            result is the posterior bound, on its last value and on the other unknowns.
        times: Of the samples, in order; 0, 1, 2 and so on by default.
        unknown_gain: The waveform has a gain that is unknown too, as in `fit_model`. The bound is
            taken at a gain of one, whose phase is unknown unless the waveform is real.

    Returns:
        `signal`, with each unknown replaced by its least variance. That is infinite for unknowns
        that the waveform does not tell apart, and a warning names them.

    Examples:
        >>> bound = pps.crb(pps.PolynomialPhase([0.0, 0.1]), pps.GaussianNoise(1.0), 100)
        >>> print(round(float(bound.amplitude), 6))
        0.005
    """
    require_noise(noise, known=True)
    values = signal.unknown_values()
    largest = max(math.prod(v.shape[len(signal.batch_shape) :]) for v in values.values())
    num_samples = require_integer("num_samples", num_samples, largest)
    if amplitude_step_variance is not None:
        require_white(noise, "the posterior bound")
        if unknown_gain:
            raise ValueError("an amplitude that is a random walk leaves no gain unknown")
        require_range("amplitude_step_variance", amplitude_step_variance, 0)
        require_scalar("amplitude_step_variance", amplitude_step_variance)
        if "amplitude" not in values or values["amplitude"].shape != signal.batch_shape:
            raise ValueError("amplitude_step_variance needs a signal with one unknown amplitude")
    signal = signal.with_values(values)
    noise = jax.tree.map(widen, noise)
    step, times = parameter(amplitude_step_variance), as_times(times, num_samples)
    variances = _variances(signal, noise, times, step, unknown_gain)
    if not is_traced(variances):
        _warn_of_unidentified([name for name in values if np.isinf(variances[name]).any()])
    return signal.with_values(variances)


def _warn_of_unidentified(names: list[str]) -> None:
    if names:
        warnings.warn(
            f"the bound on {', '.join(names)} is infinite: the waveform does not tell them apart, "
            "or does not depend on them. Name fewer fields in the model's `unknowns`",
            stacklevel=5,
        )


def _jacobian(signal: AbstractSignal, times: Array) -> Array:
    """Of one signal's waveform: (unknowns, ..., samples)."""
    vector, rebuild = signal.as_vector()
    return jnp.moveaxis(jax.jacfwd(lambda v: rebuild(v)(times))(vector), -1, 0)


def gain_slopes(wave: Array) -> Array:
    """In a gain's size and, if the waveform is complex, in its phase."""
    return jnp.stack([wave, 1j * wave] if jnp.iscomplexobj(wave) else [wave])


def _as_real_rows(jacobian: Array) -> Array:
    """(samples, real measurements at each, unknowns)."""
    by_time = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1]).T
    return jnp.concatenate(channels(by_time), axis=1)


def _informative_rows(jacobian: Array, noise: AbstractNoise) -> Array:
    """A matrix R, (measurements, unknowns), for which RᵀR is the Fisher information."""
    if isinstance(noise, ColouredNoise):
        present = jnp.ones(jacobian.shape[-1], bool)
        jacobian, _ = whiten(jacobian, noise.lattice().reflections, present)
        noise = GaussianNoise(noise.variance)
    rows = _as_real_rows(jacobian).reshape(-1, len(jacobian))
    return rows * jnp.sqrt(noise.information(not jnp.iscomplexobj(jacobian)))


def covariance_root(jacobian: Array, noise: AbstractNoise) -> Array:
    """A matrix L for which L·Lᵀ is the bound. The `jacobian` is (unknowns, samples)."""
    factor = jnp.linalg.qr(_informative_rows(jacobian, noise), mode="r")
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)))


def _unseen_directions(rows: Array) -> tuple[Array, Array]:
    """The directions in which the unknowns can move without changing the waveform, one in each row
    (the other rows are zero), and whether each unknown takes part in one. `rows` is the Jacobian,
    with its columns brought to a common scale."""
    count, eps = rows.shape[1], jnp.finfo(rows.dtype).eps
    tall = jnp.pad(jax.lax.stop_gradient(rows), [(0, count), (0, 0)])
    _, sizes, directions = jnp.linalg.svd(jnp.linalg.qr(tall, mode="r"))
    unseen = directions * (sizes <= eps**0.8 * sizes[0])[:, None]
    return unseen, jnp.sum(unseen**2, axis=0) > eps**0.8


def _scales(rows: Array) -> Array:
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(rows), axis=0))
    return jnp.where(largest > 0, largest, 1)


def _inverse_diagonal(rows: Array) -> Array:
    """The diagonal of (rowsᵀ·rows)⁻¹, through a QR factorisation, which squares no condition
    number. Unseen directions are pinned, which leaves the other unknowns' entries as they are."""
    scales = _scales(rows)
    unseen, is_unidentified = _unseen_directions(rows / scales)
    factor = jnp.linalg.qr(jnp.vstack([rows / scales, unseen]), mode="r")
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(scales)))
    return jnp.where(is_unidentified, jnp.inf, jnp.sum(inverse**2, axis=1) / scales**2)


def _posterior_diagonal(
    signal: AbstractSignal, times: Array, information: Array, step: Array
) -> Array:
    """The posterior bound for an amplitude that is a random walk.

    The information about (A_n, the rest) gains E[JᵀJ] at each sample, and loses at each step what
    the walk forgets. J is affine in A_n, so that mean is its value at the mean amplitude, plus the
    walk's variance times the square of its slope.
    """
    values = signal.unknown_values()
    marks = {name: jnp.full_like(value, name == "amplitude") for name, value in values.items()}
    is_amplitude = ravel_pytree(marks)[0]

    def rows_at(amplitude: Array) -> Array:
        return _as_real_rows(_jacobian(signal.with_values({"amplitude": amplitude}), times))

    rows, slopes = jax.jvp(rows_at, (values["amplitude"],), (jnp.ones(()),))
    slopes *= jnp.sqrt(step * jnp.arange(len(times)))[:, None, None]
    rows = jnp.concatenate([rows, slopes], axis=1)

    flat = rows.reshape(-1, len(is_amplitude))
    _, is_unidentified = _unseen_directions(flat / _scales(flat))

    # The recursion runs on orthonormal combinations of the other unknowns, and so keeps its digits.
    others = jnp.vstack([flat * (1 - is_amplitude), is_amplitude])
    factor = jnp.linalg.qr(jax.lax.stop_gradient(others), mode="r")
    back = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)))
    walk = factor @ is_amplitude

    def absorb(known: Array, rows: Array) -> tuple[Array, None]:
        shared = known @ walk
        known -= jnp.outer(shared, shared) * step / (1 + step * walk @ shared)
        return known + information * rows.T @ rows, None

    known, _ = jax.lax.scan(absorb, jnp.zeros_like(factor), rows @ back)
    return jnp.where(is_unidentified, jnp.inf, jnp.diag(back @ jnp.linalg.solve(known, back.T)))


@compiled
def _variances(
    signal: AbstractSignal,
    noise: AbstractNoise,
    times: Array,
    step: Array | None,
    unknown_gain: bool,
) -> dict[str, Array]:
    real = not jnp.iscomplexobj(jax.eval_shape(signal, times))

    def of_one(values: dict[str, Array], noise: AbstractNoise) -> dict[str, Array]:
        one = signal.with_values(values)
        unravel = ravel_pytree(values)[1]
        if step is not None:
            return unravel(_posterior_diagonal(one, times, noise.information(real), step))
        jacobian = _jacobian(one, times)
        unknowns = len(jacobian)
        if unknown_gain:
            jacobian = jnp.concatenate([jacobian, gain_slopes(one(times))])
        return unravel(_inverse_diagonal(_informative_rows(jacobian, noise))[:unknowns])

    # Map over each batch axis, of whichever of the two has it.
    values = signal.unknown_values()
    noise_shape = np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(noise)))
    batch = np.broadcast_shapes(signal.batch_shape, noise_shape)
    depth = len(signal.batch_shape)
    values = jax.tree.map(lambda v: jnp.broadcast_to(v, batch + v.shape[depth:]), values)
    if noise_shape:
        noise = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch), noise)
    for _ in batch:
        of_one = jax.vmap(of_one, (0, 0 if noise_shape else None))
    return of_one(values, noise)


def q_function(x: Array) -> Array:
    """The upper tail of the standard normal distribution."""
    return erfc(x / math.sqrt(2)) / 2


def from_db(decibels: ArrayLike) -> Array:
    """A power ratio."""
    return 10 ** (widen(decibels) / 10)


@own_settings
def twin_floor(order: int, num_samples: int, snr_db: ArrayLike) -> Array:
    """About the least outlier rate of any estimator, when the coefficients may lie anywhere.

    It is the chance of preferring one of two twins, 2·Q(√(2·N·SNR)·sin(π/2^(order+1))).

    Args:
        order: The degree of the phase.
        num_samples: N.
        snr_db: One SNR or an array of them.

    Returns:
        The rate, with the shape of `snr_db`.

    Examples:
        >>> print(round(float(pps.twin_floor(5, 199, 10)), 4))
        0.002
    """
    order = require_integer("order", order, 1)
    num_samples = require_integer("num_samples", num_samples, 1)
    distance = jnp.sqrt(2 * num_samples * from_db(snr_db)) * math.sin(math.pi / 2 ** (order + 1))
    return 2 * q_function(distance)


@own_settings
def lsu_variance(order: int, num_samples: int, snr_db: ArrayLike) -> Float[Array, "... terms"]:
    """The asymptotic variance of each of `LSU`'s coefficients.

    It is σ²/(1 − f(−1/2))² times the diagonal of (XᵀX)⁻¹, where f is the density of the wrapped
    phase noise and σ² its variance in cycles². The exact (XᵀX)⁻¹ stands for the source's limiting
    Hilbert matrix.

    Args:
        order: The degree of the phase.
        num_samples: The length of a record.
        snr_db: One SNR or an array of them.

    Returns:
        The variances, (..., order + 1).

    Examples:
        >>> pps.lsu_variance(3, 199, [3, 10]).shape
        (2, 4)

    Reference:
        McKilliam, Quinn, Clarkson, Moran and Vellambi, "Polynomial phase estimation by least
        squares phase unwrapping".
    """
    order = require_integer("order", order, 0)
    num_samples = require_integer("num_samples", num_samples, order + 1)
    snr = from_db(snr_db)[..., None]

    def density(cycles: ArrayLike) -> Array:
        along = jnp.sqrt(snr) * jnp.cos(TAU * cycles)
        return jnp.exp(-snr) + math.sqrt(math.pi) * along * jnp.exp(along**2 - snr) * erfc(-along)

    reach = jnp.minimum(0.5, 1.5 / jnp.sqrt(snr))
    nodes, weights = np.polynomial.legendre.leggauss(96)
    cycles = reach * nodes
    variance = jnp.sum(reach * weights * cycles**2 * density(cycles), axis=-1, keepdims=True)
    return variance / (1 - density(0.5)) ** 2 * np.diag(unit_covariance(order, num_samples))
