"""The moves, and the order in which they are tried. Each edits a mixture, and says which slots
are then refitted, and how."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.curves import SMOOTH, Stretch
from ...models.numerics import wrap
from ...runtime.batching import take
from .extent import SHORTEST, Window
from .model import NO_LEADER, Component, Mixture, Scene
from .proposals import FLEXIBLE, RIGID, STIFF, Proposals, Seed
from .refit import Effort

SETTLE, SETTLE_IN_WHITE, DROP, TRIM, GROW = range(5)
JOIN, EXCHANGE, EXCHANGE_FREE, SIMPLIFY, SPLIT, SPLIT_CUBIC, ADD, RETRACE = range(5, 13)
# For each move that needs no proposal: its guided rounds, the degree that they keep to, their
# smoothing in units of √N samples, its free rounds, and how many times each component is refitted.
_EFFORTS = {
    SETTLE: (0, SMOOTH, 0, 4, 1),
    SETTLE_IN_WHITE: (0, SMOOTH, 0, 4, 1),
    DROP: (0, SMOOTH, 0, 0, 1),
    TRIM: (0, SMOOTH, 0, 4, 1),
    GROW: (2, SMOOTH, 0.75, 4, 1),
    JOIN: (2, SMOOTH, 0.75, 4, 1),
    EXCHANGE: (3, STIFF, 2, 0, 3),
    EXCHANGE_FREE: (0, SMOOTH, 0, 4, 2),
    SIMPLIFY: (3, STIFF, 2, 0, 3),
    SPLIT: (3, 2, 2, 0, 3),
    SPLIT_CUBIC: (4, 3, 2, 0, 3),
}
_GROWTH = 0.15  # Of the extent, on each side.
_POINTS = 64  # At which two frequencies are compared.


class Trial(NamedTuple):
    """Two components to put in two slots, and how to refit them. A second that is absent, or in
    the first's slot, is not refitted."""

    slots: Array
    components: Component
    effort: Effort  # For the first refit of each. Later ones are ordinary.
    passes: Array  # Zero if the move does not apply.
    gone: Array  # The slots that are emptied first.


def _trial(slots: tuple, pair: Component, effort: Effort, passes: Array, gone: Array) -> Trial:
    passes = jnp.asarray(passes, jnp.int32)
    return Trial(jnp.array(slots, jnp.int32), pair, effort.as_arrays(), passes, gone)


def _within(scene: Scene, start: Array, stop: Array) -> Stretch:
    start = jnp.clip(jnp.floor(start), scene.span.start, scene.span.stop - SHORTEST)
    return Stretch(start, jnp.clip(jnp.floor(stop), start + SHORTEST, scene.span.stop))


def add(scene: Scene, slot: Array, gone: Array, seed: Seed, degree: Array) -> Trial:
    """A new component. ADD puts it in an empty slot. RETRACE puts it in place of one and its
    `companions`, whose ridges may have been misled by components that are now known."""
    new = Component.absent(scene)._replace(
        phase=seed.phase, window=Window.sharp(_within(scene, *seed.extent))
    )
    is_rigid = degree == RIGID
    effort = Effort(2, degree, seed.width, free=4 * ~is_rigid)
    pair = jax.tree.map(lambda x: jnp.stack([x, x]), new)
    return _trial((slot, slot), pair, effort, (2 - is_rigid) * (seed.width > 0), gone)


def separation(scene: Scene, first: Component, second: Component) -> Array:
    """How far apart two components are in frequency at each sample, in cycles per sample."""
    frequencies = wrap(first.frequency()), wrap(second.frequency())
    if scene.real:
        return jnp.abs(jnp.abs(frequencies[0]) - jnp.abs(frequencies[1]))
    return jnp.abs(wrap(frequencies[0] - frequencies[1]))


