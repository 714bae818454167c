"""The one refit: Gauss-Newton steps on one component, against what all the others leave.

Each round measures the record along the component's phase, takes the extent that gains most, and
fits the envelope and the phase in the forms that have the most evidence.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines import curves
from ...engines.curves import SMOOTH, Stretch
from ...engines.peak import in_band
from ...engines.polish import at_fixed_point
from ...models import colour
from ...models.numerics import (
    TAU,
    phasor,
    scaled,
    wrap,
)
from ...runtime.batching import choose, take
from . import forms, harmonics
from .baseband import Baseband, Cells, in_cells, locked_by_dechirping, locked_by_unwrapping, measure
from .extent import Window, best_window
from .model import NO_LEADER, Component, Law, Mixture, Scene
from .score import COMPONENT_PENALTY, fitted_offset, trust_in

_FAINTEST = 30.0  # An edge is looked for at no amplitude that gains less than this on the extent.
_LOCKING_ROUNDS = 2


class Effort(NamedTuple):
    """How a refit begins. It then goes on freely until it settles."""

    guided: Array | float = 0.0  # Rounds in which the window stands, and the phase is held to this
    degree: Array | float = SMOOTH  # degree, with a level envelope. Two unwrap the baseband,
    width: Array | float = 0.0  # which is smoothed over this many samples.
    free: Array | float = 4.0  # The most rounds after those.
    tolerance: Array | float = 2.0  # It has settled when a step's squared deviations sum to less.
    dechirps: Array | float = 0.0  # The second round takes the best linear FM in the baseband.

    def as_arrays(self) -> "Effort":
        return Effort(*(jnp.asarray(value, float) for value in self))


def _best_window(scene: Scene, own: Component, base: Baseband) -> Window:
    inside = own.extent.holds(scene.size)
    total_info = jnp.sum(inside * base.info)
    level = jnp.maximum(own.level, jnp.sqrt(_FAINTEST / total_info))
    gains = level * (base.along + base.info * (own.envelope() - level / 2))
    splash = base.splash * own.extent.length / total_info
    return best_window(own.window, scene.span, gains, level**2 * base.info / 2, 2 * splash)


class _Modes(NamedTuple):
    """The data in the modes of the envelope and of the phase."""

    factors: Array  # (2, terms, terms)
    envelope: Array
    phase: Array
    guide: Array
    was: Array  # (2, terms): the amounts before this round.


def _modes(cells: Cells, extent: Stretch, terms: int) -> _Modes:
    slope = TAU * cells.envelope
    infos = curves.with_least_info(jnp.stack([cells.info, cells.info * slope**2]), cells.counts)
    was = infos * jnp.stack([cells.envelope, cells.phase])
    measured = was + jnp.stack(
        [cells.score.real - cells.info * cells.envelope, slope * cells.score.imag]
    )
    scores = jnp.stack([measured, infos * cells.guide, was], axis=1)
    in_modes = functools.partial(curves.modes, curves.table(cells.position, terms), extent.length)
    factors, amounts = jax.vmap(in_modes)(infos, scores)
    return _Modes(factors, amounts[0, 0], amounts[1, 0], amounts[1, 1], amounts[:, 2])


def _fitted(scene: Scene, own: Component, modes: _Modes, cost: Array) -> tuple[Component, Array]:
    """The posterior mean in the component's form. Its penalty is the cost less the misfit, which
    the likelihood of the residual counts."""
    expected = jnp.where(own.form.leader == NO_LEADER, 0, own.form.ratio * modes.guide)
    of_level, of_phase = forms.dropped_by(own.form, len(expected))
    level_left, phase_left = of_level * modes.envelope, of_phase * (modes.phase - expected)
    amounts = jnp.stack([modes.envelope - level_left, modes.phase - phase_left])
    series = jax.vmap(curves.to_series)(modes.factors, amounts)
    position = own.extent.position(jnp.arange(scene.size))
    envelope, phase = jax.vmap(curves.evaluate, (0, None, 0))(series, position, np.arange(2.0))
    own = own._replace(
        phase=phase,
        level=jnp.maximum(envelope, 0),
        law=Law(modes.factors[1], modes.phase, expected, amounts[1]),
        penalty=cost - jnp.sum(level_left**2 + phase_left**2) / 2,
    )
    return own, jnp.sum((amounts - modes.was) ** 2)


def _finished(scene: Scene, own: Component) -> Component:
    """With its waveform and energy. Most of that must lie in the band."""
    wave = phasor(own.phase)
    envelope = own.envelope()
    power = scene.present * envelope**2
    frequency = wrap(own.frequency())
    heard = in_band(jnp.abs(frequency) if scene.real else frequency, scene.band)
    is_heard = jnp.sum(heard * power) > jnp.sum(power) / 2
    penalty = own.penalty + own.window.penalty(scene.span) + COMPONENT_PENALTY
    return own._replace(
        waveform=scaled(envelope, wave.real if scene.real else wave),
        energy=jnp.sum(power),
        penalty=jnp.where(is_heard, penalty, jnp.inf),
    )


class _Rounds(NamedTuple):
    own: Component
    done: Array
    is_moving: Array


def refit(
    scene: Scene, mixture: Mixture, slot: Array, effort: Effort, lags: Array, ties: bool = True
) -> Component:
    """The component in `slot`, fitted afresh in noise of the first `lags` of the colour."""
    own = take(mixture.components, slot)
    target = mixture.target(scene, slot)
    candidate = own.form._replace(leader=jnp.int32(NO_LEADER))
    if ties:
        candidate = harmonics.likeliest_leader(mixture.components, own, slot)
    guide = mixture.components.phase[candidate.leader]

    def one_round(state: _Rounds) -> _Rounds:
        own = state.own
        is_guided = state.done < effort.guided
        locks = is_guided & (state.done < _LOCKING_ROUNDS)
        base = measure(scene, mixture.background, target, own, lags)
        window = choose(is_guided, own.window, _best_window(scene, own, base))
        extent = window.extent
        cells = in_cells(own, window, base, guide)
        way = (locks * (1 + effort.dechirps * state.done)).astype(int)
        ways = (lambda cells, _: cells, locked_by_unwrapping, locked_by_dechirping)
        cells = jax.lax.switch(way, ways, cells, effort.width)
        modes = _modes(cells, extent, len(own.law.fitted))
        most = jnp.clip(jnp.where(is_guided, effort.degree, SMOOTH), *scene.degrees)
        amounts = (modes.envelope, modes.phase, modes.guide)
        is_level = is_guided & (effort.degree < SMOOTH)
        degrees = (scene.degrees[0], most)
        form, cost = forms.likeliest(amounts, extent, candidate, degrees, is_level)
        own, stride = _fitted(scene, own._replace(window=window, form=form), modes, cost)
        has_grown = extent.length > state.own.extent.length + 1
        return _Rounds(own, state.done + 1, is_guided | has_grown | (stride > effort.tolerance))

    def goes_on(state: _Rounds) -> Array:
        return state.is_moving & (state.done < effort.guided + effort.free)

    start = _Rounds(own, jnp.zeros(()), jnp.array(True))
    return _finished(scene, jax.lax.while_loop(goes_on, one_round, start).own)


def _in_form(scene: Scene, mixture: Mixture, slot: Array) -> Component:
    """One round with every choice left as it is."""
    own = take(mixture.components, slot)
    base = measure(scene, mixture.background, mixture.target(scene, slot), own, None)
    guide = mixture.components.phase[own.form.leader]
    modes = _modes(in_cells(own, own.window, base, guide), own.extent, len(own.law.fitted))
    return _finished(scene, _fitted(scene, own, modes, own.penalty)[0])


def _moving(mixture: Mixture) -> tuple:
    """What changes with the samples while every choice stands. The colour is held too."""
    found, noise = mixture.components, mixture.background
    curves = (found.phase, found.level, found.waveform)
    return *curves, found.law, found.energy, noise.offset, noise.trust


def _improved(given: tuple[Scene, Mixture], moving: tuple, slot: Array) -> tuple:
    """A round on the component in `slot`, and then on the offset."""
    scene, held = given
    mixture = eqx.tree_at(_moving, jax.lax.stop_gradient(held), moving)

    @jax.checkpoint
    def one_round(scene: Scene, mixture: Mixture) -> tuple:
        mixture = mixture.with_component(slot, _in_form(scene, mixture, slot))
        background, residual = mixture.background, mixture.residual(scene)
        trust = trust_in(scene, residual - background.offset)
        rows = jnp.stack([residual, jnp.ones_like(residual)])
        whitened, _ = colour.whiten(rows, background.reflections, scene.present)
        offset = (background.offset != 0) * fitted_offset(trust, *whitened)
        return _moving(mixture._replace(background=background._replace(offset=offset, trust=trust)))

    return jax.lax.cond(
        mixture.components.present[slot], lambda: one_round(scene, mixture), lambda: moving
    )


def differentiable(scene: Scene, mixture: Mixture) -> Mixture:
    """A mixture that has settled, with the derivative that it has while its forms stand."""
    slots = len(mixture.components.energy)
    moving = at_fixed_point(_improved, (scene, mixture), _moving(mixture), slots)
    return eqx.tree_at(_moving, mixture, moving)
