"""The arguments of the array estimators, checked and made safe."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...models.array import AbstractArray
from ...models.checks import Parameter, require_integer
from ...models.noise import AbstractNoise, GaussianNoise
from ...runtime.tracing import own_settings
from ..arguments import as_samples, require_broadcast
from ..limits import require_length
from ..records import Records, prepare
from .method import AbstractArrayMethod, Geometry


@own_settings
def array_inputs(
    y: ArrayLike,
    order: int,
    method: AbstractArrayMethod,
    array: AbstractArray,
    sample_rate: ArrayLike,
    carrier: ArrayLike | None,
    noise: AbstractNoise | None,
) -> tuple[Parameter, AbstractNoise, Geometry]:
    """The samples, the noise and the geometry, or an error that names what is wrong."""
    y = as_samples(y, "y", ("sensors", "samples"))
    require_integer("order", order, 1)
    require_length(order, y.shape)
    geometry = Geometry.of(array, y.shape[-2], sample_rate, carrier)
    if not isinstance(method, AbstractArrayMethod):
        raise TypeError(f"method must be one for arrays, such as ArrayEKF(), not {method!r}")
    method.check(order, y.shape[-1], array)
    noise = GaussianNoise() if noise is None else noise
    if not isinstance(noise, GaussianNoise):
        raise TypeError(f"noise must be GaussianNoise for an array, not {noise!r}")
    require_broadcast("noise", noise, y.shape[:-2])
    if carrier is not None and not jnp.iscomplexobj(y) and np.any(carrier != 0):
        raise ValueError("carrier applies to complex baseband data; real channels take only 0")
    return y, noise, geometry


def array_record(y: Array, noise: AbstractNoise, order: int) -> Records:
    """One record made safe. A channel of zeros counts as a dead sensor."""
    alive = jnp.any((y != 0) & ~jnp.isnan(y), axis=-1)
    y = jnp.where(alive[:, None] & (jnp.sum(alive) >= 2), y, jnp.nan)
    return prepare(y, noise, None, None, 2 * (order + 2))


def array_records(y: Array, noise: AbstractNoise, order: int) -> Records:
    """The same of a flat batch."""
    return jax.vmap(array_record, (0, 0, None))(y, noise, order)
