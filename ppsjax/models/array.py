"""A wideband chirp crossing a line of sensors."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..runtime.precision import in_float64
from ..runtime.tracing import is_traced, own_settings, widen
from .checks import parameter, require_integer, require_positive, require_range, require_scalar
from .numerics import carrier, horner
from .signal import AbstractSignal, checked_coeffs, spread


class AbstractArray(eqx.Module):
    """Sensors along a line, in a medium of known `speed`."""

    speed: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        require_scalar("speed", self.speed)
        require_positive("speed", self.speed)

    def positions_of(self, sensors: int) -> Float[Array, " sensors"]:
        """Where the sensors are. Coefficients describe the signal at position 0."""
        raise NotImplementedError

    def gaps_across(self, sensors: int) -> int:
        """The aperture over the smallest gap, rounded up: the size of a search over directions."""
        return sensors - 1


class UniformLinearArray(AbstractArray):
    """Sensor l is at l·`spacing`. The number of sensors comes from the data.

    Args:
        spacing: Between neighbours, in metres.
        speed: Of the wave, in metres a second.

    Examples:
        >>> print(pps.UniformLinearArray(1.5, 1500.0).positions_of(3))
        [0.  1.5 3. ]
    """

    spacing: Any = eqx.field(converter=parameter)
    speed: Any = eqx.field(converter=parameter)

    def __check_init__(self) -> None:
        require_scalar("spacing", self.spacing)
        require_positive("spacing", self.spacing)

    def positions_of(self, sensors: int) -> Array:
        return jnp.arange(sensors, dtype=float) * widen(self.spacing)


class LinearArray(AbstractArray):
    """Sensors at any distinct `positions` along a line, in the order of the channels.

    Args:
        positions: (sensors,), in metres.
        speed: Of the wave, in metres a second.

    Examples:
        >>> print(pps.LinearArray([0.0, 1.0, 3.0], 343.0).positions_of(3))
        [0. 1. 3.]
    """

    positions: Float[Array, " sensors"]
    speed: Any
    _gaps: int = eqx.field(static=True)

    def __init__(self, positions: Any, speed: Any) -> None:
        self.positions, self.speed = parameter(positions), parameter(speed)
        if self.positions.ndim != 1 or len(self.positions) < 2:
            raise ValueError(f"positions must list at least two sensors, not {positions!r}")
        require_range("positions", self.positions)
        gaps = 4.0 * len(self.positions)
        if not is_traced(self.positions):
            smallest = np.diff(np.sort(self.positions)).min()
            if smallest == 0:
                raise ValueError(f"positions must be distinct, not {positions!r}")
            gaps = np.ptp(self.positions) / smallest
        self._gaps = int(np.ceil(min(gaps, 512)))

    def positions_of(self, sensors: int) -> Array:
        if sensors != len(self.positions):
            raise ValueError(
                f"the array has {len(self.positions)} positions but there are {sensors} channels; "
                "y must have shape (..., sensors, samples)"
            )
        return widen(self.positions)

    def gaps_across(self, sensors: int) -> int:
        return self._gaps


def require_geometry(array: Any, sensors: int, sample_rate: Any, carrier_hz: Any) -> None:
    """Raise unless these settings describe a usable array."""
    if not isinstance(array, AbstractArray):
        raise TypeError(f"array must be a UniformLinearArray or a LinearArray, not {array!r}")
    if sensors < 2:
        raise ValueError("a direction needs at least two sensors; use estimate for one channel")
    array.positions_of(sensors)
    for name, value in (("sample_rate", sample_rate), ("carrier", carrier_hz)):
        require_scalar(name, value)
    require_positive("sample_rate", sample_rate)
    require_range("carrier", carrier_hz)


def array_phase(coeffs: Array, leads: Array, offset: ArrayLike, n: Array, exact: bool) -> Array:
    """The phase in cycles, (..., sensors, samples), at sensors that hear the signal `leads`
    samples early. `offset` is the carrier in cycles per sample."""
    leads = leads[..., None]
    terms = [coeffs[..., k, None, None] for k in range(coeffs.shape[-1])]
    if exact:
        return horner(terms, n + leads) + leads * offset
    return first_order_phase(terms, leads, offset, n)


def first_order_phase(terms: Sequence[Array], leads: Array, offset: ArrayLike, n: Array) -> Array:
    """θ(n) + τ·(θ′(n) + f_c), where θ has these coefficients and all arguments broadcast."""
    slopes = [k * term for k, term in enumerate(terms)]
    return horner(terms, n) + leads * (horner(slopes[1:] or slopes, n) + offset)


class ArraySignal(AbstractSignal):
    """A·exp(2πj·(θ(n) + τ·(θ′(n) + f_c))) at each sensor, where τ = x·sin(direction)/speed is
    how early the sensor at x hears the wave, and f_c is the `carrier` that baseband data has had
    removed. A positive `direction`, in radians from broadside, leans towards increasing x.

    With `exact_delays`, θ(n + τ) stands for the first-order θ(n) + τ·θ′(n).

    Source: Ouldali, Sadoudi and Messaoudi, "Estimating wideband polynomial phase signals in
    sensor arrays using the extended Kalman filter", (1) to (5).

    Args:
        coeffs: Of θ at position 0, (..., order + 1), in cycles per sample^k.
        direction: In radians.
        amplitude: A.
        array: The sensors.
        sample_rate: In Hz.
        sensors: How many, for a uniform array.
        carrier: In Hz.
        exact_delays: Use true time delays.
        real: Cosines in place of complex waves.

    Examples:
        >>> line = pps.UniformLinearArray(1.5, 1500.0)
        >>> wave = pps.ArraySignal([0.0, 0.1], 0.4, array=line, sample_rate=250.0, sensors=3)
        >>> wave(np.arange(40)).shape
        (3, 40)
    """

    coeffs: Float[Array, "*batch terms"]
    direction: Float[Array, "*batch"]
    amplitude: Float[Array, "*batch"]
    array: AbstractArray
    sample_rate: Any
    carrier: Any
    sensors: int = eqx.field(static=True)
    real: bool = eqx.field(static=True)
    exact_delays: bool = eqx.field(static=True)

    unknowns: ClassVar[tuple[str, ...]] = ("amplitude", "coeffs", "direction")

    def __init__(
        self,
        coeffs: Any,
        direction: Any,
        amplitude: Any = 1.0,
        *,
        array: AbstractArray,
        sample_rate: Any,
        sensors: int | None = None,
        carrier: Any = 0.0,
        real: bool = False,
        exact_delays: bool = False,
    ) -> None:
        if sensors is None and isinstance(array, LinearArray):
            sensors = len(array.positions)
        require_integer("sensors", sensors, 1)
        self.sensors = int(sensors or 0)
        require_geometry(array, self.sensors, sample_rate, carrier)
        coeffs = checked_coeffs(coeffs)
        direction = parameter(direction)
        amplitude = parameter(amplitude)
        require_range("direction, in radians,", direction, -np.pi / 2 - 1e-6, np.pi / 2 + 1e-6)
        batch = np.broadcast_shapes(coeffs.shape[:-1], direction.shape, amplitude.shape)
        self.coeffs = spread(coeffs, (*batch, coeffs.shape[-1]))
        self.direction, self.amplitude = spread(direction, batch), spread(amplitude, batch)
        self.array = array
        self.sample_rate = parameter(sample_rate)
        self.carrier = parameter(carrier)
        self.real, self.exact_delays = real, exact_delays

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.coeffs.shape[:-1]

    @own_settings
    def phase(self, n: ArrayLike) -> Float[Array, "*batch sensors samples"]:
        """The phase at the indices `n`, in cycles."""
        reach = self.array.positions_of(self.sensors) * self.sample_rate / self.array.speed
        leads = reach * jnp.sin(widen(self.direction))[..., None]
        offset = widen(self.carrier) / self.sample_rate
        return array_phase(widen(self.coeffs), leads, offset, widen(n), self.exact_delays)

    @in_float64
    @own_settings
    def __call__(self, n: ArrayLike) -> Array:
        return widen(self.amplitude)[..., None, None] * carrier(self.phase(n), self.real)
