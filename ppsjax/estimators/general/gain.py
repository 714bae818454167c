"""Fields that only scale a waveform, or only turn its phase. The search leaves their work to the
gain, and they are read from the gain afterwards."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...models.numerics import magnitude, turns
from .family import Family, Point
from .plan import Absorbed

_STARTS = (np.arange(16) + 0.5) / 16
_NEWTON_STEPS = 8


def restored(
    family: Family, absorbed: Absorbed, point: Point, gain: Array
) -> tuple[Array, Array, Array]:
    """The whole point, what is left of the gain, and whether a field is at its range's edge."""
    if not family.held:
        return point, gain, jnp.array(False)
    fitted, whole = gain * family.wave(point), family.whole(point)
    unheld = dataclasses.replace(family, held=())

    def ratio(whole: Array) -> Array:
        """Of this point's waveform to the fitted one."""
        return jnp.vdot(fitted, unheld.wave(whole)) / jnp.vdot(fitted, fitted).real

    def matched(whole: Array, place: int, excess: Callable[[Array], Array]) -> Array:
        return whole.at[place].set(_root(lambda x: excess(ratio(whole.at[place].set(x)))))

    if absorbed.scale is not None:
        whole = matched(whole, absorbed.scale, lambda ratio: magnitude(ratio) - 1)
    if absorbed.turn is not None:
        whole = matched(whole, absorbed.turn, turns)
    is_at_an_edge = jnp.any(jnp.abs(whole[np.array(family.held)] - 0.5) >= 0.5)
    return whole, 1 / ratio(whole), is_at_an_edge


def _root(function: Callable[[Array], Array]) -> Array:
    """Between 0 and 1, or else the nearer of those, by Newton's method."""

    def step(_: int, x: Array) -> Array:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return jnp.clip(x - value / slope, 0, 1)

    starts = jnp.asarray(_STARTS)
    nearest = starts[jnp.argmin(jnp.abs(jax.lax.map(function, starts)))]
    return step(0, jax.lax.stop_gradient(jax.lax.fori_loop(0, _NEWTON_STEPS, step, nearest)))
