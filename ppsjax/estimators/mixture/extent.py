"""Where a component starts and stops, and how gradually."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.curves import TERM_PENALTY, Stretch
from ...runtime.batching import choose

SHORTEST = 10.0  # Samples. The greatest order has nine terms. Anything shorter is a click.
# The ramps that are tried: half lengths as shares of the extent and as multiples of the old one,
# and shifts from the old edge in half lengths.
_RAMPS = 1 / np.geomspace(2, 64, 8)
_STRETCHES = 1.05 ** np.array([-4, -2, -1, 0, 1, 2, 4])
_SHIFTS = np.sinh(np.linspace(-4, 4, 25)) / 14
_RAMP_PENALTY = 3.0  # Less than a sharp edge pays, which has more places to fit the noise in.
_RAMP_SPREAD = 7 / 30  # ∫ r·(1 − r) over a ramp r, in its half lengths.


class Window(NamedTuple):
    """An extent whose edges are S-shaped ramps. A half length of one sample is a sharp edge."""

    extent: Stretch
    ramps: Array  # The half lengths of the two, in samples.

    @staticmethod
    def sharp(extent: Stretch) -> "Window":
        return Window(extent, jnp.ones((*extent.start.shape, 2)))

    def __call__(self, n: Array) -> Array:
        """Its height at these samples, from 0 to 1."""

        def ramp(distance: Array, half: Array) -> Array:
            u = jnp.clip((distance + 1) / half - 1, -1, 1)
            return (distance >= 0) * jnp.where(half > 1, 0.5 + u - u * jnp.abs(u) / 2, 1)

        start, stop = (edge[..., None] for edge in self.extent)
        return ramp(n - start, self.ramps[..., :1]) * ramp(stop - 1 - n, self.ramps[..., 1:])

    def penalty(self, span: Stretch) -> Array:
        """For its place within the record's `span`, and for its shape."""
        return self.edge_penalty(span) + jnp.log(span.length / self.extent.length)

    def edge_penalty(self, span: Stretch) -> Array:
        """For its shape alone."""
        cuts = jnp.stack([self.extent.start > span.start, self.extent.stop < span.stop])
        return jnp.sum(jnp.where(self.ramps > 1, _RAMP_PENALTY, TERM_PENALTY * cuts))


def best_window(old: Window, span: Stretch, gains: Array, losses: Array, splash: Array) -> Window:
    """The window about the middle of the `old` one with the greatest gain in log likelihood.

    A sample at the full height brings its `gains`, of which its `losses` are the part that goes
    with the square of the height. A ramp is a step smoothed by a triangle, so its gain is the
    running sum smoothed alike: a second difference of the sum's second integral. A new sharp edge
    loses as much as `splash` samples do, and a ramp far less.
    """
    size = len(gains)
    running, lost = jnp.cumsum(jnp.pad(jnp.stack([gains, losses]), ((0, 0), (1, 0))), axis=1)
    integral = jnp.cumsum(jnp.cumsum(jnp.pad(running, (2, 0))))
    outwards = np.array([[-1], [1]])
    edges = jnp.stack(old.extent)[:, None] - outwards * (old.ramps[:, None] - 1)
    middle = jnp.floor(jnp.mean(edges))

    def best(centres: Array, half: Array, gain: Array) -> tuple[Array, ...]:
        """For each edge, of those in its row: the total, the edge and the half length."""
        inner, outer = centres - outwards * (half - 1), centres + outwards * (half - 1)
        fits = (outwards * (inner - middle) >= -1) & (outwards * (outer - middle) >= 1)
        fits &= (outer >= span.start) & (outer <= span.stop)
        is_cut = (centres > span.start) & (centres < span.stop)
        reach = jnp.ceil(half / 2)
        early, late = (lost[jnp.clip(centres + k * reach, 0, size).astype(int)] for k in (-1, 1))
        loss = (late - early) / (2 * reach)
        gain += (half > 1) * _RAMP_SPREAD * half * loss
        is_new = (centres != edges) | (half != old.ramps[:, None])
        gain -= is_cut * (
            jnp.where(half > 1, _RAMP_PENALTY, TERM_PENALTY) + is_new * splash * loss / half**4
        )
        totals = jnp.where(fits, gain, -jnp.inf)
        which = np.arange(2), jnp.argmax(totals, axis=1)
        return totals[which], outer[which], (half + 0 * outer)[which]

    halves = jnp.hstack(
        [jnp.tile((edges[1] - edges[0]) * _RAMPS, (2, 1)), old.ramps[:, None] * _STRETCHES]
    )
    half = jnp.maximum(jnp.rint(halves), 2).repeat(len(_SHIFTS), axis=1)
    centres = jnp.rint(edges + half * np.tile(_SHIFTS, halves.shape[1]))
    places = jnp.clip(centres + 1 + np.arange(-1, 2)[:, None, None] * half, 0, size + 2)
    before, at, after = integral[places.astype(int)]
    ramp = best(centres, half, outwards * (before - 2 * at + after) / half**2)
    step = best(jnp.arange(size + 1.0), jnp.ones(()), outwards * running)
    _, extent, ramps = choose(ramp[0] > step[0], ramp, step)
    return Window(Stretch(*extent), ramps)
