"""Take chirps out of a record one by one, for as long as each is more than noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....engines.lattice import log_hypotheses
from ....engines.peak import in_band
from ....models.numerics import abs2, wrap
from ....runtime.batching import choose, take
from ..judging.detection import FALSE_ALARM, log_slow_share
from . import seeds
from .curves import Laws
from .growth import grow
from .pulse import PLAIN, Pulse, crowding, measure
from .scene import Background, Scene, fit_background
from .seeds import Seed

OWN = -1  # In place of a window: the caller's own seed.

_ROUNDS = 3  # For a new pulse. The extent can grow by a quarter in each.
# Where two chirps cross, one can absorb the other for about √N samples. So until all are found,
# a spline must gain this many times that.
_CROSSING_PRICE = 2.5
_CONVINCING_SHARE = 0.75  # Of the energy along its seed: a pulse that explains it needs no rival.
# An autoregression makes noise in under an eighth of the band look wider, and so lower, than it is:
# typically by half.
_NARROW = 8.0
_NARROW_DISCOUNT = 2.0
_SOFT_EDGE = 0.08  # Of the extent.
_FEW_CYCLES = 8.0  # Rumble that passed for a pulse had at most five.
_ECHO_CYCLES = 2.0  # Over √N: a weaker pulse this near to another's track is part of that one,
_ECHO_SHARE = 0.7  # if it is so for this share of its energy.
_ECHO_POWER = 0.4  # Of the other's energy: what counts as weaker.


class Try(NamedTuple):
    """One way to find a seed."""

    window: int  # A scale of `seeds`, or `OWN`.
    kind: int  # The floor for a ridge; for the caller's own seed, whatever it likes.


RIDGES = (
    Try(seeds.MEDIUM, seeds.FLAT),
    Try(seeds.LONG, seeds.SLOPING),
    Try(seeds.SHORT, seeds.STEADY),
    Try(seeds.MEDIUM, seeds.STEADY),
)


class Found(NamedTuple):
    """The pulses so far, along a first axis of slots, and what they leave."""

    pulses: Pulse
    count: Array  # type: ignore[assignment]
    left: Array
    background: Background

    def present(self) -> Array:
        return jnp.arange(len(self.pulses.phase)) < self.count


class Plan(NamedTuple):
    """How to extract."""

    slots: int
    tries: tuple[Try, ...]
    laws: Callable[[Array], Laws]  # For each slot.
    own_seed: Callable[[Found, Array], tuple[Seed, Array]]  # Also says whether its law is known.
    least_tries: int  # For the first pulse.


class _Candidate(NamedTuple):
    pulse: Pulse
    background: Background
    merit: Array  # The penalised log likelihood of the record with it; −∞ if it is not accepted.
    convincing: Array


class _Search(NamedTuple):
    found: Found
    tried: Array
    best: _Candidate
    avoided: Array  # The frequency of each try's rejected seed; NaN elsewhere.


def log_odds_needed(pulse: Pulse, scene: Scene, known_law: Array | bool = False) -> Array:
    """The log-likelihood ratio that the best such pulse in noise alone passes with the chance
    `FALSE_ALARM`: about the logarithm of how many there are to choose from."""
    span = scene.span()
    length = pulse.extent.length
    degree = pulse.phase_form.degree
    counts = [log_hypotheses(m, length) + log_slow_share(m, length) + 1.2 * m for m in range(4)]
    # Past the cubic, each term of a law that stays in the band has few values to take.
    laws = jnp.stack(counts)[jnp.minimum(degree, 3)] + jnp.maximum(degree - 3, 0) * jnp.log(length)
    laws += 2 * pulse.phase_form.price
    cuts = (pulse.extent.start > span.start).astype(float) + (pulse.extent.stop < span.stop)
    places = 2.5 * cuts + jnp.log(span.length / length)
    return (
        jnp.where(known_law, 3.0, laws) + places + pulse.envelope_form.price - math.log(FALSE_ALARM)
    )


def energy(pulse: Pulse, scene: Scene) -> Array:
    """Σ envelope² over the samples that are present."""
    return jnp.sum(scene.present * pulse.envelope**2, axis=-1)


def is_in_band(pulse: Pulse, scene: Scene) -> Array:
    """Whether most of its energy is."""
    frequency = wrap(pulse.frequency())
    inside = in_band(jnp.abs(frequency) if scene.real else frequency, scene.band)
    return jnp.sum(inside * pulse.envelope**2) > jnp.sum(pulse.envelope**2) / 2


def is_echo(pulse: Pulse, others: Pulse, scene: Scene) -> Array:
    """Whether it is only what another pulse's model has missed: wander, ripple or reverberation."""
    apart = jnp.abs(wrap(jnp.abs(others.frequency()) - jnp.abs(pulse.frequency())))
    if not scene.real:
        apart = jnp.abs(wrap(others.frequency() - pulse.frequency()))
    near = apart < _ECHO_CYCLES / jnp.sqrt(others.extent.length)[:, None] / 4
    stronger = energy(pulse, scene) < _ECHO_POWER * energy(others, scene)
    beneath = jnp.any(near & (others.envelope > 0) & stronger[:, None], axis=0)
    return jnp.sum(beneath * pulse.envelope**2) > _ECHO_SHARE * jnp.sum(pulse.envelope**2)


