"""Cheap guesses at a further component. They decide nothing."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...engines import chirplets, curves, dechirp
from ...engines.curves import SMOOTH, Stretch
from ...engines.peak import in_band
from ...engines.spectrogram import rough_floor
from ...models import colour
from ...models.aliasing import phase_of
from ...models.numerics import abs2, phasor, turned_back, wrap
from ...runtime.batching import take
from .extent import SHORTEST
from .harmonics import RATIOS
from .model import Component, Mixture, Scene

# The sources. The first three are the windows of ridges.
SHORT, MEDIUM, LONG, HARMONIC, LINEAR, CLICK, GIVEN = range(7)
STIFF = 6  # The degree of a law that is too stiff to follow a jump from one component to another.
RIGID = 0  # The least degree allowed and a level envelope, which the first refit keeps.

_RATES = 6  # Steps on either side. The short window then reaches a sweep of 12 sample rates.
_STIFF_TURN_COST = 2.0
# About the best that noise gives: a ridge's score, and a harmonic's and a linear FM's log ratio.
_LEAST_RIDGE, _LEAST_HARMONIC, _LEAST_LINEAR = 4.0, 8.0, 14.0
_LONGEST_DECHIRP = 2048  # Its cost grows as the square of the length.
DECHIRP_SWEEP = 0.3  # Cycles per sample. Faster chirps are left to the ridges.


class Proposal(NamedTuple):
    """A way to guess."""

    source: int
    degree: int  # That the phase is held to at first.
    is_spare: bool = False  # It is tried only if the others fail.

    @property
    def flattens(self) -> bool:
        """Whether it looks in a flattened spectrum, for what is faint beside the rest."""
        return self.is_spare or self.source == HARMONIC


Proposals = tuple[Proposal, ...]

FLEXIBLE = (Proposal(MEDIUM, SMOOTH), Proposal(SHORT, SMOOTH))
_RIDGES = (
    Proposal(LONG, STIFF),
    Proposal(MEDIUM, STIFF),
    *FLEXIBLE,
    Proposal(LONG, STIFF, is_spare=True),
    Proposal(MEDIUM, SMOOTH, is_spare=True),
)
BLIND = (
    Proposal(HARMONIC, SMOOTH),
    Proposal(CLICK, 1),
    *_RIDGES,
    Proposal(LINEAR, 2, is_spare=True),
)
AFTER_SEARCHES = (Proposal(GIVEN, RIGID), Proposal(GIVEN, SMOOTH), *_RIDGES)
NEAR_A_GUESS = (Proposal(GIVEN, SMOOTH),)


class Seed(NamedTuple):
    """A rough component."""

    phase: Float[Array, " samples"]
    extent: Stretch
    width: Array  # The samples over which its phase stays in step. Zero if it is not worth a fit.


def window_for(size: int, scale: int) -> int:
    """A power of two near √N, 2√N or 4√N."""
    return max(8, 2 ** round(math.log2(size) / 2 - 0.25)) << scale


def _flattened(residual: Array) -> Array:
    """Divided by its own spectrum, smoothed in decibels, in which lines count for little."""
    spectrum = jnp.fft.fft(residual.astype(complex))
    size = len(spectrum)
    log_power = jnp.log(abs2(spectrum) + 1e-12 * jnp.mean(abs2(spectrum)) + 1e-300)
    level = curves.moving_mean(jnp.tile(log_power, 3), size // 40 + 8)[size : 2 * size]
    flat = jnp.fft.ifft(spectrum * jnp.exp(-level / 2))
    return flat if jnp.iscomplexobj(residual) else flat.real


def _ridge(scale: int, turn_cost: Array, scene: Scene, residual: Array, _: Component) -> Seed:
    grid = chirplets.Grid(window_for(scene.size, scale), _RATES, scene.real)
    power, counted = chirplets.transform(residual, scene.present, grid)
    floor = rough_floor(power[:, grid.reach], counted[:, None])
    # A path crosses a gap almost freely, and never leaves the band.
    scores = jnp.where(counted[:, None, None], chirplets.scores_of(power / floor), -0.05)
    allowed = in_band(grid.frequencies(), scene.band) & (
        (grid.frequencies() > 0) | (not scene.real)
    )
    path = chirplets.best_ridge(jnp.where(allowed, scores, -10.0), grid, turn_cost)

    first = jnp.argmax(path.on)
    last = first + jnp.sum(path.on) - 1
    place = jnp.arange(scene.size) / grid.hop
    frame = jnp.clip(jnp.floor(place).astype(int), first, jnp.maximum(last - 1, first))
    here, ahead = path.frequency[frame], path.frequency[jnp.minimum(frame + 1, last)]
    frequency = here + (ahead - here) * jnp.clip(place - frame, -1, 2)
    frequency -= jnp.rint(path.frequency[(first + last) // 2])
    extent = Stretch((first - 0.5) * grid.hop, (last + 0.5) * grid.hop)
    width = jnp.where(path.score > _LEAST_RIDGE, grid.window / 2, 0.0)
    return Seed(jnp.cumsum(frequency) - frequency / 2, extent, width)


def _harmonic(scene: Scene, residual: Array, found: Component) -> Seed:
    """The multiple of the strongest component's phase that the residual follows best."""
    leader = take(found, jnp.argmax(found.energy))
    frequency = leader.frequency() * RATIOS[:, None]
    heard = in_band(wrap(frequency), scene.band) & ((frequency < 0.5) | (not scene.real))
    shape = heard * leader.envelope()
    sums = jnp.sum(turned_back(residual * shape, phasor(RATIOS[:, None] * leader.phase)), axis=-1)
    powers = abs2(sums) / (jnp.sum(shape**2, axis=-1) + 1e-30)
    is_worthwhile = jnp.max(powers) > _LEAST_HARMONIC * jnp.sum(abs2(residual)) / jnp.sum(
        scene.present
    )
    ratio = jnp.asarray(RATIOS)[jnp.argmax(powers)]
    return Seed(ratio * leader.phase, leader.extent, is_worthwhile * leader.extent.length / 4)


