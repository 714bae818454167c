"""The default method from samples to `Fit`, in four stages. Most records need only two of them."""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines.linalg import block_sums
from ...engines.peak import band_or_all
from ...models.checks import Parameter
from ...models.colour import ColouredNoise
from ...models.noise import GaussianNoise
from ...models.numerics import abs2, channels, magnitude, residual, scaled
from ...models.sums import totals
from ...runtime.batching import each
from ...runtime.compiling import compiled
from ...runtime.staging import at_hand, for_some, revised, stage
from ...runtime.tracing import is_direct
from ..calling import near_length
from ..mixture.search import SEARCH_GROWTH
from ..records import Inputs, Records, prepare
from ..status import Status
from ..verdict.competitors import has_gaps
from ..verdict.detection import detected
from .assess import Assessment, assess
from .method import Candidate
from .refine import demodulate, maximise_likelihood, waveform
from .result import Fit
from .search import plan
from .search.candidates import Judged
from .search.slips import SLIP_RISK
from .search.windows import Searched
from .strongest import fit_strongest

_STRETCHES = 6
_FADE = 0.4  # Of the mean power, in one of those stretches of a record.
_COHERENT = 0.85  # A steady signal gives this from about 3 dB, and a far twin never.
_GROUP_SAMPLES, _MOST_IN_A_GROUP = 2**16, 256  # What a CPU hands to stage 2 at a time.


class Request(eqx.Module):
    """What all the records share."""

    goal: plan.Goal
    plain: bool = eqx.field(static=True)  # Whether to stop at the plain model.
    whitens: bool = eqx.field(static=True)  # Whether to look for colour in the noise.
    band: Parameter | None
    false_alarm: Parameter
    length: Parameter | None  # Samples from here on are padding.


class _Begun(NamedTuple):
    records: Records
    data: Searched
    best: Judged
    pending: Array
    is_a_pulse: Array


def fit_default(inputs: Inputs, request: Request) -> Fit:
    """Fit a flat batch. Each stage is told only what it needs, so that it is compiled less
    often."""
    goal = request.goal

    def fit_plainly(begun: _Begun) -> Assessment:
        settings = (goal, request.false_alarm, request.length)
        return stage(_fit_plainly, begun.records, begun.best, shared=settings)

    begun = stage(_begin, inputs, shared=(goal, request.band, request.length), then=fit_plainly)
    records, data, best, pending, is_a_pulse = at_hand(begun)
    if goal.order >= 2:
        pending = pending if request.plain else pending & ~is_a_pulse
        best = _search_on(data, best, pending, request)
    fit, adequate = fit_plainly(begun._replace(best=best))
    if request.plain:
        return fit

    wanted = ~at_hand(adequate)
    if request.band is not None or not records.noise.white:  # The plain model knows neither.
        wanted = at_hand(records.fault) == Status.OK

    def refit(found: tuple[Records, Array], plain: Fit) -> Fit:
        """Stage 4: let the model grow."""
        band, whitens = band_or_all(request.band), request.whitens
        return fit_strongest(*found, plain, band, whitens, goal.slow_prior, request.false_alarm)

    return revised(refit, (records, best.coeffs), fit, wanted, SEARCH_GROWTH)


def _begin(inputs: Inputs, settings: tuple[plan.Goal, Array | None, Array | None]) -> _Begun:
    """Stage 1: make the records safe, and try the quick search."""
    goal, band, length = settings
    records = jax.vmap(functools.partial(prepare, least=goal.order + 2))(*inputs)
    data = plan.to_search(_as_white(records), goal.order, band)
    best = plan.search_quickly(data, goal)
    pending = ~best.convincing & (records.fault == Status.OK)
    return _Begun(records, data, best, pending, _is_a_pulse(data, best, length))


