"""The default method for a record that the plain model does not explain."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ....engines import smoothing
from ....engines.polish import settled
from ....models.aliasing import (
    PHASE_TOLERANCE,
    phase_of,
    positive_frequency,
    reduce_coeffs,
    rounding_error,
)
from ....runtime.batching import choose, take
from ...records import Records
from ...status import Status, first_fault
from ..judging.baseband import baseband
from ..judging.detection import slow_bonus
from ..judging.explain import Levels
from ..judging.rivals import likely_twin
from ..judging.wander import ANY_LAW, MODES, wander
from ..refine import waveform
from ..result import Fit
from . import extraction, following, growth, seeds
from .curves import Laws
from .extent import surely_within
from .extraction import OWN, RIDGES, Found, Plan, Try
from .pulse import PLAIN, Pulse, crowding, measure
from .scene import Background, Scene, fit_background, noise_model

_SWEEPS = 4  # A flyback biases the fit that judges it, so its cut takes a few to settle.
_POLISH_ROUNDS = 4
# The louder of two pulses is the chirp, unless the other stands this many times as clear of the
# noise near it, as it does beside a burst of rumble.
_CLEARER = 5.0
_CROWDED = 3.0  # Times the mean level of the noise.
_OTHER_DEGREE = 3  # Enough to tell that another component is there.


class _State(NamedTuple):
    """The chirp, the other component if there is one, and the background."""

    pulses: Pulse
    left: Array
    background: Background


def refit(
    record: Records, searched: Array, plain: Fit, band: Array, whitens: bool, slow_prior: bool
) -> Fit:
    """Fit one record with an envelope, an extent, an offset and coloured noise. `searched` is what
    the default's searches found. If none of these is needed after all, the `plain` fit stands."""
    order = len(searched) - 1
    scene = Scene.of(record, band, whitens, offsets=order >= 2)
    found = _two_strongest(*jax.lax.stop_gradient((scene, searched)))
    terms = max(order, _OTHER_DEGREE) + 1

    def polish_both(scene: Scene, state: _State) -> _State:
        def one(left: Array, pulse: Pulse) -> tuple[Array, Pulse]:
            evidence = measure(scene, state.background, left, pulse.phase)
            new = growth.polish(evidence, pulse, Laws(0, 0, terms, False), jnp.ones(scene.size))
            return left + pulse.waveform(scene.real) - new.waveform(scene.real), new

        left = scene.y - state.pulses.waveform(scene.real).sum(0)
        left, pulses = jax.lax.scan(one, left, state.pulses)
        return _State(pulses, left, fit_background(scene, left, kept=state.background))

    state = settled(
        polish_both, scene, _State(found.pulses, found.left, found.background), _POLISH_ROUNDS
    )
    shaped = _as_fit(record, scene, state, order, slow_prior)
    shaped = dataclasses.replace(shaped, alone=found.count < 2)

    # With nothing found, the plain fit stands too. If it seemed right, it was fitted to the colour
    # of the noise, or outside the band, unless the record holds only a constant.
    pulse = take(state.pulses, 0)
    background = state.background
    confined = band[1] - band[0] < 1
    coloured = (background.lags > 0) | confined
    is_constant = (
        jnp.abs(jnp.sum(scene.weights * waveform(jax.lax.stop_gradient(plain.coeffs), scene.size)))
        > jnp.sum(scene.weights) / 2
    )
    refuted = (found.count == 0) & coloured & ~(is_constant & background.has_offset & ~confined)
    code = jnp.where(refuted, Status.NO_SIGNAL, plain.status.code)
    plain = dataclasses.replace(plain, status=Status(code), alone=shaped.alone)

    span = scene.span()
    has_grown = (
        coloured
        | background.has_offset
        | (found.count > 1)
        | (pulse.extent.length < span.length)
        | (pulse.envelope_form.stiffness != PLAIN)
        | (shaped.misfit > 1)
    )
    # The ridge can find a whole, plain chirp that the searches missed.
    is_better = shaped.log_likelihood > plain.log_likelihood + 3 * jnp.max(scene.weights)
    return choose((found.count > 0) & (has_grown | is_better), shaped, plain)


def _log_ratios(scene: Scene, found: Found) -> Array:
    def one(pulse: Pulse) -> Array:
        return measure(scene, found.background, found.left, pulse.phase).log_ratio(pulse)

    return jax.lax.map(one, found.pulses)


