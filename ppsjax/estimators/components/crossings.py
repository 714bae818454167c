"""Two chirps that cross at a small angle may have been followed as two that touch and turn back.
Exchanging their tails then shows two polynomials."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines import smoothing
from ...engines.smoothing import Stretch
from ...models.numerics import wrap
from ...runtime.batching import take
from ..polynomial.shaping.extraction import Found
from ..polynomial.shaping.pulse import PLAIN, Form, Pulse
from ..polynomial.shaping.scene import Scene

_DEGREE = 3
_TANGLED = 0.6  # Over √N: within this of each other's frequency, neither track is trusted.
_MEETING = 1.2  # Over √N: how near two tracks must come to be suspected.
_STRAIGHT_CYCLES = 0.08  # The RMS misfit under which a phase counts as a polynomial.
_WHOLE_CYCLES = 0.25  # How far from a whole number the cycles lost at the crossing may be.


def _rejoined(head: Pulse, tail: Pulse, after: Array, trusted: Array) -> tuple[Pulse, Array]:
    """The polynomial through one's head and the other's tail, and whether it fits them."""
    size = len(after)
    extent = Stretch(head.extent.start, tail.extent.stop)
    envelope = jnp.where(after, tail.envelope, head.envelope)
    weights = trusted * envelope**2
    phase = jnp.where(after, tail.phase, head.phase)

    # The cycles that were lost at the crossing are one more unknown.
    polynomials = smoothing.legendre(extent, jnp.arange(size, dtype=float), _DEGREE + 1)
    design = jnp.vstack([polynomials, after])

    def fit(design: Array, phase: Array) -> Array:
        normal = (design * weights) @ design.T + 1e-12 * jnp.eye(len(design))
        return jnp.linalg.solve(normal, design @ (weights * phase))

    lost = fit(design, phase)[-1]
    phase -= jnp.rint(lost) * after
    fitted = fit(polynomials, phase) @ polynomials
    misfit = jnp.sum(weights * (phase - fitted) ** 2) / (jnp.sum(weights) + 1e-30)
    level = jnp.sum(trusted * envelope**2) / (jnp.sum(trusted * envelope) + 1e-30)
    pulse = Pulse(fitted, level * extent.holds(size), extent, Form.plain(_DEGREE), Form.plain())
    return pulse, (misfit < _STRAIGHT_CYCLES**2) & (jnp.abs(wrap(lost)) < _WHOLE_CYCLES)


def uncrossed(scene: Scene, found: Found) -> Found:
    """With the tails exchanged of each pair of bent pulses that this straightens."""
    root = jnp.sqrt(scene.span().length)

    def one_pair(pulses: Pulse, pair: Array) -> tuple[Pulse, None]:
        both = take(pulses, pair)
        shared = jnp.all(both.envelope > 0, axis=0)
        apart = jnp.where(shared, jnp.abs(jnp.diff(both.frequency(), axis=0)[0]), jnp.inf)
        bent = (both.phase_form.stiffness != PLAIN) | (both.phase_form.degree > _DEGREE)

        def exchanged() -> Pulse:
            tangled = apart < jnp.min(apart) + _TANGLED / root / 2
            samples = jnp.arange(scene.size)
            after = samples > jnp.sum(samples * tangled) / jnp.sum(tangled)
            rejoin = jax.vmap(_rejoined, (0, 0, None, None))
            new, fits = rejoin(both, take(both, np.array([1, 0])), after, scene.present & ~tangled)
            return jax.tree.map(
                lambda x, a, b: x.at[pair].set(jnp.where(jnp.all(fits), a, b)), pulses, new, both
            )

        suspect = jnp.all(bent) & (jnp.min(apart) < _MEETING / root)
        return jax.lax.cond(suspect, exchanged, lambda: pulses), None

    pairs = np.column_stack(np.triu_indices(len(found.pulses.phase), 1))
    pulses, _ = jax.lax.scan(one_pair, found.pulses, jnp.asarray(pairs))
    return found._replace(pulses=pulses, left=scene.y - pulses.waveform(scene.real).sum(0))
