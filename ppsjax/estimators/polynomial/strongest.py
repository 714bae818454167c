"""`estimate` on the one model: the strongest component, held to a polynomial of the user's order.

The search leaves every law free, so that a phase which wanders stays one component. That free law
is then the competing hypothesis by which the polynomial is judged.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...engines.curves import SMOOTH
from ...engines.lattice import MAX_ORDER
from ...engines.peak import in_band
from ...models.aliasing import (
    PHASE_TOLERANCE,
    mean_frequency,
    phase_of,
    positive_frequency,
    reduce_coeffs,
    rounding_error,
)
from ...models.numerics import wrap
from ...runtime.batching import choose, take
from ...runtime.escalation import as_answer
from ...runtime.precision import needing_float64
from ...runtime.tracing import is_direct
from ..mixture import verdict
from ..mixture.baseband import Baseband, measure
from ..mixture.extent import SHORTEST
from ..mixture.intervals import doubt_of, polynomial_of
from ..mixture.model import Component, Mixture, Scene
from ..mixture.proposals import AFTER_SEARCHES, Seed
from ..mixture.refit import Effort, differentiable, refit
from ..mixture.score import COMPONENT_PENALTY, noise_model, scored
from ..mixture.search import best_mixture, for_each, reviewed
from ..records import Records
from ..status import Status, either, first_fault
from ..verdict.detection import FALSE_ALARM, slow_bonus, stands_out
from ..verdict.explain import Levels
from ..verdict.findings import Findings
from .refine import waveform
from .result import Fit
from .search.slips import could_slip

_SLOTS = 2  # The chirp, and whatever would disturb it most.
_ROUNDS = 6  # Enough for the value to have the derivative of its fixed point.
_BETTER = 3.0  # In log likelihood: more than two fits of the same peak differ by.


class _Outcome(NamedTuple):
    """Of the search, and of the polynomial's fit."""

    mixture: Mixture
    slot: Array
    base: Baseband
    free: Array  # The waveform that a free law gave.
    chirps: Array  # How many were found.
    has_burst: Array
    is_coloured: Array  # The noise beside the free law.
    has_offset: Array
    winding: Array  # The factor on the wander's variance.
    extra: Array  # What uneven noise adds to the covariance of the modes.
    pedestal: Array  # The waveform of a component that does not oscillate.


@needing_float64
def fit_strongest(
    records: Records,
    searched: Array,
    plain: Fit,
    band: ArrayLike,
    whitens: bool,
    slow_prior: bool,
    false_alarm: ArrayLike,
) -> Fit:
    """Fit a flat batch with an envelope, an extent, an offset and coloured noise. `searched` is
    what the default's searches found. If none of these is needed, the `plain` fit stands."""
    # The order is data to the search, so one compiled program serves them all.
    order = np.asarray(searched.shape[-1] - 1)
    spare = [(0, 0), (0, MAX_ORDER - int(order))]
    padded = (np if is_direct() else jnp).pad(searched, spare)

    searching, judging = (order, band, whitens), (band, whitens, slow_prior, false_alarm)

    # Three programs, so that each compiles beside the one before it.
    def judged(outcomes: _Outcome) -> Fit:
        return for_each(_judged, (records, outcomes, plain), judging)

    def held(mixtures: Mixture) -> _Outcome:
        return for_each(_outcome, (records, padded, mixtures), searching, then=judged)

    return judged(held(for_each(_searched, (records, padded), searching, then=held)))


def _scene_and_phase(
    record: Records, coeffs: Array, order: Array, band: Array, whitens: bool
) -> tuple[Scene, Array]:
    record, coeffs, band = jax.lax.stop_gradient((record, coeffs, band))
    scene = Scene.of(record, band, (order, SMOOTH), whitens, offsets=order >= 1)
    n = jnp.arange(scene.size, dtype=float)
    return scene, phase_of(reduce_coeffs(jnp.nan_to_num(coeffs)), n)


def _searched(record: Records, coeffs: Array, order: Array, band: Array, whitens: bool) -> Mixture:
    scene, phase = _scene_and_phase(record, coeffs, order, band, whitens)
    seed = Seed(phase, scene.span, 2 * scene.span.length)
    return best_mixture(scene, _SLOTS, AFTER_SEARCHES, seed)[0]


