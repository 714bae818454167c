"""What `ok` means: no competing hypothesis explains the record nearly as well."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engines.curves import Stretch
from ...models.numerics import TAU, abs2, unwrapped, wrap
from ...runtime.batching import take
from ..verdict.baseband import Baseband as Levelled
from ..verdict.baseband import baseband
from ..verdict.competitors import has_gaps, likely_alias, likely_twin
from ..verdict.detection import statistic
from .baseband import Baseband, measure
from .forms import dropped_by, envelope_priors
from .model import NO_LEADER, Component, Mixture, Scene
from .moves import separation
from .proposals import STIFF

_FAR_OUT = 2.5  # Times the penalty. Components that share a burst reach about 1.5.
_FAR_LOUDER = 30.0
_LOST_LOG_ODDS = 3.0  # One in twenty, as the intervals allow.
_SLIGHT_LOSS = 0.03  # Of the signal's energy. So short a cut moves no coefficient.
# From this SNR no search slips, so a cut of up to this share is a true departure, like a flyback.
_STRONG, _SHORT_CUT = 4.0, 0.2
# Of the signal's energy. A phase that is followed misses none, a diffuse echo as strong as the
# direct path a quarter, and a phase that is lost three quarters.
_MISSED_SHARE = 0.4
# In units of 1/√N and √N. So near for so long, two phases part by under a cycle.
_NEAR, _TOGETHER = 0.5, 2.0


def _surplus(scene: Scene, own: Component, base: Baseband) -> Array:
    """The detection statistic, as a multiple of the penalty. A burst of noise brings edges with
    it, so they count half."""
    envelope = own.envelope()
    info = envelope**2 * base.info
    samples = jnp.sum(info) ** 2 / (jnp.sum(info**2) + 1e-300)
    matched = jnp.maximum(jnp.sum(info) + envelope @ base.along, 0)
    snr = matched**2 / (2 * envelope**2 @ base.scatter * scene.half_dimension * samples + 1e-300)
    unknowns = jnp.sum(1 - jnp.stack(dropped_by(own.form, len(own.law.fitted))))
    penalty = own.penalty - own.window.edge_penalty(scene.span) / 2
    return statistic(snr, samples, unknowns, scene.real) / penalty


def bursts(scene: Scene, mixture: Mixture) -> Array:
    """Which components may only be noise that is louder for a while.

    The score takes the noise to be steady, so this asks again with the noise under each component.
    Components that were fitted to one burst share it out, and would vouch for each other. So from
    the strongest down, each must stand out while those that are not yet proved count as noise, or
    else stand far out from what they all leave.
    """
    found, noise = mixture.components, mixture.background

    def prove(proved: Array, slot: Array) -> tuple[Array, None]:
        own, is_own = take(found, slot), jnp.arange(len(proved)) == slot

        def surplus(is_taken_out: Array) -> Array:
            target = mixture.without(~is_taken_out & ~is_own).target(scene, slot)
            return _surplus(scene, own, measure(scene, noise, target, own, noise.lags))

        alone, together = jax.lax.map(surplus, jnp.stack([proved, found.present]))
        return proved | (is_own & ((alone > 1) | (together > _FAR_OUT))), None

    nothing = jnp.zeros_like(found.present)
    return found.present & ~jax.lax.scan(prove, nothing, jnp.argsort(-found.energy))[0]


def stand_apart(scene: Scene, mixture: Mixture) -> Array:
    """Which components are unlike anything that is left: the residual is steady and Gaussian, or
    nowhere near as loud. Otherwise a burst is only the loudest of many."""
    power = scene.present * abs2(mixture.residual(scene) - mixture.background.offset)
    count = jnp.sum(scene.present)
    usual, deviation = (3.0, 24**0.5) if scene.real else (2.0, 2.0)
    kurtosis = count * jnp.sum(power**2) / (jnp.sum(power) ** 2 + 1e-300)
    is_steady = kurtosis < usual + 3 * deviation / jnp.sqrt(count)
    return is_steady | (jnp.max(abs2(mixture.components.waveform), -1) > _FAR_LOUDER * power.max())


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


def _levelled(own: Component, base: Baseband) -> Levelled:
    """The samples as a plain fit would see them, weighed by the envelope and the noise."""
    envelope = own.envelope()
    strength = envelope * base.info
    turned = jax.lax.complex(base.along + strength, base.across) / (strength + 1e-30)
    weights = strength * envelope
    return baseband(turned, jnp.ones_like(turned), weights / (jnp.max(weights) + 1e-30))


def statistic_of(own: Component, base: Baseband) -> Array:
    """As for a plain fit."""
    return _levelled(own, base).log_ratio


def has_twin(own: Component, base: Baseband, order: int, log_odds: Array) -> Array:
    """As for a plain fit."""
    return likely_twin(_levelled(own, base), order, own.extent.length, log_odds)


def has_alias(scene: Scene, own: Component, base: Baseband) -> Array:
    """As for a plain fit, but only within the band."""
    frequency = wrap(jnp.average(own.frequency(), weights=own.envelope() ** 2 + 1e-300))
    is_mirrored = scene.real & (frequency < 0)
    shifts = jnp.where(is_mirrored, -scene.band[::-1], scene.band) - frequency
    return jax.lax.cond(
        own.present & has_gaps(scene.weights) & (scene.degrees[0] > 0),
        lambda: likely_alias(_levelled(own, base), own.extent.length, (shifts[0], shifts[1])),
        lambda: jnp.array(False),
    )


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


def may_change_over(scene: Scene, found: Component) -> Array:
    """Whether two free laws meet, and one is so weak that it may have left its own signal for the
    other's. That would cost it the signal of about √N samples, which noise can make up if it is
    less than the penalty for its freedom."""
    root, form = jnp.sqrt(scene.span.length), found.form
    law = jnp.where(form.leader == NO_LEADER, form.law, form.law[form.leader])
    is_free = found.present & (law > STIFF)
    is_weak = found.log_ratio * root < found.penalty * found.extent.length
    is_there = found.extent.holds(scene.size) & is_free[:, None]

    def meets_another(slot: Array) -> Array:
        is_near = separation(scene, take(found, slot), found) < _NEAR / root
        is_other = jnp.arange(len(is_free)) != slot
        return jnp.any(is_near & is_there & is_there[slot] & is_other[:, None])

    return jnp.any(is_weak & jax.lax.map(meets_another, jnp.arange(len(is_free))))