def _is_rumble(pulse: Pulse, scene: Scene, background: Background) -> Array:
    """A few cycles under a free envelope can take the shape of any slow noise."""
    cycles = jnp.sum(pulse.extent.holds(scene.size) * jnp.abs(wrap(pulse.frequency())))
    is_shaped = (pulse.envelope_form.stiffness != PLAIN) | (
        pulse.extent.length < scene.span().length
    )
    return (cycles < _FEW_CYCLES) & is_shaped & (background.lags > 0)


def _score_with(pulse: Pulse, scene: Scene, found: Found, background: Background) -> Array:
    """The record's score once the pulse is taken out, which left this `background`.

    Where echoes go on past the pulse's edge, taking it out leaves a click that whitening makes
    huge. That says nothing against the pulse, so it is also scored with soft edges.
    """
    span, extent = scene.span(), pulse.extent

    def softened() -> Array:
        n = jnp.arange(scene.size) + 0.5
        rise = jnp.where(extent.start > span.start, n - extent.start, jnp.inf)
        fall = jnp.where(extent.stop < span.stop, extent.stop - n, jnp.inf)
        ramp = jnp.clip(jnp.minimum(rise, fall) / (_SOFT_EDGE * extent.length), 0, 1)
        taper = ramp**3 * (10 - 15 * ramp + 6 * ramp**2)
        return fit_background(scene, found.left - taper * pulse.waveform(scene.real)).score

    if not scene.whitens:
        return background.score
    may_click = (background.lags > 0) & (extent.length < span.length)
    return jnp.maximum(
        background.score, jax.lax.cond(may_click, softened, lambda: background.score)
    )


