"""The search: try the moves on an agenda, keep each that raises the score, and stop when none does.

A crowd of components can pass for coloured noise, so that no single one raises the score. The
search may therefore venture a few additions that would pay in white noise, and it goes back to the
best mixture that it has seen if they lead nowhere.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...models.numerics import abs2
from ...runtime.batching import bytes_each, choose, each, take
from ...runtime.compiling import compiled
from . import moves
from .baseband import measure
from .intervals import Doubt, doubt_of
from .model import Mixture, Scene
from .moves import ADD, EXCHANGE, EXCHANGE_FREE, SETTLE_IN_WHITE, Agenda, Trial
from .narrow import is_narrow_noise
from .proposals import Proposals, Seed, propose
from .refit import Effort, refit
from .score import COMPONENT_PENALTY, empty_mixture, scored
from .verdict import bursts, has_alias, unresolved

Result = TypeVar("Result")

SEARCH_GROWTH = 1024  # Its working memory, over that of the samples.
_WORTHWHILE = 3.0  # A smaller rise in the score gives no cause to try other moves again.
_OTHER_SHARE = 0.1  # Of its energy, by which a component must change to count as another.
_VENTURES = 3
_MOST_TRIALS = 60  # For each slot.
_PAYS = 1e3  # Added to the merit of a proposal that raises the score, which puts it first.


class Found(NamedTuple):
    """The outcome of a search."""

    mixture: Mixture
    is_ambiguous: Array  # Two components score nearly as well with their tails exchanged.
    groups: Array  # For each component, those that cannot be told from it. It is one of them.
    is_narrow: Array  # For each, whether it only stands for noise in a narrow band,
    is_burst: Array  # or for noise that is louder for a while.
    is_aliased: Array
    doubt: Doubt


class _Search(NamedTuple):
    mixture: Mixture  # From which the moves start.
    best: Mixture  # Of the proposals for one addition, so far,
    merit: Array  # and its merit.
    champion: Mixture  # The highest score yet.
    ventures: Array
    pending: Array  # For each move on the agenda.
    near_ties: Array  # The same: its outcome scored nearly as well as the mixture.
    trials: Array

    @property
    def is_astray(self) -> Array:
        return self.champion.score > self.mixture.score + _WORTHWHILE


def _either(condition: Array, yes: Mixture, no: Mixture) -> Mixture:
    """One branch compiles far sooner than a choice for each field."""
    return jax.lax.cond(condition, lambda: yes, lambda: no)


def _tried(
    scene: Scene, mixture: Mixture, trial: Trial, is_new: Array, first_lags: Array
) -> Mixture:
    """The mixture after a move and its refits."""
    before = mixture.score
    mixture = mixture.without(trial.gone).with_component(trial.slots, trial.components)
    count = 1 + ((trial.slots[0] != trial.slots[1]) & trial.components.present[1])

    def one_refit(number: Array, mixture: Mixture) -> Mixture:
        slot = trial.slots[number % count]
        is_last_pass = number >= jnp.maximum(trial.passes - 1, 1) * count
        effort = choose(is_last_pass, Effort().as_arrays(), trial.effort)
        lags = jnp.where(number == 0, first_lags, mixture.background.lags)
        own = jax.lax.cond(
            is_new | trial.components.present[0],
            lambda: refit(scene, mixture, slot, effort, lags),
            lambda: take(mixture.components, slot),
        )
        new = scored(scene, mixture.with_component(slot, own))
        # A new component's second fit stands only if it pays, and is the better of the two.
        is_worse = is_new & (number > 0) & ~(new.score > jnp.maximum(mixture.score, before))
        return _either(is_worse, mixture, new)

    return jax.lax.fori_loop(0, trial.passes * count, one_refit, mixture)


def _merit_of_adding(old: Mixture, new: Mixture, slot: Array, may_venture: Array) -> Array:
    """The gain for each unit of penalty. The gain alone would favour a ridge that jumps from one
    component to another. Only a venture is judged in white noise, where the jitter about a loud
    component would outweigh a faint harmonic."""
    rise, white_rise = new.score - old.score, new.white_score - old.white_score
    gain = jnp.where(rise > 0, rise, white_rise) / new.components.penalty[slot]
    return jnp.where(rise > 0, _PAYS + gain, (may_venture & (old.background.lags > 0)) * gain)


def _competes_with(old: Mixture, new: Mixture, trial: Trial) -> Array:
    """Whether a move led to other components, and scored nearly as well."""
    slots = trial.slots
    apart = abs2(new.components.waveform[slots[0]] - old.components.waveform[slots]).sum(1)
    differs = jnp.min(apart) > _OTHER_SHARE * old.components.energy[slots[0]]
    return (trial.passes > 0) & differs & (jnp.abs(new.score - old.score) < _WORTHWHILE)


class _Outcome(NamedTuple):
    """Of one move."""

    number: Array  # On the agenda.
    trial: Trial
    old: Mixture
    new: Mixture
    merit: Array  # It is kept if this is above zero, and above that of competing proposals.


def _try_next(
    scene: Scene, agenda: Agenda, proposals: Proposals, given: Seed | None, state: _Search
) -> _Outcome:
    number = jnp.argmax(state.pending)
    kind, slot, other, is_last = (jnp.asarray(column)[number] for column in agenda)
    is_adding, is_new = kind == ADD, kind >= ADD
    old = _either(is_last & state.is_astray, state.champion, state.mixture)

    def proposed() -> Trial:
        place = jnp.where(is_adding, jnp.argmin(old.components.present), slot)
        gone = moves.companions(scene, old.components)[place]
        seed, degree = propose(scene, old.without(gone), proposals, other, given)
        return moves.add(scene, place, gone, seed, degree)

    trial = jax.lax.cond(is_new, proposed, lambda: moves.revise(scene, old, kind, slot, other))
    # The colour so far may be a new component's own.
    lags = old.background.lags
    sure_lags = scene.sure_lags(lags, is_new & _is_spare(proposals, other))
    lags = jnp.where(is_new | (kind == SETTLE_IN_WHITE), sure_lags, lags)
    new = _tried(scene, old, trial, is_new, lags)
    added = _merit_of_adding(old, new, trial.slots[0], state.ventures < _VENTURES)
    rise = new.score - old.score
    # Colour can predict a clean misfit so well that the score hardly shows its mending.
    is_mending = (kind == SETTLE_IN_WHITE) & (rise > -_WORTHWHILE)
    is_venturing = state.is_astray & ~is_last
    lead = new.score - state.champion.score
    white_rise = new.white_score - old.white_score
    rise = jnp.where(is_mending | is_venturing, jnp.maximum(white_rise, lead), rise)
    merit = jnp.where(is_adding, added, rise + is_last * _WORTHWHILE)
    return _Outcome(number, trial, old, new, jnp.where(trial.passes > 0, merit, 0))


def _is_spare(proposals: Proposals, number: Array) -> Array:
    return jnp.array([proposal.is_spare for proposal in proposals]).at[number].get(mode="clip")


def _go_on(
    scene: Scene, agenda: Agenda, proposals: Proposals, state: _Search, outcome: _Outcome
) -> _Search:
    """Keep the outcome or not, and bring the agenda up to date."""
    number, trial, old, new, merit = outcome
    kind, _, other, is_last = (jnp.asarray(column)[number] for column in agenda)
    is_adding, adds = kind == ADD, agenda.kind == ADD
    is_better = merit > state.merit
    best = _either(is_better, new, _either(is_adding & (state.merit > 0), state.best, old))
    merit = jnp.where(is_better, merit, state.merit)

    # Proposals compete, until one stays plain when it is free not to, or only spare ones are left.
    is_plain = moves.is_plain(scene, best.components)[trial.slots[0]]
    is_final = (is_better & is_plain & (trial.effort.free > 0)) | _is_spare(proposals, other + 1)
    pending = state.pending.at[number].set(False) & ~(adds & is_adding & is_final & (merit > _PAYS))
    competes = is_adding & jnp.any(pending & adds)
    mixture = _either(competes, old, best)

    has_changed = ~competes & ~is_last & (merit > jnp.where(is_adding, 0, _WORTHWHILE))
    has_time = state.trials < _MOST_TRIALS * len(old.components.energy)
    pending |= has_changed & (agenda.is_last | (has_time & agenda.reopened_by(kind, trial.slots)))
    has_ventured = has_changed & is_adding & (merit < _PAYS) & ~is_plain
    lead = mixture.score - state.champion.score
    return _Search(
        mixture=mixture,
        best=best,
        merit=competes * merit,
        champion=_either(lead > 0, mixture, state.champion),
        ventures=jnp.where(lead > COMPONENT_PENALTY, 0, state.ventures + has_ventured),
        pending=pending & agenda.applies_to(scene, mixture),
        near_ties=state.near_ties.at[number].set(_competes_with(old, new, trial)),
        trials=state.trials + (trial.passes > 0),
    )


def best_mixture(
    scene: Scene, slots: int, proposals: Proposals, given: Seed | None
) -> tuple[Mixture, Array]:
    """The mixture of at most `slots` components with the best score that the moves can reach, and
    whether an exchange between two of them scored nearly as well."""
    agenda = Agenda.of(slots, proposals)

    def step(state: _Search) -> _Search:
        outcome = _try_next(scene, agenda, proposals, given, state)
        return _go_on(scene, agenda, proposals, state, outcome)

    noise, none, adds = empty_mixture(scene, slots), jnp.int32(0), jnp.asarray(agenda.kind == ADD)
    start = _Search(noise, noise, jnp.zeros(()), noise, none, adds, jnp.zeros_like(adds), none)
    end = jax.lax.while_loop(lambda state: jnp.any(state.pending), step, start)
    mixture = _either(end.is_astray, end.champion, end.mixture)
    exchanges = np.isin(agenda.kind, (EXCHANGE, EXCHANGE_FREE))
    near_ties = end.near_ties & exchanges & agenda.applies_to(scene, mixture)
    return mixture, jnp.any(near_ties)


def reviewed(scene: Scene, mixture: Mixture, is_ambiguous: Array) -> Found:
    """The mixture, with the verdict on each component."""
    noise, slots = mixture.background, len(mixture.components.energy)

    def review(slot: Array) -> tuple[Array, Doubt]:
        own = take(mixture.components, slot)
        base = measure(scene, noise, mixture.target(scene, slot), own, noise.lags)
        return has_alias(scene, own, base), doubt_of(scene, own, base)

    is_aliased, doubt = jax.lax.map(review, jnp.arange(slots))
    is_burst = bursts(scene, mixture)
    groups = unresolved(scene, mixture.without(is_burst).components) | np.eye(slots, dtype=bool)
    is_narrow = is_narrow_noise(scene, mixture, groups)
    return Found(mixture, is_ambiguous, groups, is_narrow, is_burst, is_aliased, doubt)


@functools.partial(compiled, effort="least")
def for_each(function: Callable[..., Result], batch: tuple, shared: tuple) -> Result:
    """`function(*record, *shared)` as one stage. A CPU takes one record at a time. The first of the
    `batch` holds the samples, and sizes a card's pieces however large the others are."""
    growth = SEARCH_GROWTH * bytes_each(batch[0]) / bytes_each(batch)
    return each(lambda *record: function(*record, *shared), *batch, most=1, growth=growth)
