"""What the array methods share: the geometry they are given, and the answer they return."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...models.array import (
    AbstractArray,
    UniformLinearArray,
    array_phase,
    first_order_phase,
    require_geometry,
)
from ...runtime.tracing import own_settings, widen
from ..records import Records

START_GROWTH = 64  # The working memory of a search for the direction, over that of the samples.


class Geometry(eqx.Module):
    """An array in the units of the samples."""

    reach: Float[Array, "sensors ..."]
    """How many samples early each sensor hears a wave that comes along each axis."""
    offset: Array | None
    """The carrier in cycles per sample, or None if the band is not known."""
    gaps: int = eqx.field(static=True)
    uniform: bool = eqx.field(static=True)

    @staticmethod
    @own_settings
    def of(
        array: AbstractArray, sensors: int, sample_rate: ArrayLike, carrier: ArrayLike | None
    ) -> "Geometry":
        """Or an error that names what is wrong."""
        require_geometry(array, sensors, sample_rate, carrier)
        reach = array.positions_of(sensors) * widen(sample_rate) / array.speed
        offset = None if carrier is None else widen(carrier) / sample_rate
        uniform = isinstance(array, UniformLinearArray)
        return Geometry(reach, offset, array.gaps_across(sensors), uniform)

    @property
    def is_line(self) -> bool:
        return self.reach.ndim == 1

    @property
    def places(self) -> Float[Array, "sensors dimensions"]:
        """`reach`, with a line laid along x."""
        return jnp.stack([self.reach, 0 * self.reach], -1) if self.is_line else self.reach

    @property
    def carrier(self) -> Array:
        return jnp.zeros(()) if self.offset is None else self.offset

    def phase(self, coeffs: Array, sine: Array, n: Array, exact: bool = False) -> Array:
        """`ArraySignal.phase`, for the sine of the direction."""
        return array_phase(coeffs, self.reach * sine[..., None], self.carrier, n, exact)

    def phase_by_terms(self, terms: Sequence[Array], sine: Array, n: Array) -> Array:
        """The first-order `phase` at one time for each filter, (sensors, lanes)."""
        return first_order_phase(terms, self.reach[:, None] * sine, self.carrier, n)

    @property
    def pitch(self) -> Array:
        """The smallest gap between sensors."""
        if self.uniform:
            return jnp.ptp(self.reach) / self.gaps
        return jnp.diff(jnp.sort(self.reach)).min()


class ArrayCandidate(eqx.Module):
    """An array method's answer, in the units of its records."""

    coeffs: Float[Array, "*batch terms"]
    sine: Float[Array, "*batch"]
    amplitude: Float[Array, "*batch"]
    ambiguity: Array
    """OK, or the status that names the kind of aliasing."""
    log_likelihood: Float[Array, "*batch"] | None = None
    trace: PyTree = None


class AbstractArrayMethod(eqx.Module):
    """The base of every method that `estimate_array` takes."""

    skips_missing: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, records: Records, order: int, geometry: Geometry) -> ArrayCandidate:
        """Estimate a flat batch of records, (batch, sensors, samples)."""

    def check(self, order: int, length: int, array: AbstractArray) -> None:
        """Raise if the method cannot take this problem."""

    def models_exact_delays(self) -> bool:
        """Whether the fit uses θ(n + τ) in place of the first-order model."""
        return False
