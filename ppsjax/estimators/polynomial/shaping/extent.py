"""Where a chirp starts and stops.

Each rule is written for the stop. The start is the stop of the record reversed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....engines.smoothing import REACH, Stretch
from .pulse import PLAIN, Evidence, Pulse

SHORTEST = 8.0  # Samples. No law can be told from fewer.
_LEVELS = 0.5 ** np.arange(7)  # The amplitudes, over the mean, that an edge is looked for at.
_TAIL_LOG_ODDS = 6.5  # For a fainter tail. The best of all tails of noise reaches this once in 100.
_CUT_LOG_ODDS = 6.0  # Against a chirp that goes on to the record's end.
_STRAY_SHARE = 0.12  # Of the extent: the most that may be cut from an edge for leaving the law.
_STRAY_LOG_ODDS = 14.0
_STRAY_MARGIN = 1.5  # A transient dies away gradually, so the cut goes on by half as much again.
_FADED = 0.6  # Of the peak: an edge under this may be the foot of a taper.
_TAPER_REACH = 1.4  # A raised cosine ends this much beyond its tangent, at a third of its height.
_TAPER_SHARE = 0.25
_HIDDEN_LOG_ODDS = 10.0  # A foot with more energy than this would have been seen.
_DOUBTFUL_LOG_ODDS = 2.5  # Noise can add or take away about this much of a pulse at a cut.
_NEAR_END = 0.04  # Of the extent: a foot that ends this near to the record's end goes on to it.


def _both_edges(
    rule: Callable[..., Array], extent: Stretch, span: Stretch, *rows: Array
) -> Stretch:
    size = len(rows[0])

    def mirrored(stretch: Stretch) -> Stretch:
        return Stretch(
            jnp.stack([stretch.start, size - stretch.stop]),
            jnp.stack([stretch.stop, size - stretch.start]),
        )

    both = (jnp.stack([row, row[::-1]]) for row in rows)
    stop, start = jax.vmap(rule)(mirrored(extent), mirrored(span).stop, *both)
    start = jnp.minimum(size - start, jnp.maximum(span.stop - SHORTEST, span.start))
    return Stretch(start, jnp.minimum(jnp.maximum(stop, start + SHORTEST), span.stop))


def _running(values: Array) -> Array:
    """Entry k is the sum of the first k values."""
    return jnp.append(0, jnp.cumsum(values))


def _coherent_stop(extent: Stretch, end: Array, info: Array, pull: Array, energy: Array) -> Array:
    """The last edge, at any of several amplitudes, that the samples up to it bear out."""
    k = jnp.arange(len(info) + 1)
    mass, gain = _running(info), _running(pull)
    inside = extent.holds(len(info))
    level = jnp.sum(pull * inside) / (jnp.sum(info * inside) + 1e-30)
    farthest = jnp.minimum(extent.stop + (REACH - 1) / 2 * extent.length, end)
    heart = jnp.sum(_running(energy) < jnp.sum(energy) / 2)
    allowed = (k >= jnp.minimum(heart, farthest)) & (k <= farthest)

    amplitudes = level * _LEVELS[:, None]
    likelihoods = amplitudes * gain - amplitudes**2 * mass / 2
    stops = jnp.argmax(jnp.where(allowed, likelihoods, -jnp.inf), axis=1)
    tails = jnp.maximum(jnp.diff(gain[stops]), 0) ** 2 / (2 * jnp.diff(mass[stops]) + 1e-30)
    which = jnp.max(jnp.where(tails > _TAIL_LOG_ODDS, np.arange(1, len(_LEVELS)), 0))

    # A weak chirp seems to stop early by chance, so a cut must be earned.
    lost = likelihoods[which, stops[which]] - likelihoods[which, farthest.astype(int)]
    return jnp.where((lost < _CUT_LOG_ODDS) & (farthest == end), end, stops[which])


def coherent(pulse: Pulse, evidence: Evidence, span: Stretch) -> Stretch:
    """The samples that are in step with the pulse's phase."""
    info, pull = evidence.of_envelope(pulse)
    return _both_edges(_coherent_stop, pulse.extent, span, info, pull, info * pulse.envelope**2)


def _lawful_stop(extent: Stretch, end: Array, squares: Array, counted: Array) -> Array:
    """Cut the last samples if they stray far more than the rest, as those of a flyback do."""
    k = jnp.arange(len(squares) + 1)
    total, count = _running(squares), _running(counted)
    most = _STRAY_SHARE * extent.length
    inner = jnp.array([extent.start + most, extent.stop - most]).astype(int)
    usual = jnp.maximum(jnp.diff(total[inner]) / (jnp.diff(count[inner]) + 1e-30), 1)[0]
    cut = jnp.maximum(count[-1] - count, 1e-30)
    ratio = jnp.maximum((total[-1] - total) / (cut * usual), 1)
    log_odds = jnp.where(k >= extent.stop - most, cut / 2 * (ratio - 1 - jnp.log(ratio)), 0)
    strays = jnp.max(log_odds) > _STRAY_LOG_ODDS
    return extent.stop - strays * jnp.ceil(_STRAY_MARGIN * (extent.stop - jnp.argmax(log_odds)))


def lawful(extent: Stretch, evidence: Evidence, span: Stretch) -> Stretch:
    """The extent without samples at its edges that leave the law."""
    counted = extent.holds(len(evidence.across)) & (evidence.across_info > 0)
    squares = jnp.where(counted, evidence.across**2 / (evidence.across_info + 1e-30), 0)
    return _both_edges(_lawful_stop, extent, span, squares, counted.astype(float))


def _tapered_stop(extent: Stretch, end: Array, envelope: Array, info: Array) -> Array:
    """Follow a fading envelope down to zero, though its foot is under the noise."""
    step = jnp.maximum(0.08 * extent.length, 1)
    edge, before = envelope[jnp.array([extent.stop - 1, extent.stop - 1 - step]).astype(int)]
    distance = _TAPER_REACH * edge * step / jnp.maximum(before - edge, 1e-30)
    distance = jnp.minimum(distance, _TAPER_SHARE * extent.length)
    mean_info = jnp.sum(info * extent.holds(len(info))) / extent.length
    hidden = edge**2 * mean_info * distance / 8 < _HIDDEN_LOG_ODDS
    fades = (edge < _FADED * jnp.max(envelope)) & (before >= edge) & hidden
    stop = jnp.rint(extent.stop + distance)
    return jnp.where(
        fades, jnp.where(end - stop < _NEAR_END * extent.length, end, stop), extent.stop
    )


def tapered(pulse: Pulse, evidence: Evidence, span: Stretch) -> Stretch:
    """The extent with the feet of a taper."""
    wider = _both_edges(_tapered_stop, pulse.extent, span, pulse.envelope, evidence.along_info)
    is_flat = pulse.envelope_form.stiffness == PLAIN
    return jax.tree.map(lambda old, new: jnp.where(is_flat, old, new), pulse.extent, wider)


def surely_within(pulse: Pulse, evidence: Evidence, span: Stretch) -> Array:
    """False for the samples next to a cut. It was put where they happen to agree with the fit, so
    they must not narrow its intervals."""
    log_odds = pulse.envelope**2 * evidence.along_info / 2
    doubtful = jnp.minimum(_DOUBTFUL_LOG_ODDS, jnp.sum(log_odds) / 8)
    before = jnp.cumsum(log_odds)
    after = before[-1] - before + log_odds
    early = (before < doubtful) & (pulse.extent.start > span.start)
    return ~(early | ((after < doubtful) & (pulse.extent.stop < span.stop)))