def _candidate(scene: Scene, found: Found, seed: Seed, known_law: Array, plan: Plan) -> _Candidate:
    """Grow a pulse from a seed, and weigh it."""
    laws = plan.laws(found.count)
    price = jnp.asarray(_CROSSING_PRICE * jnp.sqrt(scene.span().length))
    # The colour so far may be the pulse's own, so its first round is in white noise.
    white = fit_background(scene, found.left, white=True)
    pulse = seeds.lock_on(scene, white, found.left, seed, laws, price)

    def one_round(number: Array, state: tuple[Pulse, Background]) -> tuple[Pulse, Background]:
        pulse, background = state
        evidence = measure(scene, background, found.left - pulse.waveform(scene.real), pulse.phase)
        pulse = grow(scene, evidence, pulse, laws, price / (1 + number), trims=False)
        return pulse, fit_background(
            scene, found.left - pulse.waveform(scene.real), white=number == 0
        )

    pulse, background = jax.lax.fori_loop(0, _ROUNDS, one_round, (pulse, white))
    left = found.left - pulse.waveform(scene.real)

    # Narrow noise can pass for a pulse against the colour that is left, but then explains the
    # record no better than its own colour did. A tone's colour does explain part of the tone.
    unit = jnp.sum(scene.weights) / jnp.sum(scene.weights**2)
    improvement = (_score_with(pulse, scene, found, background) - found.background.score) * unit
    evidence = measure(scene, background, left, pulse.phase)
    is_narrow = crowding(scene, background, pulse, evidence) > _NARROW
    local = evidence.log_ratio(pulse) / jnp.where(is_narrow, _NARROW_DISCOUNT, 1)
    ratio = jnp.minimum(local, 2 * improvement)
    needed = log_odds_needed(pulse, scene, known_law)
    accepted = (ratio > needed) & is_in_band(pulse, scene) & ~is_echo(pulse, found.pulses, scene)
    # A complex signal may well sit at zero frequency, so there the first pulse is let be.
    accepted &= ~(_is_rumble(pulse, scene, background) & (scene.real | (found.count > 0)))

    missed = seeds.baseband(
        scene, left - background.offset, seed.phase, seed.extent, seed.smoothing
    )
    chance = 2 / (jnp.max(background.precision) * seed.smoothing) * (2 if scene.real else 1)
    unexplained = jnp.sum(seed.extent.holds(scene.size) * scene.present * (abs2(missed) - chance))
    convincing = accepted & (unexplained < (1 / _CONVINCING_SHARE - 1) * energy(pulse, scene))
    return _Candidate(
        pulse, background, jnp.where(accepted, improvement - needed, -jnp.inf), convincing
    )


def extract(scene: Scene, plan: Plan) -> Found:
    """Fill the slots in turn. Each takes the first convincing candidate, or else the best."""
    slots = jax.tree.map(lambda x: jnp.stack([x] * plan.slots), Pulse.absent(scene.size))
    found = Found(slots, jnp.int32(0), scene.y, fit_background(scene, scene.y))
    nothing = _Candidate(take(slots, 0), found.background, jnp.asarray(-jnp.inf), jnp.array(False))
    untried = jnp.full((len(plan.tries), scene.size), jnp.nan)
    scales = sorted({each.window for each in plan.tries} - {OWN})

    def one_try(search: _Search) -> _Search:
        found = search.found
        window, kind = jnp.asarray(np.array(plan.tries, np.int32))[search.tried]

        def ridge() -> tuple[Seed, Array]:
            left = _searchable(scene, found)
            seed = seeds.from_ridge(scene, left, window, kind, search.avoided, scales)
            return seed, jnp.array(False)

        seed, known_law = jax.lax.cond(window == OWN, lambda: plan.own_seed(found, kind), ridge)
        new = jax.lax.cond(
            seed.worthwhile,
            lambda: _candidate(scene, found, seed, known_law, plan),
            lambda: nothing,
        )
        best = choose(new.merit > search.best.merit, new, search.best)
        rejected = seed.worthwhile & (new.merit == -jnp.inf) & (window == seeds.MEDIUM)
        track = jnp.where(
            rejected & seed.extent.holds(scene.size), jnp.asarray(jnp.gradient(seed.phase)), jnp.nan
        )
        tried = search.tried + 1
        searching = _Search(found, tried, best, search.avoided.at[search.tried].set(track))

        enough = best.convincing & ((tried >= plan.least_tries) | (found.count > 0))
        fills = (best.merit > -jnp.inf) & (enough | (tried == len(plan.tries)))
        pulses = jax.tree.map(lambda x, new: x.at[found.count].set(new), found.pulses, best.pulse)
        left = found.left - best.pulse.waveform(scene.real)
        filled = Found(pulses, found.count + 1, left, best.background)
        return choose(fills, _Search(filled, 0 * tried, nothing, untried), searching)

    def unfinished(search: _Search) -> Array:
        return (search.found.count < plan.slots) & (search.tried < len(plan.tries))

    return jax.lax.while_loop(
        unfinished, one_try, _Search(found, jnp.int32(0), nothing, untried)
    ).found


def _searchable(scene: Scene, found: Found) -> Array:
    """What is left, without its offset, and with impulses put down."""
    trust = found.background.precision / jnp.max(found.background.precision)
    return (found.left - found.background.offset) * trust