def _outcome(
    record: Records, coeffs: Array, found: Mixture, order: Array, band: Array, whitens: bool
) -> _Outcome:
    scene, phase = _scene_and_phase(record, coeffs, order, band, whitens)
    review = reviewed(scene, found, jnp.array(False))

    parts = found.components
    is_chirp = parts.present & ~review.is_narrow & ~review.is_burst
    is_chirp &= parts.extent.length >= SHORTEST
    is_pedestal = parts.present & _is_flat(scene, parts) & scene.offsets
    is_pedestal &= jnp.any(is_chirp & ~is_pedestal)
    is_chirp &= ~is_pedestal
    slot = jnp.argmax(is_chirp * parts.energy)

    # A component that cannot be told from it is its echo, which must widen the intervals.
    is_own = review.groups[slot] & ~is_pedestal
    mixture, base = _as_polynomial(scene, found, slot, is_own, phase)
    own = take(mixture.components, slot)
    return _Outcome(
        mixture=mixture,
        slot=slot,
        base=base,
        free=is_own @ parts.waveform,
        chirps=jnp.sum(is_chirp),
        has_burst=jnp.any(review.is_burst),
        is_coloured=(found.background.lags > 0) | jnp.any(review.is_narrow),
        has_offset=(found.background.offset != 0) | jnp.any(is_pedestal),
        winding=verdict.winding(own, take(parts, slot)),
        extra=doubt_of(scene, own, base).extra,
        pedestal=is_pedestal @ parts.waveform,
    )


def _is_flat(scene: Scene, parts: Component) -> Array:
    """Whether each hardly oscillates, as an offset that drifts does. A real one may be fitted as an
    envelope, or as half a cycle of a tone, or both."""
    power = parts.envelope() ** 2 + 1e-300
    speed = jnp.average(jnp.abs(wrap(parts.frequency())), axis=-1, weights=power)
    return speed * parts.extent.length < (1.5 if scene.real else 0.5)


def _judged(
    record: Records,
    outcome: _Outcome,
    plain: Fit,
    band: Array,
    whitens: bool,
    slow_prior: bool,
    false_alarm: Array,
) -> Fit:
    """The polynomial with its status, or the plain fit."""
    order, outcome = len(plain.coeffs) - 1, as_answer(outcome)
    scene = Scene.of(record, band, (order, SMOOTH), whitens, offsets=order >= 1)
    fixed, held = jax.lax.stop_gradient(scene), take(outcome.mixture.components, outcome.slot)
    fit = _as_fit(record, scene, differentiable(scene, outcome.mixture), outcome, order)

    # The plain model knows neither a band nor a colour.
    is_coloured = outcome.is_coloured | (band[1] - band[0] < 1)
    has_company = is_coloured | outcome.has_offset | (outcome.chirps > 1)
    has_grown = has_company | ~held.is_steady(fixed) | (fit.misfit > 1)
    findings = _findings(fixed, held, outcome, jax.lax.stop_gradient(fit), slow_prior, false_alarm)
    # A plain chirp that the searches missed has not been weighed against its end slips.
    findings = findings._replace(may_slip=~has_grown & could_slip(held.log_ratio, order))
    is_alone = (outcome.chirps < 2) & ~outcome.has_burst
    fit = dataclasses.replace(fit, status=Status(findings.code()), alone=is_alone)

    is_found, is_too_short = outcome.chirps > 0, fixed.span.length < 2 * SHORTEST
    is_explained = plain.alone | is_found | is_coloured | outcome.has_offset
    is_refuted = is_coloured & ~is_found & ~_is_a_constant(plain, fixed, outcome) & ~is_too_short
    plain = dataclasses.replace(
        plain,
        status=Status(either(Findings(may_be_noise=is_refuted).code(), plain.status.code)),
        alone=jnp.where(is_too_short, plain.alone, is_alone & is_explained),
    )
    is_better = fit.log_likelihood > plain.log_likelihood + _BETTER * jnp.max(record.weights)
    replaces = as_answer(is_found & (has_grown | is_better) & ~is_too_short)
    return choose(replaces, fit, _within_band(plain, fixed))


def _is_a_constant(plain: Fit, scene: Scene, outcome: _Outcome) -> Array:
    """Whether the plain fit is the record's offset. Otherwise, if the search found nothing, it was
    fitted to the colour of the noise or outside the band."""
    mean = jnp.sum(scene.weights * waveform(jax.lax.stop_gradient(plain.coeffs), scene.size))
    is_flat = jnp.abs(mean) > jnp.sum(scene.weights) / 2
    return outcome.has_offset & is_flat & (scene.band[1] - scene.band[0] >= 1)


def _within_band(plain: Fit, scene: Scene) -> Fit:
    """The plain model knows no band. If its fit lies outside it, there is no answer."""
    coeffs = jax.lax.stop_gradient(plain.coeffs)
    frequency = wrap(mean_frequency(coeffs, scene.span.start, scene.span.stop - 1))
    is_outside = ~in_band(jnp.abs(frequency) if scene.real else frequency, scene.band)
    is_outside &= jnp.isfinite(frequency)
    code = either(Findings(may_be_noise=is_outside).code(), plain.status.code)
    coeffs = jnp.where(is_outside, jnp.nan, plain.coeffs)
    return dataclasses.replace(plain, coeffs=coeffs, status=Status(code))