def _is_a_pulse(data: Searched, best: Judged, length: Array | None) -> Array:
    """Whether the fit follows the record wherever it is loud, and it is not loud throughout. No
    search under the plain model can then do better, and stage 4 takes over."""
    size = magnitude(data.z) * data.weights
    along = size * demodulate(data.z, best.coeffs).real
    mass, power, along = block_sums(jnp.stack([data.weights, size**2, along]), _STRETCHES, length)
    fades = jnp.any(
        power * mass.sum(-1, keepdims=True) < _FADE * mass * power.sum(-1, keepdims=True), -1
    )
    return fades & best.found & (along.sum(-1) > _COHERENT * power.sum(-1))


def _search_on(data: Searched, best: Judged, pending: Array, request: Request) -> Judged:
    """Stage 2: the costlier searches. They are planned for a length, so most padding is cut off."""
    search = functools.partial(_search_deeply, request.goal)
    if not is_direct():
        return search(data, best, pending)
    if request.length is not None:
        kept = slice(near_length(int(request.length)))
        data = data._replace(z=data.z[:, kept], weights=data.weights[:, kept])
    most = int(np.clip(_GROUP_SAMPLES // data.z.shape[-1], 1, _MOST_IN_A_GROUP))
    return for_some(search, data, best, pending, most)


@functools.partial(compiled, effort="light")
def _search_deeply(goal: plan.Goal, data: Searched, best: Judged, pending: Array) -> Judged:
    stages = plan.deep_stages(goal.order, data.z.shape[-1])
    return plan.search_deeply(stages, data, best, pending, goal)


def _fit_plainly(
    records: Records, best: Judged, settings: tuple[plan.Goal, Array, Array | None]
) -> Assessment:
    """Stage 3: polish and judge under the plain model, a constant amplitude in white noise."""
    goal, false_alarm, length = settings
    any_gaps = jnp.any(has_gaps(records.weights))

    def one(record: Records, best: Judged) -> Assessment:
        white = _as_white(record)
        start = jax.lax.stop_gradient(best.coeffs)
        is_constant = _constant_is_stronger(white, start) & (goal.order >= 1)
        candidate = Candidate(*maximise_likelihood(jnp.where(is_constant, 0, start), white))
        may_slip = (best.competitor_log_odds > math.log(SLIP_RISK)) & ~is_constant
        fit, adequate = assess(
            white, candidate, goal.slow_prior, any_gaps, false_alarm, length, may_slip=may_slip
        )
        if isinstance(record.noise, ColouredNoise):
            fit = dataclasses.replace(fit, noise=record.noise.like(fit.noise, record.samples))
        is_found = best.found if goal.order > 1 else _is_a_tone_beside(white, start, fit)
        is_offset = is_constant & is_found & (record.fault == Status.OK)
        return Assessment(fit, adequate & ~is_offset)

    return each(one, records, best, most=2**14 // records.length)


def _as_white(records: Records) -> Records:
    """The plain stages treat coloured noise as white, of a level to be estimated."""
    return records if records.noise.white else dataclasses.replace(records, noise=GaussianNoise())


def _constant_is_stronger(record: Records, coeffs: Array) -> Array:
    """The searches set a strong constant aside, so they cannot say."""
    y = jax.lax.stop_gradient(scaled(record.weights * record.limiter(), record.samples))
    along, across, *constant = totals(*channels(demodulate(y, coeffs)), *channels(y))
    chirp = (along**2 + across**2) * (2 if record.real else 1)
    return sum(part**2 for part in constant) > chirp


def _is_a_tone_beside(record: Records, coeffs: Array, constant: Fit) -> Array:
    """Whether the tone of these coefficients stands out from what the fit of a constant leaves."""
    record, constant = jax.lax.stop_gradient((record, constant))
    level = constant.amplitude / record.scale
    left = residual(record.samples, level, waveform(constant.coeffs, record.length, record.real))
    left = scaled(record.weights, left)
    along, across, energy = totals(*channels(demodulate(left, coeffs)), abs2(left))
    first, last = record.extent()
    return detected((along**2 + across**2) / (energy + 1e-30), 1, last - first + 1)
