"""The order of the default method's searches: cheap ones first, and costly ones for the records
that still need them."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....engines import dechirp
from ....engines.lattice import VARIANTS
from ....engines.peak import analytic, band_passed, tone_frequency
from ....models.aliasing import phase_of, reduce_coeffs
from ....models.numerics import abs2
from ....runtime.batching import choose, in_pieces
from ....runtime.escalation import escalate
from ...records import Records
from ...status import Status
from . import beam, ridge, windows
from .candidates import Judged, judge, unjudged
from .unwrapping import LONGEST_WINDOW
from .windows import Searched

_LONG = 512  # From this length, searches that add samples coherently go before the lattice.
_AGREEMENT = 1.0  # Scores this close belong to one peak.
_OFFSET_SHARE = 0.2  # A mean with this share of the other power would mislead the searches.
_OFFSET_LOG_ODDS = 12.0  # Noise alone gives such a mean once in 100,000 records.
_DECHIRP_GROWTH, _DEEP_GROWTH = 64, 256  # Their working memory, over that of the samples.


class Stage(NamedTuple):
    """A search, and which of its tries."""

    search: str
    attempt: int = 0


class Goal(NamedTuple):
    """What is searched for."""

    order: int
    slow_prior: bool
    real: bool


def _tries(search: str, count: int) -> list[Stage]:
    return [Stage(search, attempt) for attempt in range(count)]


def _slow_stages(order: int, length: int) -> list[Stage]:
    """The searches for signals too weak to unwrap, whose frequency changes slowly."""
    stages = [Stage("dechirp")] if order == 2 else []
    if length >= (_LONG if order == 2 else 16 * order):
        first, *others = _tries("ridge", len(ridge.WIDTHS))
        stages = [first, *stages, *others]
    return stages


def _lattice_stages(length: int) -> list[Stage]:
    return _tries("thorough", len(windows.PLACES) if length > LONGEST_WINDOW else VARIANTS)


def deep_stages(order: int, length: int) -> list[Stage]:
    """What follows the quick search. The beam finds signals that stay in the band, and the lattice
    any others, so on a short record they take turns."""
    slow, lattice = _slow_stages(order, length), _lattice_stages(length)
    has_beams = order > 2 and 16 * order <= length <= beam.LONGEST
    beams = _tries("beam", len(beam.PLACES)) if has_beams else []
    if order == 2 or length >= _LONG:
        return [Stage("again"), *slow[:1], *beams, *slow[1:], *lattice]
    in_turn = itertools.chain(*itertools.zip_longest(beams, lattice))
    return [Stage("again"), *filter(None, in_turn)]


def _run(stage: Stage, attempt: Array, data: Searched, best: Judged, goal: Goal) -> Array:
    match stage.search:
        case "again":  # The best so far, to be compared with its neighbours.
            return best.coeffs
        case "thorough":
            return windows.thorough(data, goal.order, attempt)
        case "dechirp":
            return windows.dechirped(data)
        case "ridge":
            return ridge.ridge(data.z, data.weights, goal.order, jnp.array(ridge.WIDTHS)[attempt])
        case _:
            search = jax.vmap(lambda z: beam.beam_search(z, goal.order, attempt, goal.real))
            return search(data.z * data.weights)


def _judged(coeffs: Array, data: Searched, goal: Goal, with_slips: bool) -> Judged:
    one = functools.partial(
        judge, slow_prior=goal.slow_prior, real=goal.real, with_slips=with_slips
    )
    return jax.vmap(one)(coeffs, *data)


def to_search(records: Records, order: int, band: Array | None = None) -> Searched:
    """The records as the searches want them: analytic, limited, and with no dominant constant."""
    records, band = jax.lax.stop_gradient((records, band))
    y = records.samples * records.limiter()
    weights = records.weights / jnp.max(records.weights, axis=-1, keepdims=True)
    if order >= 1:
        mass = jnp.sum(weights, axis=-1, keepdims=True)
        mean = jnp.sum(weights * y, axis=-1, keepdims=True) / mass
        rest = jnp.sum(weights * abs2(y), axis=-1, keepdims=True) / mass - abs2(mean)
        dominant = abs2(mean) > jnp.maximum(_OFFSET_SHARE, 2 * _OFFSET_LOG_ODDS / mass) * rest
        y = jnp.where(dominant & (weights > 0), y - mean, y)
    z = analytic(y) if band is None else band_passed(y, band)
    return Searched(z, weights, *records.extent())


def search_quickly(data: Searched, goal: Goal) -> Judged:
    """The first search, which settles most records of a good SNR."""
    size, length = data.z.shape
    if goal.order < 2:  # The periodogram is the whole likelihood.
        tones = (data.z * data.weights)[:, None]
        frequency = jax.vmap(tone_frequency)(tones) if goal.order else jnp.zeros(size)
        coeffs = jnp.stack([jnp.zeros(size), frequency], axis=-1)[:, : goal.order + 1]
        return unjudged(coeffs)._replace(convincing=jnp.ones(size, bool))

    def search(data: Searched) -> Judged:
        return _judged(windows.quick(data, goal.order), data, goal, with_slips=False)

    return in_pieces(search, data, min(64, 2**15 // length))


def search_deeply(
    stages: list[Stage],
    data: Searched,
    best: Judged,
    pending: Array,
    goal: Goal,
    slips: bool = True,
) -> Judged:
    """Try the stages in turn. A record stops at a convincing fit, or when two stages agree."""
    kinds = list(dict.fromkeys(Stage(stage.search) for stage in stages))
    table = [(kinds.index(Stage(stage.search)), stage.attempt) for stage in stages]

    def attempt(number: Array, data: Searched, best: Judged) -> tuple[Judged, Array]:
        which, attempt = jnp.array(table)[number]
        searches = [functools.partial(_run, kind, attempt, data, best, goal) for kind in kinds]
        new = _judged(jax.lax.switch(which, searches), data, goal, slips)
        is_again = (number == 0) & (stages[0].search == "again")
        better = (new.score > best.score) | is_again
        agrees = (jnp.abs(new.score - best.score) < _AGREEMENT) & ~is_again
        settled = (new.plausible & agrees) | (new.convincing & better)

        # A near miss by another search is a competitor too.
        winner = choose(better, new, best)
        gap = -jnp.abs(new.score - best.score)
        competitor = _is_slip(new.coeffs - best.coeffs, data) & ~is_again
        log_odds = jnp.maximum(winner.competitor_log_odds, jnp.where(competitor, gap, -jnp.inf))
        return winner._replace(competitor_log_odds=log_odds), settled

    length = data.z.shape[-1]
    most = min(8, 2**13 // length)
    # What is no more than noise has no neighbours to weigh.
    first = (~best.found & (stages[0].search == "again")).astype(jnp.int32)
    return escalate(attempt, len(stages), data, best, pending, most, _DEEP_GROWTH, first)[0]


def _is_slip(difference: Array, data: Searched) -> Array:
    """Whether two fits part by half a cycle somewhere, and are not far-off twins."""
    n = data.first[:, None] + (data.last - data.first)[:, None] * jnp.linspace(0, 1, 33)
    farthest = jnp.max(jnp.abs(phase_of(reduce_coeffs(difference), n)), axis=-1)
    return (farthest > 0.5) & (farthest < data.last - data.first)


def search_slow(records: Records, order: int) -> Float[Array, "batch terms"]:
    """Coefficients from the few searches that suit slow signals, which compile quickly. It starts
    the methods that assume such a signal."""
    records = jax.lax.stop_gradient(records)
    data = to_search(records, order=0)
    goal = Goal(order, slow_prior=True, real=False)
    size, length = data.z.shape
    if order < 2:
        return search_quickly(data, goal).coeffs
    if order == 2 and length <= dechirp.LONGEST:  # One stage needs no judge.
        return in_pieces(windows.dechirped, data, 2**12 // length, _DECHIRP_GROWTH)
    stages = [Stage("dechirp")] if order == 2 else _slow_stages(order, length)
    nothing = unjudged(jnp.zeros((size, order + 1)))
    pending = records.fault == Status.OK
    return search_deeply(
        stages or _lattice_stages(length), data, nothing, pending, goal, False
    ).coeffs
