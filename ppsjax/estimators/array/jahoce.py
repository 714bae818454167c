"""Joint angle and highest-order coefficient estimation, and the rest of the paper's Algorithm 2."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ...engines.peak import analytic, unit_power
from ...models import basis
from ...models.aliasing import phase_of
from ...models.array import AbstractArray, UniformLinearArray
from ...models.checks import require_integer
from ...models.numerics import magnitude, phasor, turns, wrap
from ...runtime.batching import each
from ..polynomial.methods.haf import best_lag, haf_top, moment
from ..records import Records
from .locate import Located, locate, to_origin
from .method import START_GROWTH, AbstractArrayMethod, ArrayCandidate, Geometry

Channels = Complex[Array, "sensors samples"]


def _joint_esprit(tone: Channels, smoothing: int) -> tuple[Array, Array]:
    """The temporal and spatial frequency of one tone, from the shift invariances of the leading
    singular vector of the temporally smoothed data."""
    columns = tone.shape[-1] - smoothing + 1
    stacked = tone[:, np.arange(smoothing)[:, None] + np.arange(columns)].reshape(-1, columns)

    def iterate(vector: Array, _: None) -> tuple[Array, None]:
        return unit_power(stacked @ jnp.conj(jnp.conj(vector) @ stacked)), None

    vector = jax.lax.scan(iterate, stacked[:, columns // 2], length=8)[0].reshape(-1, smoothing)
    return turns(jnp.vdot(vector[:, :-1], vector[:, 1:])), turns(jnp.vdot(vector[:-1], vector[1:]))


def algorithm_two(
    z: Channels, order: int, geometry: Geometry, smoothing: int
) -> tuple[Array, Array]:
    """The signal at the array's centre but for its constant phase, and JAHOCE's wavenumber per
    unit of the tone's frequency, which above order 1 is the sine of the direction."""
    length = z.shape[-1]
    lag = best_lag(order, length)

    # Step 1.a: the top coefficient and the direction.
    tone = moment(z, [lag] * (order - 1))
    temporal, spatial = _joint_esprit(tone, min(smoothing, tone.shape[-1] // 2 + 1))
    sine = jnp.clip(spatial / (geometry.pitch * jnp.where(temporal == 0, 1, temporal)), -1, 1)
    top = temporal / (math.factorial(order) * float(lag) ** (order - 1))
    coeffs = jnp.zeros(order + 1).at[order].set(top)

    # Steps 1.b to 1.f: take out what is known, and find the next coefficient at each sensor.
    n = jnp.arange(length, dtype=float)
    leads = (geometry.reach - geometry.reach.mean()) * sine
    for degree in range(order - 1, 0, -1):
        phase = phase_of(coeffs, n) + leads[:, None] * phase_of(basis.derivative(coeffs), n)
        by_sensor = jax.vmap(haf_top, (0, None))(z * phasor(-phase), degree)  # (32) to (34)
        period = 1 / (math.factorial(degree) * float(best_lag(degree, length)) ** (degree - 1))
        # The mean must respect the wrap.
        typical = period * turns(jnp.sum(phasor(by_sensor / period)))
        mean = typical + period * jnp.mean(wrap((by_sensor - typical) / period))  # (37)
        coeffs = coeffs.at[degree].set(mean)
    return coeffs, sine


def check_jahoce(name: str, order: int, length: int, array: AbstractArray) -> None:
    """Raise unless ESPRIT and the HAF can take this problem."""
    if not isinstance(array, UniformLinearArray):
        raise ValueError(
            f"{name} needs evenly spaced sensors on a line, given as a UniformLinearArray; "
            "the default takes any positions"
        )
    if length < 4 * order:
        raise ValueError(
            f"{name} needs {4 * order} samples to start at order {order}, not {length}"
        )


def start_from_jahoce(
    record: Records, order: int, geometry: Geometry, smoothing: int, refined: bool
) -> Located:
    """Algorithm 2's estimation step for one record, with the alias that the HAF leaves resolved by
    the spatial phase. If `refined`, that phase's Newton fit also gives the direction."""
    z = analytic(record.samples)
    central, sine = algorithm_two(z, order, geometry, smoothing)
    found = locate(z, record.weights, central, geometry, record.real)
    if refined or order == 1:
        return found
    coeffs = to_origin(central, geometry.reach.mean() * sine)
    coeffs = coeffs.at[1].add(jnp.rint(found.coeffs[1] - coeffs[1]))

    # (35) to (38): the phase and amplitude of each sensor, averaged.
    n = jnp.arange(record.length, dtype=float)
    gains = jnp.mean(z * phasor(-geometry.phase(coeffs, sine, n)), axis=-1)
    typical = turns(jnp.sum(gains))
    constant = coeffs[0] + typical + jnp.mean(wrap(turns(gains) - typical))
    return Located(coeffs.at[0].set(constant), sine, magnitude(gains).mean(), found.ambiguity)


class JAHOCE(AbstractArrayMethod):
    """Joint angle and highest-order coefficient estimation: step 1 of `ArrayEKF`'s Algorithm 2.

    The high-order instantaneous moment makes each sensor's signal a tone. Temporal smoothing and
    joint ESPRIT give the direction and the top coefficient, and the `HAF` at each sensor gives the
    rest. It is valid over the HAF's range, except that the frequency may be aliased.

    Args:
        smoothing: The temporal smoothing factor r, in samples.

    Examples:
        >>> method = pps.JAHOCE(smoothing=32)
    """

    smoothing: int = eqx.field(default=32, static=True)

    def __check_init__(self) -> None:
        require_integer("smoothing", self.smoothing, 2)

    def check(self, order: int, length: int, array: AbstractArray) -> None:
        check_jahoce("JAHOCE", order, length, array)

    def fit(self, records: Records, order: int, geometry: Geometry) -> ArrayCandidate:
        def one(record: Records) -> ArrayCandidate:
            return ArrayCandidate(
                *start_from_jahoce(record, order, geometry, self.smoothing, False)
            )

        size = records.samples[0].size
        return each(one, records, most=2**14 // size, growth=START_GROWTH)
