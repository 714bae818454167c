"""How many templates a family needs, where they go, and on how much of the record.

A template matches the signals within an ellipsoid of the Fisher metric. The number of such cells
grows as a high power of the window's length, so the bank is matched on the longest window that it
can afford.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...engines.linalg import invert
from ...models.numerics import TAU
from .family import Family, Point, spread_points
from .survey import SHARES, Survey

_LOSS = 0.3  # Of a signal's power, at the edge of a template's cell.
_THIN = 4 * _LOSS  # A range with this metric is one cell wide.
_BINS = 16  # Of each range, in which the templates have one density.
_PROBES_SERVED = 0.98
_LEAST_TEMPLATES = 4
_SHORTEST_WINDOW = 32  # Samples.
# The work of a bank, in templates times samples. It takes the longest window that the first allows.
# It goes up to the second to keep a quarter of the energy, and refuses beyond the third.
_USUAL_WORK, _HARD_WORK, MOST_WORK = 2.0**25, 2.0**28, 2.0**30
_SLIGHT_WORK, _MOST_SURPLUS = 2.0**23, 4.0
# An FFT tries every frequency, and is paid for by each record. Its points count this much more in a
# short record, and less in a long one, where the rest of the search costs more too.
_FFT_WORK, _SHORT_RECORD = 8.0, 8192
_HEIGHT = 12.0  # A usual threshold of the detection statistic.


class Cover(NamedTuple):
    """A bank, and the windows that follow it."""

    share: Float[Array, ""]  # Of the energy, in the first window.
    reach: Float[Array, " samples"]  # See `Survey`.
    templates: Int[Array, ""]
    edges: Float[Array, "unknowns bins+1"]  # Equal numbers of templates lie between these.
    slack: Float[Array, ""]  # How far past its range a template's best frequency may lie.
    work: Float[Array, ""]
    signals: Float[Array, ""]  # How many are distinct, over the whole record.
    has_edges: Bool[Array, " unknowns"]
    wraps: Bool[Array, " unknowns"]
    half_turn: Point  # See `Survey`.
    peaks: Float[Array, " 2"]  # The log of the likelihood's peaks in noise: see `log_peaks`.

    def points(self, numbers: Array, shift: int | None) -> Float[Array, "... unknowns"]:
        """The templates with these numbers. The unknown that is a `shift` stays in the middle."""
        even = spread_points(numbers, self.templates, len(self.edges) - (shift is not None))
        even = even if shift is None else jnp.insert(even, shift, 0.5, axis=-1)
        place = jnp.minimum(even, 1) * _BINS
        return self.edges[:, 0] + jnp.sum(
            jnp.diff(self.edges) * jnp.clip(place[..., None] - np.arange(_BINS), 0, 1), axis=-1
        )

    def log_peaks(self, height: Array) -> Array:
        """In noise alone, the peaks above a `height` number exp(log_peaks − height), by Rice's
        formula. Higher peaks are narrower, so more of them fit into the ranges."""
        return self.peaks[0] + self.peaks[1] * jnp.log(jnp.maximum(height, 1) / _HEIGHT)


def _log_volumes(metrics: Array, floor: float) -> Array:
    """log √det(metric + floor·I), by elimination, over leading axes."""
    rest, total = metrics + floor * np.eye(metrics.shape[-1]), jnp.zeros(metrics.shape[:-2])
    while rest.shape[-1]:
        pivot = jnp.maximum(rest[..., :1, :1], floor)
        total += jnp.log(pivot[..., 0, 0]) / 2
        rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * rest[..., :1, 1:] / pivot
    return total


def _placed(probes: Array, cells: Array) -> tuple[Array, Array]:
    """Edges that put templates where the cells are small, and how many then serve most probes."""
    in_bin = jnp.floor(probes * _BINS).T[:, None, :] == np.arange(_BINS)[:, None]
    density = in_bin @ cells / jnp.maximum(in_bin.sum(axis=-1), 1)
    density /= density.mean(axis=-1, keepdims=True)
    density = (density + 0.1) / 1.1  # No part of a range is left empty.
    passed = jnp.pad(jnp.cumsum(density, axis=-1), [(0, 0), (1, 0)]) / _BINS
    even = np.linspace(0, 1, _BINS + 1)
    edges = jax.vmap(lambda passed: jnp.interp(even, passed, even))(passed)
    at_probes = jnp.prod(jnp.sum(density[..., None] * in_bin, axis=1), axis=0)
    return edges, jnp.quantile(cells / at_probes, _PROBES_SERVED)


def cover(family: Family, survey: Survey, shift: int | None, is_even: bool) -> Cover:
    """`shift` is the unknown that an FFT finds, if any."""
    whole = survey.metrics[..., :-1, :-1]
    others = np.array([k for k in range(family.unknowns) if k != shift], int)
    metrics, slack = whole[..., others[:, None], others], jnp.zeros(len(SHARES))
    if shift is not None:
        follows = whole[..., shift, others] / whole[..., shift, shift, None]
        metrics -= follows[..., None] * whole[..., None, shift, others]
    if shift is not None and len(others):
        spread = invert((metrics + _THIN * np.eye(len(others))).T).T
        squares = jnp.einsum("...i,...ij,...j", follows, spread, follows)
        slack = jnp.sqrt(2 * _LOSS * jnp.nanmax(squares, axis=0))

    dimensions = len(others)
    cell = (math.pi * _LOSS) ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    overlap = 1 + 0.4 * dimensions  # Ellipsoids do not tile.
    cells = jnp.exp(_log_volumes(metrics, _THIN)) / cell
    edges, needed = jax.vmap(_placed, (None, 1))(survey.probes, cells)
    templates = jnp.maximum(jnp.ceil(overlap * needed), _LEAST_TEMPLATES) ** min(dimensions, 1)

    samples = jnp.sum(survey.reach <= SHARES[:, None], axis=1)
    work = templates * samples
    if shift is not None:
        edges = edges.at[:, shift].set(np.linspace(0, 1, _BINS + 1))
        bins = jnp.sqrt(12 * whole[0, :, shift, shift]) / TAU * (1 + 2 * slack)
        points = 3 * samples if is_even else samples + 11 * bins
        work = templates * points * _FFT_WORK * min(1, _SHORT_RECORD / len(survey.reach))

    # A window must hold its share of nearly every signal, which a pulse at any time does not allow.
    is_fair = jnp.quantile(survey.held, 1 - _PROBES_SERVED, axis=0) >= 0.4 * SHARES
    work = jnp.where((is_fair & (samples >= _SHORTEST_WINDOW)) | (SHARES == 1), work, jnp.inf)
    allowed = np.where(SHARES > 0.26, _USUAL_WORK, _HARD_WORK)
    window = jnp.where(jnp.any(work <= allowed), jnp.argmax(work <= allowed), jnp.argmin(work))

    if dimensions > 1:  # Even points leave gaps in a skewed metric. A cheap bank can fill them.
        templates = jnp.ceil(templates * jnp.clip(_SLIGHT_WORK / work, 1, _MOST_SURPLUS))

    def log_peaks(height: float) -> Array:
        volumes = _log_volumes(whole[:, 0] * height / math.pi, 1.0)
        return jax.nn.logsumexp(volumes) - math.log(len(volumes))

    return Cover(
        share=jnp.asarray(SHARES)[window],
        reach=survey.reach,
        templates=jnp.where(work[window] > MOST_WORK, 1, templates[window]).astype(jnp.int32),
        edges=edges[window],
        slack=slack[window],
        work=work[window],
        signals=jnp.exp(log_peaks(1.0)),
        has_edges=~survey.is_periodic,
        wraps=survey.is_periodic,
        half_turn=survey.half_turn,
        peaks=jnp.stack([log_peaks(_HEIGHT), log_peaks(math.e * _HEIGHT) - log_peaks(_HEIGHT)]),
    )
