"""Harmonics: pulses whose phases are whole multiples of one law."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...engines.peak import in_band
from ...models.numerics import abs2, phasor, turned_back, wrap
from ...runtime.batching import take
from ..polynomial.shaping.extraction import Found, energy
from ..polynomial.shaping.pulse import Evidence, Pulse
from ..polynomial.shaping.scene import Scene
from ..polynomial.shaping.seeds import Seed

_GUESSES = np.array([2, 3, 4, 1 / 2, 3 / 2, 1 / 3, 2 / 3, 4 / 3, 3 / 4, 5 / 4, 4 / 5])
_GUESS_LOG_ODDS = 9.0  # The best guess in noise alone reaches this about once in 200.
_HIGHEST_STRONGEST = 6  # The highest harmonic that the strongest of a family is taken to be,
_HIGHEST = 12  # and that any member is.
# Two tracks agree where they are within these shares of a cycle over their common length, and of
# their own swing. A room or a vocal tract delays each harmonic a little differently.
_CYCLES_APART = 0.25
_SWING_APART = 0.08
_SIGMAS_APART = 3.0
_AGREEING_SHARE = 0.6  # Of the weaker one's energy.
_TIE_LOG_ODDS = (
    8.0  # What sharing a curve may lose, beyond what its parameters would gain by chance.
)


class Families(NamedTuple):
    """For each slot."""

    leader: Int[Array, " slots"]  # The strongest of its family; itself if it is alone.
    harmonic: Int[Array, " slots"]
    shares_law: Bool[Array, " slots"]  # Its phase is its leader's, scaled, plus a constant.
    shares_envelope: Bool[Array, " slots"]  # Its envelope is a multiple of its leader's, too.

    @staticmethod
    def none(slots: int) -> "Families":
        no = jnp.zeros(slots, bool)
        return Families(jnp.arange(slots, dtype=jnp.int32), jnp.ones(slots, jnp.int32), no, no)

    def ratio(self) -> Float[Array, " slots"]:
        """Each one's frequency over its leader's."""
        return self.harmonic.astype(float) / self.harmonic[self.leader]


def guess(scene: Scene, found: Found) -> Seed:
    """The likeliest harmonic relative of a pulse already found. Its law is known, so it can be
    found far below the level at which a ridge shows."""
    left = scene.weights * (found.left - found.background.offset)

    def powers(pulse: Pulse) -> Array:
        frequency = _GUESSES[:, None] * pulse.frequency()
        heard = in_band(wrap(frequency), scene.band) & ((frequency < 0.5) | (not scene.real))
        shape = heard * pulse.envelope
        sums = jnp.sum(turned_back(left * shape, phasor(_GUESSES[:, None] * pulse.phase)), axis=-1)
        return abs2(sums) / (jnp.sum(scene.weights**2 * shape**2, axis=-1) + 1e-30)

    def for_slot(slot: Array) -> Array:
        nothing = jnp.zeros(len(_GUESSES))
        return jax.lax.cond(slot < found.count, powers, lambda _: nothing, take(found.pulses, slot))

    table = jax.lax.map(for_slot, jnp.arange(len(found.pulses.phase)))
    slot, which = jnp.divmod(jnp.argmax(table), len(_GUESSES))
    pulse = take(found.pulses, slot)
    noise = jnp.sum(abs2(left)) / jnp.sum(scene.weights**2)
    phase = jnp.asarray(_GUESSES)[which] * pulse.phase
    return Seed(
        phase, pulse.extent, pulse.extent.length / 2, jnp.max(table) > _GUESS_LOG_ODDS * noise
    )


def _agreement(leader: Pulse, other: Pulse, ratio: Array, doubt: Array) -> Array:
    """The share of `other`'s energy where its frequency is `ratio` times the leader's. `doubt` is
    the deviation that noise alone gives that difference."""
    weights = other.envelope**2 * (leader.envelope > 0)
    mass = jnp.sum(weights) + 1e-30
    expected = ratio * leader.frequency()
    swing = jnp.sqrt(jnp.sum(weights * (expected - jnp.sum(weights * expected) / mass) ** 2) / mass)
    common = jnp.maximum(jnp.count_nonzero(weights), 1)
    tolerance = _CYCLES_APART / common + _SWING_APART * swing + _SIGMAS_APART * doubt
    agrees = jnp.abs(wrap(other.frequency() - expected)) < tolerance
    return jnp.sum(weights * agrees) / jnp.maximum(mass, jnp.sum(other.envelope**2) / 2)


def _frequency_doubt(pulse: Pulse, evidence: Evidence) -> Array:
    """About the RMS deviation of its frequency, from that of its highest term."""
    info, _ = evidence.of_turn(pulse.envelope)
    terms = pulse.phase_form.degree + pulse.phase_form.price / 2
    return 2 * terms**1.5 / (pulse.extent.length * jnp.sqrt(jnp.sum(info) + 1e-30))


def link(scene: Scene, found: Found, evidence: Evidence) -> Families:
    """Number the harmonics, from the strongest pulse down. `evidence` is for every slot."""
    pulses = found.pulses
    slots = jnp.arange(len(pulses.phase), dtype=jnp.int32)
    doubts = jax.vmap(_frequency_doubt)(pulses, evidence)
    power = pulses.envelope**2
    means = jnp.sum(power * pulses.frequency(), -1) / (jnp.sum(power, -1) + 1e-30)

    def gather(state: tuple[Families, Array], slot: Array) -> tuple[tuple[Families, Array], None]:
        families, free = state
        leader = take(pulses, slot)

        def members_if(number: Array) -> tuple[Array, Array]:
            """The others' numbers, and which of them fit, were the leader this harmonic."""
            weights = power * (leader.envelope > 0)
            theirs = jnp.sum(weights * pulses.frequency(), -1)
            numbers = jnp.rint(number * theirs / (weights @ leader.frequency() + 1e-30))
            numbers = jnp.clip(numbers, 0, _HIGHEST + 1)
            ratios = numbers / number
            doubt = doubts + ratios * doubts[slot]
            shares = jax.vmap(_agreement, (None, 0, 0, 0))(leader, pulses, ratios, doubt)
            distinct = (numbers >= 1) & (numbers <= _HIGHEST) & (numbers != number)
            # Tracks are too vague to be numbered if the harmonics' spacing is within their doubt.
            sharp = jnp.abs(means[slot]) / number > 4 * _SIGMAS_APART * doubt
            return numbers.astype(jnp.int32), free & distinct & sharp & (shares > _AGREEING_SHARE)

        numbers, fits = jax.lax.map(members_if, jnp.arange(1.0, _HIGHEST_STRONGEST + 1))
        best = jnp.argmax(jnp.sum(fits, axis=1))  # Of equals, the lowest number.
        joins = free[slot] & (fits[best] | (slots == slot))
        harmonic = jnp.where(slots == slot, best.astype(jnp.int32) + 1, numbers[best])
        families = families._replace(
            leader=jnp.where(joins, slot, families.leader),
            harmonic=jnp.where(joins, harmonic, families.harmonic),
        )
        return (families, free & ~joins), None

    order = jnp.argsort(-energy(pulses, scene)).astype(jnp.int32)
    (families, _), _ = jax.lax.scan(gather, (Families.none(len(slots)), found.present()), order)
    law, envelope = jax.vmap(_can_share)(
        pulses, take(pulses, families.leader), families.ratio(), evidence
    )
    law &= families.leader != slots
    return families._replace(shares_law=law, shares_envelope=law & envelope)


