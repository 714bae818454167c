"""Arrays of sensors, and a wideband chirp that crosses one."""

import warnings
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

FLAT = 0.01  # An array that is thinner than this share of its length is a line or a plane.


class AbstractArray(eqx.Module):
    """Sensors in a medium of known `speed`."""

    speed: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        require_scalar("speed", self.speed)
        require_positive("speed", self.speed)

    def positions_of(self, sensors: int) -> Float[Array, "sensors ..."]:
        """Where the sensors are. Coefficients describe the signal at position 0."""
        raise NotImplementedError

    @property
    def hears_elevation(self) -> bool:
        return np.shape(getattr(self, "positions", ()))[1:] == (3,)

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


class _PlacedArray(AbstractArray):
    """Sensors whose positions are listed, in the order of the channels."""

    positions: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        require_range("positions", self.positions)
        if not is_traced(self.positions):
            _, first, which = np.unique(self.positions, True, True, axis=0)
            for sensor in np.flatnonzero(first[which.ravel()] != np.arange(len(self.positions))):
                raise ValueError(f"positions must be distinct, but sensor {sensor} repeats one")

    def positions_of(self, sensors: int) -> Array:
        if sensors != len(self.positions):
            raise ValueError(
                f"the array has {len(self.positions)} positions but there are {sensors} channels; "
                "y must have shape (..., sensors, samples)"
            )
        return widen(self.positions)


class LinearArray(_PlacedArray):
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
            raise ValueError(
                f"positions must list at least two sensors along a line, not {positions!r}; "
                "SensorArray takes coordinates"
            )
        gaps = 4.0 * len(self.positions)
        if not is_traced(self.positions):
            gaps = np.ptp(self.positions) / (np.diff(np.sort(self.positions)).min() + 1e-30)
        self._gaps = int(np.ceil(np.fmin(gaps, 512)))

    def gaps_across(self, sensors: int) -> int:
        return self._gaps


class SensorArray(_PlacedArray):
    """Sensors anywhere in a plane or in space, in the order of the channels.

    A direction runs from +y towards +x, and an elevation up from the x-y plane. With two
    coordinates the source is taken to lie in that plane. A flat array cannot tell its two sides
    apart, and warns of it: the side of +z is then taken, or else that of +y or of +x.

    Args:
        positions: (sensors, 2) or (sensors, 3), in metres.
        speed: Of the wave, in metres a second.

    Examples:
        >>> triangle = pps.SensorArray([[0, 0], [0.05, 0], [0, 0.05]], 343.0)
    """

    positions: Float[Array, "sensors dimensions"]
    speed: Any

    def __init__(self, positions: Any, speed: Any) -> None:
        self.positions, self.speed = parameter(positions), parameter(speed)
        if self.positions.shape[1:] not in ((2,), (3,)) or len(self.positions) < 2:
            raise ValueError(
                "positions must have shape (sensors, 2) or (sensors, 3), with at least two "
                f"sensors, not {self.positions.shape}; LinearArray takes distances along a line"
            )
        if is_traced(self.positions) or not np.all(np.isfinite(self.positions)):
            return
        centred = np.asarray(self.positions) - np.mean(self.positions, axis=0)
        spreads = np.linalg.svd(centred, compute_uv=False)
        rank = np.sum(spreads > FLAT * spreads[0])
        if rank == 1 and centred.shape[1] == 3:
            if np.linalg.norm(centred[:, 2]) > FLAT * spreads[0]:
                raise ValueError(
                    "the sensors lie on a line that is not level, which measures only the angle "
                    "from its own broadside: give their distances along it to LinearArray"
                )
            self.positions = self.positions[:, :2]
        if 0 < rank < centred.shape[1]:
            warnings.warn(
                f"the sensors lie {'on a line' if rank == 1 else 'in a plane'}, so a direction and "
                "its mirror image are ambiguous: the source is taken to be on the side of "
                f"{'+y' if rank == 1 else '+z, or else of +y'} or of +x",
                stacklevel=4,
            )


def towards(direction: Array, elevation: Array | float, dimensions: int) -> Array:
    """The unit vector, along a last axis."""
    level = jnp.cos(elevation)
    parts = (
        level * jnp.sin(direction),
        level * jnp.cos(direction),
        jnp.sin(elevation) + 0 * direction,
    )
    return jnp.stack(parts[:dimensions], axis=-1)


def angles_of(vector: Array) -> Array:
    """The direction and the elevation of one unit vector."""
    x, y, *z = vector
    return jnp.stack([jnp.arctan2(x, y), jnp.arctan2(z[0] if z else 0.0, jnp.hypot(x, y))])


def require_geometry(array: Any, sensors: int, sample_rate: Any, carrier_hz: Any) -> None:
    """Raise unless these settings describe a usable array."""
    if not isinstance(array, AbstractArray):
        raise TypeError(f"array must be a SensorArray or a linear array, not {array!r}")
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
    removed. A positive `direction`, in radians from broadside, leans towards increasing x. On a
    `SensorArray`, τ is the sensor's position along the direction and `elevation`, over the speed.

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
        elevation: In radians, for a `SensorArray` with three coordinates; 0 by default.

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
    elevation: Float[Array, "*batch"] | None = None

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
        elevation: Any = None,
    ) -> None:
        if sensors is None and isinstance(array, _PlacedArray):
            sensors = len(array.positions)
        require_integer("sensors", sensors, 1)
        self.sensors = int(sensors or 0)
        require_geometry(array, self.sensors, sample_rate, carrier)
        coeffs = checked_coeffs(coeffs)
        direction = parameter(direction)
        amplitude = parameter(amplitude)
        widest = (2 if isinstance(array, SensorArray) else 0.5) * np.pi + 1e-6
        require_range("direction, in radians,", direction, -widest, widest)
        if elevation is not None and not array.hears_elevation:
            raise ValueError("an elevation needs a SensorArray with three coordinates")
        elevation = parameter(0.0 if elevation is None else elevation)
        require_range("elevation, in radians,", elevation, -np.pi / 2 - 1e-6, np.pi / 2 + 1e-6)
        shapes = (coeffs.shape[:-1], direction.shape, amplitude.shape, elevation.shape)
        batch = np.broadcast_shapes(*shapes)
        self.elevation = spread(elevation, batch) if array.hears_elevation else None
        self.coeffs = spread(coeffs, (*batch, coeffs.shape[-1]))
        self.direction, self.amplitude = spread(direction, batch), spread(amplitude, batch)
        self.array = array
        self.sample_rate = parameter(sample_rate)
        self.carrier = parameter(carrier)
        self.real, self.exact_delays = real, exact_delays

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.coeffs.shape[:-1]

    def unknown_values(self) -> dict[str, Array]:
        values = super().unknown_values()
        return values if self.elevation is None else values | {"elevation": widen(self.elevation)}

    @own_settings
    def phase(self, n: ArrayLike) -> Float[Array, "*batch sensors samples"]:
        """The phase at the indices `n`, in cycles."""
        reach = self.array.positions_of(self.sensors) * self.sample_rate / self.array.speed
        reach = reach.reshape(self.sensors, -1)
        elevation = 0.0 if self.elevation is None else widen(self.elevation)
        leads = towards(widen(self.direction), elevation, reach.shape[1]) @ reach.T
        offset = widen(self.carrier) / self.sample_rate
        return array_phase(widen(self.coeffs), leads, offset, widen(n), self.exact_delays)

    @in_float64
    @own_settings
    def __call__(self, n: ArrayLike) -> Array:
        return widen(self.amplitude)[..., None, None] * carrier(self.phase(n), self.real)
