"""The record as one component sees it: what the others leave, whitened and turned back by its
phase. This is a matched filter that keeps each sample apart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engines import curves
from ...engines.dechirp import dechirp
from ...models import colour
from ...models.aliasing import phase_of
from ...models.numerics import abs2, magnitude, phasor, residual, turned_back, turns, unwrapped
from .extent import Window
from .model import Background, Component, Scene
from .proposals import DECHIRP_SWEEP
from .score import known_power, least_noise


class Baseband(NamedTuple):
    """The log likelihood's derivatives at each sample."""

    along: Array  # Its slope in the envelope,
    across: Array  # its slope in the phase, for a radian at unit amplitude,
    info: Array  # and its curvature in either.
    splash: Array  # What a sharp edge of unit height loses where coloured noise is quiet.
    scatter: Array  # The variance of either slope, as the residual at this sample shows it.


def measure(
    scene: Scene, background: Background, target: Array, own: Component, lags: Array | None
) -> Baseband:
    """The envelope and the phase change slowly, so whitening the carrier alone serves for every
    derivative. `lags` is as for `colour.whiten`."""
    wave = phasor(own.phase)
    left = residual(target, own.envelope(), wave.real if scene.real else wave)
    rows = jnp.stack([left.astype(complex), wave])
    (error, heard), share = colour.whiten(rows, background.reflections, scene.present, lags)

    precision = 2 * scene.half_dimension * background.trust
    if scene.gaussian:  # Uneven weights need not be right, so this follows their sum's scatter.
        scatter = jnp.sum(scene.weights**2 * abs2(error)) / jnp.sum(scene.weights)
        is_coloured = share.min() < 1
        scatter += least_noise(scene, is_coloured) / share.min()
        # A splash is no reason to trust the rest of the record less.
        scatter = jnp.where(is_coloured, jnp.minimum(scatter, background.scatter), scatter)
        precision /= jnp.maximum(scatter, known_power(scene))
    # Where the noise is loudest at the carrier, whitening would only magnify an edge's splash.
    gain = abs2(heard)
    slope = jnp.where(gain < 1, gain * turned_back(left, wave), turned_back(error, heard))
    info = precision * gain * scene.half_dimension
    splash = jnp.max(precision) * scene.half_dimension * (1 / share.min() - 1) / 2
    seen = precision**2 * gain * abs2(error) / 2
    return Baseband(precision * slope.real, precision * slope.imag, info, splash, seen)


class Cells(NamedTuple):
    """A component and the data, in the cells of its extent. A cell stands at its middle sample."""

    counts: Array
    position: Array
    envelope: Array
    phase: Array
    guide: Array  # The leader's phase.
    info: Array
    score: Array  # Complex. Its mean is `info` times the envelope.


def in_cells(own: Component, window: Window, base: Baseband, guide: Array) -> Cells:
    """`base` was measured on the component's own window, and the cells are those of a new one."""
    size = len(guide)
    edges = window.extent.cells(curves.terms_for(size))
    middle = (edges[:-1] + edges[1:]) >> 1
    height = window(jnp.arange(size, dtype=float))
    along = base.along + base.info * (own.envelope() - height * own.level)
    rows = height * jnp.stack([along, base.across, height * base.info])
    along, across, info = jnp.diff(jnp.cumsum(jnp.pad(rows, ((0, 0), (1, 0))), axis=1)[:, edges])
    envelope = own.level[middle]
    score = jax.lax.complex(along + info * envelope, across)
    position = window.extent.position(middle)
    return Cells(jnp.diff(edges), position, envelope, own.phase[middle], guide[middle], info, score)


def _turned(cells: Cells, turn: Array, envelope: Array) -> Cells:
    score = turned_back(cells.score, phasor(turn))
    return cells._replace(envelope=envelope, phase=cells.phase + turn, score=score)


def locked_by_unwrapping(cells: Cells, width: Array) -> Cells:
    """The phase turned on to that of the smoothed baseband, with its amplitude as the envelope."""
    local = curves.moving_mean(cells.score, width * len(cells.counts) / jnp.sum(cells.counts))
    return _turned(cells, unwrapped(turns(local)), magnitude(local) / jnp.mean(cells.info))


def locked_by_dechirping(cells: Cells, _: Array) -> Cells:
    """The phase turned on to the best linear FM in the baseband. Of two components that beat, it
    follows one."""
    turn = phase_of(dechirp(cells.score, DECHIRP_SWEEP), jnp.arange(len(cells.score), dtype=float))
    return _turned(cells, turn, cells.envelope)