def _linear(scene: Scene, residual: Array, _: Component) -> Seed:
    """The coherent search, which finds a linear FM some decibels below any ridge."""
    if scene.size > _LONGEST_DECHIRP:
        return Seed(jnp.zeros(scene.size), scene.span, jnp.zeros(()))
    coeffs = dechirp.dechirp(residual.astype(complex), DECHIRP_SWEEP)
    middle = coeffs[1] + coeffs[2] * (scene.span.start + scene.span.stop)
    phase = phase_of(coeffs.at[1].add(-jnp.rint(middle)), jnp.arange(scene.size, dtype=float))
    phase *= jnp.where(scene.real & (wrap(middle) < 0), -1, 1)
    power = abs2(jnp.sum(turned_back(residual, phasor(phase))))
    return Seed(
        phase, scene.span, (power > _LEAST_LINEAR * jnp.sum(abs2(residual))) * scene.span.length
    )


def _click(scene: Scene, residual: Array, _: Component) -> Seed:
    """The shortest pulse, about the loudest sample."""
    power = abs2(residual)
    start = jnp.clip(jnp.argmax(power) - int(SHORTEST) // 2, 0, scene.size - int(SHORTEST))
    piece = jax.lax.dynamic_slice(residual, (start,), (int(SHORTEST),))
    frequencies = np.linspace(0 if scene.real else -0.5, 0.5, 33)
    waves = np.exp(-2j * np.pi * frequencies[:, None] * np.arange(SHORTEST))
    phase = jnp.asarray(frequencies)[jnp.argmax(abs2(piece @ waves.T))] * jnp.arange(scene.size)
    log_ratio = scene.half_dimension * jnp.max(power) / jnp.mean(power, where=scene.present)
    return Seed(
        phase, Stretch(start + 0.0, start + SHORTEST), (log_ratio > _LEAST_LINEAR) * SHORTEST
    )


def propose(
    scene: Scene,
    mixture: Mixture,
    proposals: Proposals,
    number: Array,
    given: Seed | None,
) -> tuple[Seed, Array]:
    """The seed of one of the `proposals`, and its degree. The `given` seed is for the first
    component alone."""
    used = sorted({proposal.source for proposal in proposals})
    rows = [(used.index(one.source), one.degree, one.flattens) for one in proposals]
    branch, degree, flattens = jnp.array(rows)[number]

    noise = mixture.background
    residual = (mixture.residual(scene) - noise.offset) * noise.trust
    lags = scene.sure_lags(noise.lags)
    residual, share = colour.whiten(residual, noise.reflections, scene.present, lags)
    residual *= share
    residual = jax.lax.cond(flattens > 0, _flattened, lambda x: x, residual) * scene.present
    residual /= jnp.sqrt(jnp.max(abs2(residual))) + 1e-30
    turn_cost = jnp.where(degree < SMOOTH, _STIFF_TURN_COST, chirplets.TURN_COST).astype(
        jnp.float32
    )

    def as_given(scene: Scene, residual: Array, found: Component) -> Seed:
        assert given is not None
        return given._replace(width=given.width * ~jnp.any(found.present))

    ridges = (functools.partial(_ridge, scale, turn_cost) for scale in (SHORT, MEDIUM, LONG))
    sources: tuple[Callable[..., Seed], ...] = (*ridges, _harmonic, _linear, _click, as_given)
    return jax.lax.switch(
        branch, [sources[k] for k in used], scene, residual, mixture.components
    ), degree