def _two_strongest(scene: Scene, searched: Array) -> Found:
    """The chirp in slot 0, and in slot 1 whatever else would disturb it or is worth a word."""
    order = len(searched) - 1

    def laws(slot: Array) -> Laws:
        most = max(order, _OTHER_DEGREE)
        first = slot == 0
        return Laws(jnp.where(first, order, 1), jnp.where(first, order, most), most + 1, False)

    def from_the_searches(found: Found, _: Array) -> tuple[seeds.Seed, Array]:
        phase = phase_of(
            reduce_coeffs(jnp.nan_to_num(searched)), jnp.arange(scene.size, dtype=float)
        )
        span = scene.span()
        return seeds.Seed(phase, span, 2 * span.length, found.count == 0), jnp.array(False)

    plan = Plan(2, (Try(OWN, 0), *RIDGES), laws, from_the_searches, least_tries=2)
    found = extraction.extract(scene, plan)
    louder = jnp.argmax(extraction.energy(found.pulses, scene))
    ratios = _log_ratios(scene, found)
    second_is_stronger = jnp.where(
        ratios[1 - louder] > _CLEARER * ratios[louder], 1 - louder, louder
    )
    pulses = take(found.pulses, jnp.stack([second_is_stronger, 1 - second_is_stronger]))

    def one_pulse(number: Array, found: Found) -> Found:
        sweep, slot = jnp.divmod(number, found.count)
        old = take(found.pulses, slot)
        evidence = measure(scene, found.background, found.left, old.phase)
        price = growth.sweep_price(scene, sweep)
        new = growth.grow(scene, evidence, old, laws(slot), price, trims=sweep > 0)
        left = found.left + old.waveform(scene.real) - new.waveform(scene.real)
        pulses = jax.tree.map(lambda x, part: x.at[slot].set(part), found.pulses, new)
        return Found(pulses, found.count, left, fit_background(scene, left))

    return jax.lax.fori_loop(0, _SWEEPS * found.count, one_pulse, found._replace(pulses=pulses))


def _as_fit(record: Records, scene: Scene, state: _State, order: int, slow_prior: bool) -> Fit:
    """The first pulse as coefficients, with their covariance and a status."""
    pulse, other = take(state.pulses, 0), take(state.pulses, 1)
    extent = pulse.extent
    evidence = measure(scene, state.background, state.left, pulse.phase)
    info, pull = evidence.of_turn(pulse.envelope * surely_within(pulse, evidence, scene.span()))
    terms = order + 1
    count = min(MODES, max(2, scene.size // 6 - terms))
    modes = smoothing.modes(info, pull, extent, terms + count)
    # Echoes crowd about the chirp, and the fitted colour is too coarse to show how loud they are.
    is_reverberant = crowding(scene, state.background, pulse, evidence) > _CROWDED
    slow = wander(modes.amounts[terms:], order, ANY_LAW, is_reverberant)

    # The phase is a polynomial already, so any weights recover its coefficients.
    inside = extent.holds(scene.size).astype(float)
    own = smoothing.modes(inside, inside * pulse.phase, extent, terms)
    convert = smoothing.to_monomial(extent, order)
    coeffs = convert @ own.to_legendre(own.amounts)
    if scene.real:
        coeffs = positive_frequency(coeffs, extent.start, extent.stop - 1)
    coeffs = reduce_coeffs(coeffs)
    spread = convert @ modes.to_legendre(jnp.eye(terms + count))[:terms, :terms]
    covariance = (spread * (1 + slow.excess)) @ spread.T

    left = state.left + other.waveform(scene.real)
    held = inside * scene.weights
    amplitude = jnp.sqrt(jnp.sum(held * pulse.envelope**2) / (jnp.sum(held) + 1e-30) + 1e-60)
    amplitude = amplitude if record.amplitude is None else record.amplitude
    noise = noise_model(scene, state.background, left)
    log_likelihood = jnp.sum(
        scene.weights * noise.log_prob(jnp.where(scene.present, left - state.background.offset, 0))
    )
    verdict = _verdict(*jax.lax.stop_gradient((scene, state, coeffs, covariance)), slow_prior)
    return Fit(
        **Levels(amplitude, noise, log_likelihood).in_user_units(record)._asdict(),
        coeffs=coeffs,
        covariance=(covariance + covariance.T) / 2,
        misfit=slow.misfit,
        status=Status(verdict),
        trace=None,
        extent=jnp.stack(extent).astype(jnp.int32),
        offset=state.background.offset * record.scale,
        alone=jnp.array(True),
    )


def _verdict(
    scene: Scene, state: _State, coeffs: Array, covariance: Array, slow_prior: bool
) -> Array:
    order = len(coeffs) - 1
    pulse = take(state.pulses, 0)
    extent = pulse.extent
    evidence = measure(scene, state.background, state.left, pulse.phase)

    # Twins are weighed as for a plain fit, on the samples as the envelope and the noise weigh them.
    strength = pulse.envelope * (evidence.along_info + evidence.across_info)
    total = jax.lax.complex(evidence.of_envelope(pulse)[1], evidence.across)
    turned = 2 * total / (strength + 1e-30)
    weights = strength * pulse.envelope
    base = baseband(turned, jnp.ones(scene.size, complex), weights / (jnp.max(weights) + 1e-30))
    log_odds = slow_bonus(coeffs, extent.start, extent.stop - 1) * slow_prior

    heard = evidence.log_ratio(pulse) > extraction.log_odds_needed(pulse, scene)
    return first_fault(
        (~heard | ~jnp.all(jnp.isfinite(covariance)), Status.NO_SIGNAL),
        (rounding_error(coeffs, extent.stop) > PHASE_TOLERANCE, Status.PRECISION_LIMIT),
        (
            following.goes_on_unfollowed(scene, pulse, evidence, take(state.pulses, 1)),
            Status.LOST_LOCK,
        ),
        (following.strays(pulse, evidence), Status.WANDERS),
        (likely_twin(base, order, extent.length, log_odds), Status.LIKELY_TWIN),
    )