def gain_over(leader: Pulse, pulse: Pulse) -> Array:
    """The multiple of the leader's envelope that is nearest to this one's."""
    return jnp.sum(pulse.envelope * leader.envelope) / (jnp.sum(leader.envelope**2) + 1e-30)


def _can_share(
    pulse: Pulse, leader: Pulse, ratio: Array, evidence: Evidence
) -> tuple[Array, Array]:
    """Whether its own law, and its own envelope, are no further from its leader's than the errors
    of the two explain."""
    gain = gain_over(leader, pulse)
    info, _ = evidence.of_turn(pulse.envelope)
    apart = pulse.phase - ratio * leader.phase
    apart -= jnp.sum(info * apart) / (jnp.sum(info) + 1e-30)
    lost = jnp.sum(info * apart**2) / 2 / (1 + (gain * ratio) ** 2)
    chance = sum(p.phase_form.degree / 2 + p.phase_form.price / 2 for p in (pulse, leader))
    law = lost < _TIE_LOG_ODDS + chance

    apart = pulse.envelope - gain * leader.envelope
    lost = jnp.sum(evidence.along_info * apart**2) / 2 / (1 + gain**2)
    chance = pulse.envelope_form.price + leader.envelope_form.price
    return law, lost < _TIE_LOG_ODDS + chance
