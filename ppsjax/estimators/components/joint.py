"""All the pulses of one record fitted together: each in turn, to what the others leave."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engines.polish import settled
from ...runtime.batching import choose, take
from ..polynomial.shaping import extraction, growth
from ..polynomial.shaping.curves import Laws
from ..polynomial.shaping.extraction import Found
from ..polynomial.shaping.pulse import Evidence, Form, Pulse, measure
from ..polynomial.shaping.scene import Scene, fit_background
from . import harmonics
from .crossings import uncrossed
from .harmonics import Families
from .simplifying import simplified

_FREE_SWEEPS = 3  # Before harmonics are linked,
_LINKED_SWEEPS = 2  # and after.
_POLISH_SWEEPS = 3
_MOST_GAIN = 5.0  # Times its mean: where a leader fades, a harmonic's envelope says little of it.


class Mixture(NamedTuple):
    """The pulses, and their families."""

    found: Found
    families: Families


def evidence_of_each(scene: Scene, found: Found, wanted: Array) -> Evidence:
    """For every slot; zero for those that are not `wanted`."""

    def one(slot: tuple[Array, Array]) -> Evidence:
        phase, is_wanted = slot
        nothing = Evidence(*[jnp.zeros(scene.size)] * len(Evidence._fields))
        return jax.lax.cond(
            is_wanted, lambda: measure(scene, found.background, found.left, phase), lambda: nothing
        )

    return jax.lax.map(one, (found.pulses.phase, wanted))


def pooled(scene: Scene, mixture: Mixture, slot: Array) -> Evidence:
    """What this pulse, and the harmonics that share its curves, say of those curves."""
    found, families = mixture
    is_it = jnp.arange(len(families.leader)) == slot
    follows = (families.leader == slot) & families.shares_law
    each = evidence_of_each(scene, found, is_it | follows)
    leader = take(found.pulses, slot)
    gains = jax.vmap(harmonics.gain_over, (None, 0))(leader, found.pulses)
    along = jnp.where(is_it, 1, gains * families.shares_envelope)[:, None]
    local = found.pulses.envelope / jnp.where(leader.envelope > 0, leader.envelope, 1)
    local = jnp.minimum(local, _MOST_GAIN * gains[:, None])
    local = jnp.where(families.shares_envelope[:, None], gains[:, None], local)
    across = jnp.where(is_it[:, None], 1, families.ratio()[:, None] * local)
    return Evidence(
        jnp.sum(along * each.along, 0),
        jnp.sum(along**2 * each.along_info, 0),
        jnp.sum(across * each.across, 0),
        jnp.sum(across**2 * each.across_info, 0),
        each.power[slot],
    )


def _replaced(scene: Scene, mixture: Mixture, slot: Array, new: Pulse) -> Mixture:
    """The mixture with a new pulse in a slot. Those that share its curves move with it."""
    found, families = mixture
    old = take(found.pulses, slot)
    follows = families.leader == slot
    gains = jax.vmap(harmonics.gain_over, (None, 0))(old, found.pulses)
    moved = found.pulses.phase + (follows * families.shares_law * families.ratio())[:, None] * (
        new.phase - old.phase
    )
    pulses = found.pulses._replace(phase=moved)
    extent = jax.tree.map(lambda edge: jnp.full(len(gains), edge), new.extent)
    scaled = pulses._replace(envelope=gains[:, None] * new.envelope, extent=extent)
    pulses = choose(follows & families.shares_envelope, scaled, pulses)
    pulses = jax.tree.map(lambda x, part: x.at[slot].set(part), pulses, new)
    left = scene.y - pulses.waveform(scene.real).sum(0)
    return Mixture(found._replace(pulses=pulses, left=left), families)


def _polished(scene: Scene, mixture: Mixture, slot: Array, evidence: Evidence, laws: Laws) -> Pulse:
    """One step for a pulse, in which a shared curve keeps its shape."""
    found, families = mixture
    pulse = take(found.pulses, slot)
    leader = take(found.pulses, families.leader[slot])
    shares_law, shares_envelope = families.shares_law[slot], families.shares_envelope[slot]
    base = shares_law * families.ratio()[slot] * leader.phase
    relative = pulse._replace(
        phase=pulse.phase - base,
        extent=choose(shares_envelope, leader.extent, pulse.extent),
        phase_form=choose(shares_law, Form.plain(), pulse.phase_form),
        envelope_form=choose(shares_envelope, Form.plain(), pulse.envelope_form),
    )
    new = growth.polish(evidence, relative, laws, jnp.where(shares_envelope, leader.envelope, 1))
    return new._replace(phase=new.phase + base)


def _sweep(
    scene: Scene, mixture: Mixture, step: Callable[[Mixture, Array, Evidence], Pulse]
) -> Mixture:
    def one(mixture: Mixture, slot: Array) -> tuple[Mixture, None]:
        def stepped() -> Mixture:
            new = step(mixture, slot, pooled(scene, mixture, slot))
            return _replaced(scene, mixture, slot, new)

        return jax.lax.cond(slot < mixture.found.count, stepped, lambda: mixture), None

    return jax.lax.scan(one, mixture, jnp.arange(len(mixture.families.leader)))[0]


def _pruned(scene: Scene, found: Found) -> Found:
    """Without the pulses that the others have made needless, and with the strongest first."""
    evidence = evidence_of_each(scene, found, found.present())
    ratios = jax.vmap(Evidence.log_ratio)(evidence, found.pulses)
    needed = jax.vmap(extraction.log_odds_needed, (0, None, None))(found.pulses, scene, True)
    echoes = jax.lax.map(lambda one: extraction.is_echo(one, found.pulses, scene), found.pulses)
    kept = found.present() & (ratios > needed) & ~echoes
    absent = jax.tree.map(lambda x: jnp.stack([x] * len(kept)), Pulse.absent(scene.size))
    pulses = choose(kept, found.pulses, absent)
    pulses = take(pulses, jnp.argsort(-extraction.energy(pulses, scene)))
    left = scene.y - pulses.waveform(scene.real).sum(0)
    return Found(pulses, jnp.sum(kept, dtype=jnp.int32), left, found.background)


def choose_forms(scene: Scene, found: Found, laws: Laws, links: bool = True) -> Mixture:
    """Make every discrete choice: extents, degrees, splines, colour and, with `links`, families."""

    def one_sweep(number: Array, mixture: Mixture) -> Mixture:
        def linked() -> Mixture:
            found = _pruned(scene, mixture.found)
            if not links:
                return mixture._replace(found=found)
            evidence = evidence_of_each(scene, found, found.present())
            return Mixture(found, harmonics.link(scene, found, evidence))

        def step(mixture: Mixture, slot: Array, evidence: Evidence) -> Pulse:
            pulse = take(mixture.found.pulses, slot)
            price = growth.sweep_price(scene, number)

            def grown() -> Pulse:
                return growth.grow(scene, evidence, pulse, laws, price, trims=False)

            def tied() -> Pulse:
                return _polished(scene, mixture, slot, evidence, laws)

            return (
                jax.lax.cond(mixture.families.shares_law[slot], tied, grown) if links else grown()
            )

        def straightened() -> Mixture:
            return mixture._replace(found=uncrossed(scene, mixture.found))

        def plainer() -> Mixture:
            return mixture._replace(found=simplified(scene, mixture.found))

        mixture = jax.lax.cond(number == _FREE_SWEEPS, linked, lambda: mixture)
        if links:
            mixture = jax.lax.cond(number < _FREE_SWEEPS, straightened, lambda: mixture)
        if links and laws.splines:
            mixture = jax.lax.cond(number == _FREE_SWEEPS - 1, plainer, lambda: mixture)
        found, families = _sweep(scene, mixture, step)
        return Mixture(found._replace(background=fit_background(scene, found.left)), families)

    start = Mixture(found, Families.none(len(found.pulses.phase)))
    sweeps = jnp.where(found.count > 0, _FREE_SWEEPS + _LINKED_SWEEPS, 0)
    return jax.lax.fori_loop(0, sweeps, one_sweep, start)


def polish(scene: Scene, mixture: Mixture, laws: Laws) -> Mixture:
    """Converge with those choices fixed. The result is differentiable in the record."""

    def one_sweep(scene: Scene, mixture: Mixture) -> Mixture:
        def step(mixture: Mixture, slot: Array, evidence: Evidence) -> Pulse:
            return _polished(scene, mixture, slot, evidence, laws)

        found = mixture.found
        left = scene.y - found.pulses.waveform(scene.real).sum(0)
        found, families = _sweep(scene, mixture._replace(found=found._replace(left=left)), step)
        background = fit_background(scene, found.left, kept=found.background)
        return Mixture(found._replace(background=background), families)

    return settled(one_sweep, scene, mixture, _POLISH_SWEEPS)
