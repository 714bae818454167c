"""From a method's candidate to the `Fit` that users get."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...engines.linalg import block_sums
from ...models import basis
from ...models.aliasing import (
    PHASE_TOLERANCE,
    phase_of,
    positive_frequency,
    reduce_coeffs,
    rounding_error,
)
from ...models.numerics import TAU, phasor
from ...models.sums import total
from ..records import Records, with_status
from ..status import Status, either
from ..verdict import residuals
from ..verdict.baseband import Baseband
from ..verdict.competitors import has_gaps, likely_alias, likely_twin
from ..verdict.detection import detected, slow_bonus
from ..verdict.explain import explain
from ..verdict.findings import Findings
from ..verdict.lock import incoherence
from ..verdict.wander import MODES, PHASE_WALK, hidden_step, next_term, wander
from .method import Candidate
from .result import Fit

_WANDER_BLOCKS = 64


class Assessment(NamedTuple):
    """A fit, and whether its plain model suffices."""

    fit: Fit
    adequate: Array  # A constant amplitude in white noise explains the whole record.


def wander_covariance(
    base: Baseband, variance: Array, order: int, length: ArrayLike
) -> tuple[Array, Array]:
    """What a wander of the phase, a term past the order or a step adds to the coefficients'
    covariance; and its misfit. The noise should give `base` this `variance`."""
    blocks = min(len(base.weights), _WANDER_BLOCKS)
    count = min(MODES, blocks // 3 - order)
    if count < 2:
        return jnp.zeros((order + 1, order + 1)), jnp.ones(())
    rows = jnp.stack([base.weights, base.weights * base.samples.imag])
    mass, across = block_sums(rows, blocks, length)
    unit = across * jax.lax.rsqrt((mass + 1e-30) * variance / 2)
    modes = unit @ basis.orthonormal(order + count, blocks)[:, order + 1 :] / np.sqrt(blocks)
    slow = wander(modes, order, PHASE_WALK)

    mode_variance = variance / (2 * (TAU * base.amplitude) ** 2 * total(mass) + 1e-30)
    convert = basis.from_legendre(jnp.eye(order + 2), length).T[:-1]
    term, step = next_term(modes), hidden_step(unit, order)
    excess, by_a_step = jnp.append(slow.excess, term.shift**2), convert[:, :-1] @ step.shift
    covariance = (convert * excess) @ convert.T + jnp.outer(by_a_step, by_a_step)
    misfit = jnp.max(jnp.stack([slow.misfit, term.misfit, step.misfit]))
    return covariance * mode_variance, misfit


def assess(
    record: Records,
    candidate: Candidate,
    slow_prior: bool,
    any_gaps: Array,
    false_alarm: ArrayLike,
    length: ArrayLike | None = None,
    in_any_colour: bool = False,
    may_slip: Array | None = None,
) -> Assessment:
    """Judge one record's candidate. Samples from `length` on are padding. Unless its batch has
    `any_gaps`, no time goes on aliases. A fit that no later stage will whiten may be judged
    `in_any_colour` of noise. Only a search can say whether it `may_slip`."""
    order = len(candidate.coeffs) - 1
    first, last = record.extent()
    span = last - first + 1
    failed = ~jnp.all(jnp.isfinite(candidate.coeffs))
    coeffs = jnp.where(failed, 0, candidate.coeffs)
    coeffs = reduce_coeffs(positive_frequency(coeffs, first, last) if record.real else coeffs)

    phase = phase_of(coeffs, jnp.arange(record.length, dtype=float))
    design = basis.orthonormal(order, record.length)
    found = explain(record, phase, design, candidate.amplitude, length)
    convert = basis.to_monomial(order, record.length)
    added, slow_misfit = wander_covariance(
        found.noise_base, found.noise_variance, order, record.length if length is None else length
    )
    covariance = convert @ found.covariance @ convert.T + added

    base, fixed, error = jax.lax.stop_gradient((found.base, coeffs, found.error))
    log_odds = slow_bonus(fixed, first, last) * slow_prior
    statistic = residuals.local_log_ratio(found.base)
    if in_any_colour:
        colour = residuals.colour_under(
            phasor(phase), record.samples, error, found.noise_base.weights
        )
        statistic = residuals.log_ratio_in_colour(found.base, colour, record.real)
        covariance *= jnp.maximum(colour.factor / found.misfit, 1)
    heard = detected(statistic, order, span, log_odds, false_alarm)
    is_aliased = jax.lax.cond(
        any_gaps & (order > 0), lambda: likely_alias(base, span), lambda: jnp.array(False)
    )
    is_aliased &= has_gaps(record.weights)
    verdict = Findings(
        may_be_noise=failed | ~found.valid | ~heard,
        is_lost_in_rounding=rounding_error(fixed, last) > PHASE_TOLERANCE,
        has_lost_lock=incoherence(base, length) > 1,
        has_twin=likely_twin(base, order, span, log_odds) | is_aliased,
        may_slip=may_slip,
    ).code()
    if candidate.fault is not None:
        verdict = either(candidate.fault, verdict)

    # What rounding leaves of a noiseless record is not white, but it is no interference either.
    weights = jax.lax.stop_gradient(found.noise_base.weights)
    audible = base.variance > (_rounding(fixed, last) * base.amplitude) ** 2
    alone = ~(audible & residuals.has_structure(error, weights))
    coloured = residuals.has_colour(error, weights)
    offset = residuals.has_offset(error, weights) & (order >= 2)
    followed = (verdict != Status.NO_SIGNAL) & (verdict != Status.LOST_LOCK)
    departs = coloured | offset | (found.misfit > 1) | found.fades
    adequate = followed & alone & ~(audible & departs)

    fit = Fit(
        **found.levels.in_user_units(record, candidate.log_likelihood)._asdict(),
        coeffs=jnp.where(failed, jnp.nan, coeffs),
        covariance=jnp.where(found.valid, (covariance + covariance.T) / 2, jnp.inf),
        statistic=statistic,
        misfit=jnp.maximum(found.misfit, slow_misfit),
        status=Status(verdict),
        trace=candidate.trace,
        extent=jnp.stack([first, last + 1]).astype(jnp.int32),
        offset=jnp.zeros((), record.samples.dtype),
        alone=alone,
    )
    return Assessment(with_status(fit, record, verdict), adequate | (record.fault != Status.OK))


def _rounding(coeffs: Array, last: Array) -> Array:
    """The relative residual that float arithmetic, the user's and ours, can leave."""
    return 1e-6 + 100 * TAU * rounding_error(coeffs, last)
