"""The Ziv-Zakai bound, which follows the threshold that the Cramér-Rao bound ignores.

No estimator can err by less than h/2 more often than the best test can tell two signals apart whose
values differ by h. So, for any shift δ of all the unknowns that moves one of them by at least h,

    P(|error| ≥ h/2) ≥ 2·(the share of the ranges that δ keeps within them)·P(the test errs),

and the MSE is the integral of that chance against h/2. Any choice of shifts gives a bound, and we
take the best of a few thousand. See Bell, Steinberg, Ephraim and Van Trees, "Extended Ziv-Zakai
lower bound for vector parameter estimation".
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...models.bounds import from_db, q_function
from ...models.checks import as_times, parameter, require_choice, require_integer
from ...models.numerics import abs2, magnitude, phasor
from ...models.signal import AbstractSignal
from ...runtime.compiling import compiled
from ...runtime.precision import in_float64
from ...runtime.tracing import own_settings
from .family import Family, Point, Ranges, as_family, by_name
from .plan import absorbed_in

Shifts = Float[Array, "shifts unknowns"]  # As shares of the ranges.

_PLACES, _PLACES_IN_A_CELL = 16, 4  # Over which the test's errors are averaged.
_ALONG_A_RIDGE = 512  # Shifts, in equal ratios.
_SCATTERED = 2048  # Shifts that look for sidelobes.
_CELLS, _CELL_WIDTHS = 32, (1 / 6, 1 / 48)  # As shares of each range.
_SAMPLES_AT_A_TIME = 2**18


class _Pairs(eqx.Module):
    """Signals of a family, to be told apart in white Gaussian noise."""

    family: Family
    frees_phase: bool = eqx.field(static=True)  # Whether the gain's phase is unknown.
    real: bool = eqx.field(static=True)  # Of the records.

    def difference(self, first: Point, second: Point, cycles: Array) -> Array:
        """Of the two records, in real numbers. The first's gain has a phase of so many `cycles`,
        and the second's is the one that brings it nearest."""
        one, other = self.family.wave(first), self.family.wave(second)
        turn: Array | float = 1.0
        if self.frees_phase:
            overlap = jnp.vdot(other, one)
            other *= jnp.where(overlap == 0, 1, overlap / magnitude(overlap))
            turn = phasor(cycles)
        apart = turn * (one - other)
        # Each part of a complex sample has half of the noise's variance.
        return apart.real if self.real else np.sqrt(2) * jnp.append(apart.real, apart.imag)

    def information(self, point: Point, cycles: Array) -> Array:
        """Fisher's, at an SNR of one."""
        slopes = jax.jacfwd(self.difference, 1)(point, point, cycles)
        return slopes.T @ slopes


class _Box(NamedTuple):
    """A part of the ranges, in which the unknowns are known to lie."""

    low: Point
    width: Array
    samples: Float[Array, "places unknowns+1"]  # Of the box, and of the gain's phase.

    @property
    def places(self) -> Array:
        return self.samples[:, :-1]

    @property
    def cycles(self) -> Array:
        return self.samples[:, -1]


@in_float64
@own_settings
def ziv_zakai(
    model: AbstractSignal,
    ranges: Ranges,
    snr_db: ArrayLike,
    num_samples: int,
    *,
    times: ArrayLike | None = None,
    real: bool = False,
) -> dict[str, Array]:
    """The Ziv-Zakai bound: the least MSE of any estimator, for unknowns uniform over ranges.

    At a high SNR it meets the Cramér-Rao bound, and at a low one the variance of the range. Between
    them it shows the threshold. The noise is white and Gaussian, and the gain's phase is unknown
    unless a field sets it. Where both ends of a range give the same signal, errors wrap around.

    Args:
        model: An `AbstractSignal`, as for `fit_model`.
        ranges: (low, high) for each unknown.
        snr_db: One SNR or an array of them. The noise's variance is its inverse, and an `amplitude`
            field that has no range is set to one, as in a study of `CustomSignals`.
        num_samples: The length of a record.
        times: Of the samples, in order; 0, 1, 2 and so on by default.
        real: The record is the real part of the waveform, in real noise.

    Returns:
        The bound on each unknown, by its name: the shape of `snr_db`, and then that of the field.

    Examples:
        >>> tone, ranges = pps.PolynomialPhase([0.0, 0.1]), {"coeffs": ([-0.5, 0.0], [0.5, 0.2])}
        >>> bound = pps.ziv_zakai(tone, ranges, [-40, 20], 64)["coeffs"][:, 1]
        >>> print(f"{bound[0]:.0e} {bound[1]:.0e}")
        3e-03 6e-09
    """
    times = as_times(times, require_integer("num_samples", num_samples, 2))
    require_choice("real", real, (False, True))
    levels = parameter(snr_db)
    family = as_family(model, ranges, times)
    if hasattr(model, "amplitude") and "amplitude" not in ranges:
        family = as_family(model.with_values({"amplitude": 1.0}), ranges, times)
    frees_phase = not family.is_real and absorbed_in(family).turn is None
    shares = _bounds(_Pairs(family, frees_phase, real or family.is_real), levels.ravel())
    bounds = shares * (family.high - family.low) ** 2
    return by_name(bounds.reshape(*levels.shape, len(family.low)), family.shapes)


