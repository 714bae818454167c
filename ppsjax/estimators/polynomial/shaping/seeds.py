"""Rough tracks from which a pulse is grown: ridges, and the phase that locks on to them."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....engines import chirplets, smoothing
from ....engines.peak import in_band
from ....engines.smoothing import Stretch
from ....engines.straightening import straightened
from ....models.numerics import TAU, abs2, phasor, turned_back, turns, unwrapped, wrap
from ....runtime.staging import padded_length
from .curves import Laws, choose_law
from .pulse import Form, Pulse
from .scene import Background, Scene

SHORT, MEDIUM, LONG = range(3)  # Windows of about √N, 2√N and 4√N samples.
# What a cell's power is compared with: one level for all; a spectrum without its lines, which finds
# tones in coloured noise; or each frequency's own level, which finds what moves in any colour.
FLAT, SLOPING, STEADY = range(3)

_RATES = 6  # Steps on either side. The short window then reaches a sweep of 12 sample rates.
_LEAST_SCORE = 5.0  # Noise gives about this, so a lower ridge is not worth a fit.
_AVOIDED_BINS = 5  # On either side of a track that has been tried: a Hann window's main lobe.
_GUIDE_DEGREE = 6
_GUIDE_BINS = 1.5  # A ridge within this of a polynomial is taken to follow it,
_GUIDE_SHARE = 0.88  # if that holds for this share of its length.


class Seed(NamedTuple):
    """A rough chirp."""

    phase: Float[Array, " samples"]
    extent: Stretch
    smoothing: Array  # The samples over which its phase can be trusted to stay in step.
    worthwhile: Array


def window_for(size: int, scale: int) -> int:
    """A power of two, or three quarters of one."""
    base = 2 ** round(2 * math.log2(math.sqrt(padded_length(size))))
    root = math.isqrt(base)
    return max(8, (root if root**2 == base else 3 * math.isqrt(base // 2) // 2) // 2 * 2) << scale


class _Track(NamedTuple):
    frequency: Array  # At every sample.
    extent: Stretch
    window: Array
    score: Array


def _ridge(scale: int, scene: Scene, left: Array, floor: Array, avoided: Array) -> _Track:
    grid = chirplets.Grid(window_for(scene.size, scale), _RATES, scene.real)
    power, counted = chirplets.transform(left, scene.present, grid)
    own = chirplets.noise_level(power[:, grid.reach], counted[:, None])
    sloping = chirplets.without_lines(own, max(7, grid.window // 4), scene.real)
    looked_at = in_band(grid.frequencies()[grid.reach], scene.band)
    flat = chirplets.noise_level(own, looked_at) * 0.9
    level = jnp.stack([flat + 0 * own, sloping, jnp.maximum(sloping, own / 1.5)])[floor]
    scores = chirplets.scores_of(power / chirplets.at_cells(level, grid))

    # Neither a gap nor a track that has been tried counts for a path, or much against it.
    centres = jnp.arange(len(power)) * grid.hop
    tried = avoided[:, jnp.minimum(centres, scene.size - 1), None].astype(jnp.float32)
    apart = jnp.abs(wrap(tried - grid.frequencies()[grid.reach])) * (2 * grid.window)
    near = chirplets.at_cells(jnp.any(apart < _AVOIDED_BINS, axis=0), grid)
    scores = jnp.where(near, jnp.minimum(scores, -0.3), scores)
    scores = jnp.where(counted[:, None, None], scores, -0.05)
    allowed = in_band(grid.frequencies(), scene.band) & (
        (grid.frequencies() > 0) | (not scene.real)
    )
    scores = jnp.where(allowed, scores, -10.0)
    path = chirplets.best_ridge(scores, grid)
    if scale == MEDIUM:  # It is tried first, and the others only where it fails.
        path = straightened(path, scores, grid)

    first = jnp.argmax(path.on)
    last = first + jnp.sum(path.on) - 1
    place = jnp.arange(scene.size) / grid.hop
    frame = jnp.clip(jnp.floor(place).astype(int), first, jnp.maximum(last - 1, first))
    here, ahead = path.frequency[frame], path.frequency[jnp.minimum(frame + 1, last)]
    frequency = here + (ahead - here) * jnp.clip(place - frame, -1, 2)
    extent = Stretch((first - 0.5) * grid.hop, (last + 0.5) * grid.hop)
    return _Track(frequency, extent, jnp.asarray(grid.window, float), path.score)


def from_ridge(
    scene: Scene, left: Array, scale: Array, floor: Array, avoided: Array, scales: list[int]
) -> Seed:
    """The best ridge in `left` that keeps off the `avoided` frequency tracks, (tracks, samples).
    `scale` is one of the consecutive `scales`."""
    searches = [functools.partial(_ridge, each) for each in scales]
    track = jax.lax.switch(scale - scales[0], searches, scene, left, floor, avoided)
    span = scene.span()
    extent = Stretch(*jnp.clip(jnp.floor(jnp.stack(track.extent)), span.start, span.stop))
    inside = extent.holds(scene.size)

    # A crossing or a fade bends the ridge. A polynomial that follows the rest is a better guide.
    design = smoothing.legendre(extent, jnp.arange(scene.size, dtype=float), _GUIDE_DEGREE + 1)
    kept = jnp.arange(_GUIDE_DEGREE + 1) <= extent.length / track.window
    design *= kept[:, None]

    def reweigh(trust: Array, _: None) -> tuple[Array, Array]:
        normal = (design * trust) @ design.T + 1e-6 * jnp.eye(len(design))
        fitted = jax.scipy.linalg.solve(normal, design @ (trust * track.frequency), assume_a="pos")
        bins_off = (track.frequency - fitted @ design) * 2 * track.window
        return inside / (1 + bins_off**2) ** 2, bins_off

    bins_off = jax.lax.scan(reweigh, inside.astype(float), length=4)[1][-1]
    follows = jnp.sum(inside & (jnp.abs(bins_off) < _GUIDE_BINS)) > _GUIDE_SHARE * extent.length
    follows &= extent.length > 4 * track.window
    frequency = track.frequency - follows * bins_off / (2 * track.window)
    frequency -= jnp.rint(jnp.sum(frequency * inside) / extent.length)
    phase = jnp.cumsum(frequency) - frequency / 2
    return Seed(
        phase, extent, track.window * jnp.where(follows, 0.9, 0.45), track.score > _LEAST_SCORE
    )


def baseband(scene: Scene, left: Array, phase: Array, extent: Stretch, width: Array) -> Array:
    """The complex amplitude along a phase, smoothed over about `width` samples."""
    weights = scene.weights * extent.holds(scene.size)
    rows = jnp.stack([weights * turned_back(left, phasor(phase)), weights.astype(complex)])
    sums, mass = jax.vmap(smoothing.moving_mean, (0, None))(rows, width)
    return sums / jnp.maximum(mass.real, jnp.max(mass.real) / 4 + 1e-30) * (2 if scene.real else 1)


def lock_on(
    scene: Scene, background: Background, left: Array, seed: Seed, laws: Laws, price: Array
) -> Pulse:
    """Unwrap the phase that the seed leaves, at a low rate, and fit a law to the sum. Twice, since
    the first law is the better guide."""
    inside = seed.extent.holds(scene.size)
    precision = background.precision * inside / (2 if scene.real else 1)

    def one_pass(_: int, pulse: Pulse) -> Pulse:
        slow = baseband(scene, left - background.offset, pulse.phase, seed.extent, seed.smoothing)
        target = pulse.phase + unwrapped(turns(jnp.where(abs2(slow) > 1e-20, slow, 0)))
        info = TAU**2 * precision * abs2(slow)
        phase, form = choose_law(info, info * target, seed.extent, laws, price)
        level = jnp.sum(precision * jnp.sqrt(abs2(slow))) / (jnp.sum(precision) + 1e-30)
        return Pulse(phase, level * inside, seed.extent, form, Form.plain())

    start = Pulse.absent(scene.size)._replace(phase=seed.phase, extent=seed.extent)
    return jax.lax.fori_loop(0, 2, one_pass, start)