def companions(scene: Scene, found: Component) -> Array:
    """For each component, those that are near it for most of their length, as its sidebands would
    be. It is one of them."""
    some = np.s_[..., :: scene.size // _POINTS + 1]
    apart = jax.vmap(separation, (None, 0, None))(scene, found, found)[some]
    is_near = apart < jax.lax.rsqrt(scene.span.length)
    share = jnp.mean(is_near, axis=-1, where=found.extent.holds(scene.size)[some])
    are_near = (share > 0.5) | np.eye(len(share), dtype=bool)
    return are_near & found.present & found.present[:, None]


def _spliced(scene: Scene, head: Component, tail: Component, at: Array) -> Component:
    """One component up to a sample, and the other from there."""
    n = jnp.arange(scene.size, dtype=float)
    alias = jnp.rint((head.frequency() - tail.frequency())[at])
    phase = tail.phase + alias * n
    phase += jnp.rint((head.phase - phase)[at])
    curves = [(x.phase, x.level, x.waveform) for x in (head, tail._replace(phase=phase))]
    phase, envelope, waveform = (jnp.where(n < at, a, b) for a, b in zip(*curves))
    ramps = jnp.stack([head.window.ramps[0], tail.window.ramps[1]])
    window = Window(Stretch(head.extent.start, tail.extent.stop), ramps)
    return head._replace(phase=phase, level=envelope, waveform=waveform, window=window)


def _meeting(scene: Scene, first: Component, second: Component) -> tuple[Array, Array]:
    """The sample at which two components meet, and whether they do. Of two meetings it is the one
    where their chirp rates agree best, since a ridge goes straight through a sharp crossing."""
    n = jnp.arange(scene.size, dtype=float)
    resolution = jax.lax.rsqrt(scene.span.length)
    distance = separation(scene, first, second) / resolution
    for extent in (first.extent, second.extent):
        beyond = jnp.maximum(extent.start - n, 0) + jnp.maximum(n - extent.stop, 0)
        distance += beyond * resolution / 8
    steps = jnp.abs(jnp.diff(distance, append=distance[-2]))
    parting = jnp.maximum(steps, jnp.roll(steps, 1)) / resolution  # Over √N samples.
    is_near = distance < 1
    return jnp.argmin(jnp.where(is_near, distance + parting, jnp.inf)), jnp.any(is_near)


def is_plain(scene: Scene, own: Component) -> Array:
    """Whether it is a polynomial of a steady amplitude throughout, which no move could simplify."""
    return own.is_steady(scene) & (own.form.law <= 3) & (own.form.leader == NO_LEADER)


def revise(scene: Scene, mixture: Mixture, kind: Array, slot: Array, other: Array) -> Trial:
    """Any move on one component, or on two that meet.

    SETTLE refits one as it stands: also in white noise, since the colour may be only a misfit.
    DROP takes it away. TRIM levels its envelope, so that its window may do that work.
    GROW locks on afresh over a longer extent, which also mends a slipped
    cycle. JOIN makes one of the head of one and the tail of the other. EXCHANGE swaps their tails,
    and refits them stiffly or freely. SIMPLIFY makes both plain, so that neither holds a part of
    the other. SPLIT searches afresh for linear FMs or cubics: two in place of two components or
    of one that beats, and otherwise one.
    """
    found = mixture.components
    pair = take(found, jnp.stack([slot, other]))
    at, meet = _meeting(scene, take(pair, 0), take(pair, 1))
    earlier, later = jnp.argmin(pair.extent.start), jnp.argmax(pair.extent.stop)
    exchanges = (kind == EXCHANGE) | (kind == EXCHANGE_FREE)
    heads = jnp.where(kind == JOIN, earlier, np.arange(2))
    tails = jnp.where(kind == JOIN, later, jnp.where(exchanges, 1 - heads, heads))
    new = jax.vmap(_spliced, (None, 0, 0, None))(scene, take(pair, heads), take(pair, tails), at)

    grows = (kind == GROW) | (kind >= SIMPLIFY)
    reach = grows * _GROWTH * new.extent.length
    extent = _within(scene, new.extent.start - reach, new.extent.stop + reach)
    kept = (kind != DROP) & ((kind != JOIN) | np.array([True, False]))
    new = new._replace(
        level=jnp.where(kind == TRIM, new.typical_level()[:, None], new.level),
        window=Window(extent, jnp.where(grows, 1, new.window.ramps)),
        waveform=(kept & (kind < SPLIT))[:, None] * new.waveform,
        energy=kept * new.energy,
        penalty=jnp.where(kept, new.penalty, 0),
    )

    applies = (kind <= GROW) | meet
    applies &= (kind != TRIM) | (pair.form.envelope[0] > 0)
    applies &= kept[1] | ~jnp.any(found.present & (found.form.leader == other))
    shorter_side = jnp.minimum(at - pair.extent.start[earlier], pair.extent.stop[later] - at)
    applies &= ~exchanges | (shorter_side > jnp.sqrt(scene.span.length))
    applies &= (kind != EXCHANGE_FREE) | jnp.any(pair.form.law >= SMOOTH)
    beats = (kind >= SPLIT) & (slot == other) & (pair.form.envelope[0] > 0)
    other = jnp.where(beats & ~jnp.all(found.present), jnp.argmin(found.present), other)

    guided, degree, width, free, passes = jnp.array(list(_EFFORTS.values()))[kind]
    width *= jnp.sqrt(scene.span.length)
    effort = Effort(guided, degree, width, free, dechirps=kind >= SPLIT)
    return _trial((slot, other), new, effort, applies * passes, jnp.zeros_like(found.present))


class Agenda(NamedTuple):
    """Every move, most urgent first. The last are a sweep of refits that ends the search."""

    kind: np.ndarray
    slot: np.ndarray
    other: np.ndarray  # For `ADD` and `RETRACE`, the number of the proposal.
    is_last: np.ndarray

    @staticmethod
    def of(slots: int, proposals: Proposals) -> "Agenda":
        singles = [(slot, slot) for slot in range(slots)]
        pairs = list(itertools.combinations(range(slots), 2))
        splits = pairs + singles if pairs else []
        additions = [(0, number) for number in range(len(proposals))]
        flexible = [number for number, one in enumerate(proposals) if one in FLEXIBLE]
        order = {
            SETTLE_IN_WHITE: singles,
            SETTLE: singles,
            TRIM: singles,
            GROW: singles,
            JOIN: pairs,
            EXCHANGE: pairs,
            EXCHANGE_FREE: pairs,
            ADD: additions,
            RETRACE: list(itertools.product(range(slots), flexible)),
            SIMPLIFY: pairs,
            SPLIT: splits,
            SPLIT_CUBIC: splits,
            DROP: singles,
        }
        parts = [*order.items(), (SETTLE, singles)]
        rows = np.array([(kind, *row) for kind, rows in parts for row in rows], np.int32)
        kind, slot, other = rows.T
        return Agenda(kind, slot, other, np.arange(len(rows)) >= len(rows) - slots)

    def reopened_by(self, kind: Array, slots: Array) -> Array:
        """The moves that may pay once this one has changed these slots."""
        touched = jnp.isin(self.slot, slots) | jnp.isin(self.other, slots)
        changes_the_count = (self.kind >= ADD) | (self.kind == DROP)
        return jnp.where(changes_the_count, kind >= DROP, touched | (self.kind < DROP))

    def applies_to(self, scene: Scene, mixture: Mixture) -> Array:
        """The moves that have something to mend, or room for a component."""
        found = mixture.components
        pair = np.stack([self.slot, self.other % len(found.energy)])
        can_gain = (self.kind <= DROP) | ~jnp.all(is_plain(scene, found)[pair], axis=0)
        can_gain &= jnp.all(found.present[pair], axis=0)
        can_gain &= (self.kind != SETTLE_IN_WHITE) | (mixture.background.lags > 0)
        is_free = found.present & (found.form.law >= SMOOTH) & (found.form.leader == NO_LEADER)
        may_stray = is_free | (jnp.sum(companions(scene, found), axis=1) > 1)
        may_stray &= jnp.sum(found.present) > 1
        may_propose = jnp.where(self.kind == ADD, ~jnp.all(found.present), may_stray[self.slot])
        return jnp.where(self.kind >= ADD, may_propose, can_gain)