def _evenly(count: int, dimensions: int) -> Array:
    """Sobol's points. Even a few of them cover each coordinate in equal steps."""
    from scipy.stats import qmc

    return jnp.asarray(qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count)


@compiled
def _bounds(pairs: _Pairs, snr_db: Array) -> Float[Array, "snrs unknowns"]:
    """The greatest of several. One shift cannot suit all the ranges if the model's curvature varies
    over them. So the others are for an estimator that is told a small cell of the ranges, and they
    are the ones that meet the Cramér-Rao bound."""
    snr, unknowns = from_db(snr_db), pairs.family.unknowns
    greatest = snr.max(initial=1)

    whole = _Box(jnp.zeros(unknowns), jnp.ones(()), _evenly(_PLACES, unknowns + 1))
    ridges = _along_ridges(whole, pairs, greatest)
    alone = ridges * np.eye(unknowns)
    scattered = 2 * _evenly(_SCATTERED, unknowns) - 1
    scattered = scattered.at[:, 0].set((scattered[:, 0] + 1) / 2)  # δ and −δ give the same.
    shifts = jnp.vstack([jnp.concatenate([ridges, alone]).reshape(-1, unknowns), scattered])
    overall = _bound_in(whole, pairs, snr, shifts)

    def in_cells(width: Array) -> Array:
        def in_one(place: Point) -> Array:
            cell = _Box((1 - width) * place, width, _evenly(_PLACES_IN_A_CELL, unknowns + 1))
            shifts = _along_ridges(cell, pairs, greatest)[::2].reshape(-1, unknowns)
            return _bound_in(cell, pairs, snr, shifts)

        return jax.lax.map(in_one, _evenly(_CELLS, unknowns)).mean(axis=0)

    return jnp.maximum(overall, jax.lax.map(in_cells, jnp.array(_CELL_WIDTHS)).max(axis=0))


def _along_ridges(box: _Box, pairs: _Pairs, snr: Array) -> Float[Array, "sizes unknowns unknowns"]:
    """For each unknown, shifts along the ridge on which the others best make up for it. They run
    from well below its error at this `snr` to the width of the box."""
    points = box.low + box.width * box.places
    information = box.width**2 * jax.vmap(pairs.information)(points, box.cycles).mean(axis=0)
    covariance = jnp.linalg.inv(snr * information + 12 * jnp.eye(len(information)))
    variances = jnp.diag(covariance)
    sizes = (0.1 * jnp.sqrt(variances)) ** np.linspace(1, 0, _ALONG_A_RIDGE)[:, None]
    return sizes[..., None] * covariance / variances[:, None]


def _bound_in(box: _Box, pairs: _Pairs, snr: Array, shifts: Shifts) -> Array:
    def chance(shift: Point) -> Array:
        """That the pair lies in the box, and the best test between them errs."""
        room = 1 - jnp.abs(shift)
        first = box.low + box.width * (jnp.maximum(-shift, 0) + room * box.places)
        apart = jax.vmap(pairs.difference)(first, first + box.width * shift, box.cycles)
        errs = q_function(jnp.sqrt(snr[:, None] * abs2(apart).sum(axis=1)) / 2).mean(axis=1)
        return jnp.where(jnp.all(room > 0), jnp.prod(room) * errs, 0)

    together = max(_SAMPLES_AT_A_TIME // (len(box.places) * len(pairs.family.times)), 1)
    chances = jax.lax.map(chance, shifts, batch_size=together)

    def integral(sizes: Array, wraps: Array) -> Array:
        order = jnp.argsort(sizes)
        allowed = jnp.where((wraps & (sizes > 0.5))[:, None], 0, chances)[order]
        best_beyond = jax.lax.cummax(allowed, reverse=True)
        return jnp.diff(sizes[order] ** 2 / 2, prepend=0) @ best_beyond

    wraps = _wraps(pairs, box.places[0], box.cycles[0]) & (box.width == 1)
    return box.width**2 * jax.vmap(integral, (1, 0), 1)(jnp.abs(shifts), wraps)


def _wraps(pairs: _Pairs, point: Point, cycles: Array) -> Array:
    """Whether both ends of each range give the same signal."""

    def of(is_moved: Array) -> Array:
        low, high, between = (jnp.where(is_moved, place, point) for place in (0, 1, 0.382))
        across, halfway = (abs2(pairs.difference(low, x, cycles)).sum() for x in (high, between))
        return across < 1e-3 * halfway

    return jax.vmap(of)(jnp.eye(len(point), dtype=bool))