def _as_polynomial(
    scene: Scene, found: Mixture, slot: Array, is_own: Array, searched: Array
) -> tuple[Mixture, Baseband]:
    """One polynomial in place of the components that are its own. The colour was fitted beside a
    free law, and may mislead one that misfits; and a free law may have slipped a cycle in a fade.
    So it is also fitted in white noise, from that law and from the `searched` phase."""
    parts, background = found.without(is_own).components, found.background
    scene = eqx.tree_at(lambda scene: scene.degrees, scene, scene.degrees[0].repeat(2))
    effort = Effort(free=_ROUNDS, tolerance=0)

    def fitted_from(start: tuple[Array, Array]) -> tuple[Mixture, Array]:
        phase, in_colour = start
        lags = jnp.where(in_colour, background.lags, scene.sure_lags(background.lags))
        is_kept = jnp.arange(len(background.reflections)) < lags
        noise = background._replace(lags=lags, reflections=is_kept * background.reflections)
        mixture = found._replace(
            components=parts._replace(phase=parts.phase.at[slot].set(phase)), background=noise
        )
        own = refit(scene, mixture, slot, effort, noise.lags, ties=False)
        mixture = mixture.with_component(slot, own)
        return mixture, scored(scene, mixture).score + in_colour * _BETTER

    phases = jnp.stack([parts.phase[slot], parts.phase[slot], searched])
    tried, scores = jax.lax.map(fitted_from, (phases, np.array([True, False, False])))
    # A polynomial that has left most of the component to the noise's colour stands for nothing.
    energies = jnp.nan_to_num(tried.components.energy[:, slot])
    is_faint = 4 * energies < jnp.minimum(energies.max(), found.components.energy[slot])
    best = take(tried, jnp.nanargmax(jnp.where(is_faint, -jnp.inf, scores)))
    own, noise = take(best.components, slot), best.background
    return best, measure(scene, noise, best.target(scene, slot), own, noise.lags)


def _as_fit(record: Records, scene: Scene, mixture: Mixture, outcome: _Outcome, order: int) -> Fit:
    """The component as coefficients. All else counts as noise."""
    own = take(mixture.components, outcome.slot)
    coeffs, covariance, misfit = polynomial_of(own, order, order, outcome.winding, outcome.extra)
    if scene.real:
        coeffs = positive_frequency(coeffs, own.extent.start, own.extent.stop - 1)

    inside = own.extent.holds(scene.size) * scene.weights
    power = jnp.sum(inside * own.envelope() ** 2) / (jnp.sum(inside) + 1e-30)
    amplitude = jnp.sqrt(power + 1e-60) if record.amplitude is None else record.amplitude
    offset = mixture.background.offset + outcome.pedestal
    left = scene.present * (scene.y - own.waveform - offset)
    noise = noise_model(scene, left)
    levels = Levels(amplitude, noise, jnp.sum(record.weights * noise.log_prob(left)))
    return Fit(
        **levels.in_user_units(record)._asdict(),
        coeffs=reduce_coeffs(coeffs),
        covariance=covariance,
        statistic=verdict.statistic_of(
            take(outcome.mixture.components, outcome.slot), outcome.base
        ),
        misfit=misfit,
        status=Status(first_fault()),
        trace=None,
        extent=jnp.stack(own.extent).astype(jnp.int32),
        offset=jnp.sum(scene.weights * offset) / jnp.sum(scene.weights) * record.scale,
        alone=jnp.array(True),
    )


def _findings(
    scene: Scene, own: Component, outcome: _Outcome, fit: Fit, slow_prior: bool, false_alarm: Array
) -> Findings:
    (start, stop), base = own.extent, outcome.base
    is_fitted = jnp.isfinite(own.penalty + jnp.sum(fit.covariance)) & (stop - start >= SHORTEST)
    # The search has held the component to the usual false-alarm rate.
    log_peaks = own.penalty - COMPONENT_PENALTY
    is_faint = (false_alarm < FALSE_ALARM) & ~stands_out(fit.statistic, log_peaks, false_alarm)
    log_odds = slow_bonus(fit.coeffs, start, stop - 1) * slow_prior
    has_twin = verdict.has_twin(own, base, len(fit.coeffs) - 1, log_odds)
    return Findings(
        may_be_noise=~is_fitted | is_faint,
        is_lost_in_rounding=is_fitted & (rounding_error(fit.coeffs, stop) > PHASE_TOLERANCE),
        has_lost_lock=verdict.may_be_lost(scene, own, base),
        wanders=verdict.strays(scene, own, outcome.free),
        has_twin=has_twin | verdict.has_alias(scene, own, base),
    )
