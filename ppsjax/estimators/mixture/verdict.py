"""What `ok` means: no competing hypothesis explains the record nearly as well."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engines.curves import Stretch
from ...models.numerics import TAU, abs2, unwrapped
from ...runtime.batching import take
from ..verdict.baseband import baseband
from ..verdict.competitors import likely_twin
from .baseband import Baseband
from .forms import envelope_priors
from .model import NO_LEADER, Component, Scene
from .moves import separation
from .proposals import STIFF

_LOST_LOG_ODDS = 3.0  # One in twenty, as the intervals allow.
_SLIGHT_LOSS = 0.03  # Of the signal's energy. So short a cut moves no coefficient.
# From this SNR no search slips, so a cut of up to this share is a true departure, like a flyback.
_STRONG, _SHORT_CUT = 4.0, 0.2
# Of the signal's energy. A phase that is followed misses none, a diffuse echo as strong as the
# direct path a quarter, and a phase that is lost three quarters.
_MISSED_SHARE = 0.4
# In units of 1/√N and √N. So near for so long, two phases part by under a cycle.
_NEAR, _TOGETHER = 0.5, 2.0


def may_be_lost(scene: Scene, own: Component, base: Baseband) -> Array:
    """Whether the signal may fill the record at a steady power, and the fit follow only a part.
    What it does not follow would then be in the residual, as noise is."""
    info = base.info + 1e-300
    power = (base.along**2 + base.across**2) / (2 * info)  # Over the noise's.
    envelope = own.envelope()
    steady = own.typical_level() ** 2
    snr = steady * base.info / (2 * scene.half_dimension)
    missing = snr * jnp.maximum(1 - envelope**2 / steady, 0)

    def log_likelihood(excess: Array) -> Array:
        weights = scene.present / (1 + excess) ** 2
        noise = jnp.sum(weights * (power - excess)) / jnp.sum(weights)
        variance = jnp.maximum(noise, 1e-3) + excess
        return -scene.half_dimension * jnp.sum(
            scene.present * (power / variance + jnp.log(variance))
        )

    log_odds = log_likelihood(0 * missing) - log_likelihood(missing)
    is_strong = jnp.mean(snr, where=scene.present) > _STRONG
    loss = jnp.sum(snr * (envelope**2 < steady / 4)) / jnp.sum(snr)
    return (log_odds < _LOST_LOG_ODDS) & (loss > jnp.where(is_strong, _SHORT_CUT, _SLIGHT_LOSS))


def strays(scene: Scene, own: Component, free: Array) -> Array:
    """Whether it misses too much of the waveform that a `free` law gave."""
    missed, whole = abs2(jnp.stack([free - own.waveform, free])) @ scene.weights
    return missed > _MISSED_SHARE * whole


def winding(own: Component, free: Component) -> Array:
    """By what factor the wander's variance is understated. A fit sees only the sine of its error,
    but where an echo prevails the `free` law winds on through whole cycles."""
    weights = own.envelope() * free.envelope() + 1e-300
    error = TAU * unwrapped(free.phase - own.phase)
    error -= jnp.average(error, weights=weights)
    seen = jnp.sin(TAU * (free.phase - own.phase))
    return jnp.maximum(weights @ error**2 / (weights @ seen**2 + 1e-300), 1)


def has_twin(own: Component, base: Baseband, order: int, log_odds: Array) -> Array:
    """As for a plain fit, on the samples as the envelope and the noise weigh them."""
    envelope = own.envelope()
    strength = envelope * base.info
    turned = jax.lax.complex(base.along + strength, base.across) / (strength + 1e-30)
    weights = strength * envelope
    level = baseband(turned, jnp.ones_like(turned), weights / (jnp.max(weights) + 1e-30))
    return likely_twin(level, order, own.extent.length, log_odds)


def unresolved(scene: Scene, found: Component) -> Array:
    """For each pair of components, whether they run so close for so long that either could hold a
    part of the other. Two steady polynomials have no freedom to, if they are stiff or their order
    was given. Nor has a cubic, which carries on through the other, if both envelopes are level."""
    root = jnp.sqrt(scene.span.length)
    start, stop = extent = found.heard()
    heard = extent.holds(scene.size) & found.present[:, None]
    # One that seems to end may go on within another.
    reach = 1.5 * _TOGETHER * root
    may_go_on = Stretch(start - reach, stop + reach).holds(scene.size) & found.present[:, None]
    is_rigid = found.is_steady(scene) & (found.form.law <= jnp.maximum(STIFF, scene.degrees[0]))
    is_level = found.form.envelope == 0
    # An envelope of K free modes on L samples can hold whatever lies within K/2L of its carrier.
    modes = 1 - envelope_priors(found.law.fitted.shape[-1]).dropped
    near = jnp.asarray(modes.sum(1))[found.form.envelope] / (2 * found.extent.length)
    near = jnp.maximum(near, _NEAR / root)
    is_cubic = (found.form.law <= 3) & (found.form.leader == NO_LEADER)

    def with_the_others(slot: Array) -> Array:
        is_near = (
            separation(scene, take(found, slot), found) < jnp.maximum(near, near[slot])[:, None]
        )
        together = jnp.sum(is_near & heard & may_go_on[slot], axis=1) > _TOGETHER * root
        are_apart = is_level & is_level[slot] & (is_cubic | is_cubic[slot])
        return (
            together & ~are_apart & ~(is_rigid & is_rigid[slot]) & (jnp.arange(len(heard)) != slot)
        )

    pairs = jax.lax.map(with_the_others, jnp.arange(len(heard)))
    return pairs | pairs.T
