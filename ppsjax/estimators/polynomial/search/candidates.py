"""What the search makes of a candidate: its likeliest relative, and whether to stop there."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ....engines.twins import likeliest_twin, slowest_twin
from ....models.aliasing import reduce_coeffs
from ....models.sums import total
from ....runtime.batching import take
from ...verdict.baseband import Baseband, baseband
from ...verdict.competitors import has_lines
from ...verdict.detection import detected, slow_bonus
from ...verdict.lock import hides_nothing, incoherence
from ..refine import climb, demodulate, waveform
from .slips import could_slip, weigh_slips

_ROUGH_TOLERANCE = 2e-3  # Cycles: close enough to compare peaks.
_DETECTION_MARGIN = 5.0  # Log odds to spare, so that a fit on which a search stops is also `ok`.
_CALM = 0.5  # A search stops at half of the incoherence that an `ok` fit may have.
# A fast signal is beyond confusion from 6 dB. Below that a far twin, which matches only two samples
# in three, say, passes for a weaker signal.
_STRONG_SNR = 4.0
# Up to this order, a far twin from which no step leads to a likelier one holds at most 4/9 of
# the signal's power. The samples can then rule it out at a much lower SNR.
_FEW_TWINS_ORDER = 3
_FAR_TWIN_SHARE = 0.6  # 4/9, with room for the noise in the fitted amplitude.
# A nearer competitor hints at further peaks that were not tried.
_DISTANT_COMPETITOR = math.log(1e-3)


class Judged(NamedTuple):
    """A candidate after its polish."""

    coeffs: Float[Array, " terms"]
    score: Array  # Its log posterior.
    found: Array  # It is more than noise.
    plausible: Array  # It looks right, so a second search that agrees settles it.
    convincing: Array  # It settles the search alone.
    competitor_log_odds: Array  # Of its likeliest end-slipped neighbour.


def unjudged(coeffs: Float[Array, "batch terms"]) -> Judged:
    """Candidates that anything beats."""
    lowest = jnp.full(len(coeffs), -jnp.inf, coeffs.dtype)
    no = jnp.zeros(len(coeffs), bool)
    return Judged(coeffs, lowest, no, no, no, lowest)


def judge(
    coeffs: Array,
    z: Complex[Array, " samples"],
    weights: Array,
    first: Array,
    last: Array,
    *,
    slow_prior: bool,
    with_slips: bool,
    real: bool,
) -> Judged:
    """Polish one record's candidate, and move to a twin or an end-slipped neighbour if that is
    likelier. Without `with_slips`, a signal weak enough to slip is never convincing."""
    order = len(coeffs) - 1
    packing = 2 if real else 1  # An analytic signal's noise fills only half of the band.

    def look(coeffs: Array) -> Baseband:
        base = baseband(z, waveform(coeffs, len(z)), weights)
        return base._replace(variance=base.variance * packing)

    coeffs, _ = climb(jnp.nan_to_num(coeffs), z, weights, tolerance=_ROUGH_TOLERANCE)
    competitor_log_odds = jnp.asarray(-jnp.inf, coeffs.dtype)
    if with_slips:
        coeffs, competitor_log_odds = weigh_slips(coeffs, z, look(coeffs), last + 1)
        coeffs = coeffs.at[0].add(_turn_of(demodulate(z, coeffs), weights))

    relatives = [likeliest_twin(coeffs, weights * demodulate(z, coeffs))]
    if slow_prior:
        relatives.append(slowest_twin(relatives[0], len(z)))
    options = reduce_coeffs(jnp.stack(relatives))
    bases = jax.vmap(lambda option: baseband(z, waveform(option, len(z)), weights))(options)
    bonuses = slow_bonus(options, first, last)
    scores = jnp.nan_to_num(bases.log_ratio / packing + bonuses * slow_prior, nan=-jnp.inf)
    coeffs, base, bonus, score = take((options, bases, bonuses, scores), jnp.argmax(scores))

    found = detected(base.log_ratio / packing - _DETECTION_MARGIN, order, last - first + 1, bonus)
    incoherent = incoherence(base)
    unmistakable = (bonus > 0) | (base.amplitude**2 > _STRONG_SNR * base.variance)
    if with_slips and order <= _FEW_TWINS_ORDER:
        # Impulses can fool the first test, and a far twin's lines can be too faint for the second.
        unmistakable |= hides_nothing(base, _FAR_TWIN_SHARE, packing) & ~has_lines(base, packing)
    whole_snr = base.amplitude**2 / (base.variance * packing) * total(base.weights)
    weighed = with_slips | ~could_slip(whole_snr, order)
    convincing = unmistakable & (incoherent < _CALM) & (competitor_log_odds < _DISTANT_COMPETITOR)
    plausible = found & (incoherent < 1) & weighed
    return Judged(coeffs, score, found, plausible, plausible & convincing, competitor_log_odds)


def _turn_of(turned: Array, weights: Array) -> Array:
    return jnp.angle(jnp.sum(weights * turned)) / (2 * math.pi)
