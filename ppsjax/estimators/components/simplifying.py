"""Where chirps cross or run side by side, a ridge may change from one to the other, and the fit
then bends and cuts its pulses to suit. So the pulses that are not plain are all put back, and whole
polynomial chirps are searched for in their place. Those stand if they fit the record as well."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...engines.linalg import block_sums
from ...engines.peak import band_passed
from ...models.aliasing import phase_of
from ...models.numerics import abs2, carrier, inner
from ...runtime.batching import choose, take
from ..polynomial.refine import climb
from ..polynomial.search import beam
from ..polynomial.shaping.extraction import Found
from ..polynomial.shaping.pulse import PLAIN, Form, Pulse
from ..polynomial.shaping.scene import Scene, whitened

_DEGREE = 3
_SHORTEST = 16 * _DEGREE  # Samples that the beam needs.
_SWEEPS = 2  # Of the joint fit, after each new chirp.
_TOLERANCE = 1e-3  # Cycles.
_LEAST_SHARE = 0.15  # Of what is still to be explained. A chirp that gives less ends the search.
_PARTS = 5  # Of the record. In each, a whole chirp must show
_LEAST_HEARD = 0.5  # this share of its amplitude.
# The log odds that noise alone lets a fit gain for each freedom that it has taken.
_FOR_A_TERM = 4.5
_FOR_A_CUT = 6.0
_FOR_A_PULSE = 20.0
_FOR_A_SPLINE = 1.5  # Times what it was charged.


class _Chirps(NamedTuple):
    """The whole chirps so far."""

    coeffs: Float[Array, "slots terms"]
    amplitudes: Float[Array, " slots"]
    found: Array
    shortfall: Array  # Of their log likelihood, from that of the pulses that they would replace.
    gain: Array  # What the newest took off that.


def _freedom(pulses: Pulse, scene: Scene) -> Array:
    """For each pulse, the log odds that it may owe to not being plain."""
    span = scene.span()
    cuts = (pulses.extent.start > span.start).astype(float) + (pulses.extent.stop < span.stop)
    terms = jnp.maximum(pulses.phase_form.degree - _DEGREE, 0)
    forms = (pulses.phase_form, pulses.envelope_form)
    splines = sum((form.stiffness != PLAIN) * (form.price + _FOR_A_TERM) for form in forms)
    return _FOR_A_CUT * cuts + _FOR_A_TERM * terms + _FOR_A_SPLINE * splines


def _as_pulses(chirps: _Chirps, scene: Scene) -> Pulse:
    span = scene.span()
    n = jnp.arange(scene.size, dtype=float)

    def one(coeffs: Array, amplitude: Array) -> Pulse:
        phase = phase_of(coeffs, n)
        middle = ((span.start + span.stop) / 2).astype(int)
        phase -= n * jnp.rint(phase[middle] - phase[middle - 1])
        envelope = amplitude * span.holds(scene.size)
        return Pulse(phase, envelope, span, Form.plain(_DEGREE), Form.plain())

    return jax.vmap(one)(chirps.coeffs, chirps.amplitudes)


def _are_heard_throughout(pulses: Pulse, scene: Scene, left: Array) -> Array:
    """While a fit of short calls is still poor, whole chirps may do as well by mere loudness."""
    waves = pulses.waveform(scene.real)
    rows = scene.weights * jnp.stack([inner(waves, left), abs2(waves)])
    surplus, energy = block_sums(rows, _PARTS, scene.span().stop.astype(int))
    return jnp.all(energy + surplus >= _LEAST_HEARD * energy, axis=-1)


def simplified(scene: Scene, found: Found) -> Found:
    """With whole chirps in place of the bent and cut pulses, if they do as well."""
    if not _SHORTEST <= scene.size <= beam.LONGEST:
        return found
    background = found.background
    freedom = _freedom(found.pulses, scene) * found.present()
    is_bent = freedom > 0
    bent = jnp.sum(is_bent, dtype=jnp.int32)
    # Two chirps that beat may have passed for one under an envelope, so one more is tried.
    most = bent + ((bent > 0) & (found.count < len(freedom))).astype(jnp.int32)
    target = found.left - background.offset + is_bent @ found.pulses.waveform(scene.real)
    band = jnp.maximum(scene.band, 0) if scene.real else scene.band
    n = jnp.arange(scene.size, dtype=float)

    def cost(left: Array) -> Array:
        error, _ = whitened(left[None], scene, background.reflections)
        return jnp.sum(background.precision * abs2(error[0])) / 2

    def left_by(chirps: _Chirps) -> Array:
        return target - chirps.amplitudes @ carrier(phase_of(chirps.coeffs, n), scene.real)

    def polish_one(number: Array, chirps: _Chirps) -> _Chirps:
        slot = (number - 1) % chirps.found  # The newest first.
        others = chirps._replace(amplitudes=chirps.amplitudes.at[slot].set(0))
        coeffs, amplitude = climb(
            chirps.coeffs[slot], left_by(others), scene.weights, tolerance=_TOLERANCE
        )
        return chirps._replace(
            coeffs=chirps.coeffs.at[slot].set(coeffs),
            amplitudes=chirps.amplitudes.at[slot].set(amplitude),
        )

    def add_one(chirps: _Chirps) -> _Chirps:
        z = band_passed(scene.weights * left_by(chirps), band)
        rough = beam.beam_search(z, _DEGREE, jnp.int32(0), scene.real)
        more = chirps._replace(
            coeffs=chirps.coeffs.at[chirps.found].set(rough), found=chirps.found + 1
        )
        more = jax.lax.fori_loop(0, _SWEEPS * more.found, polish_one, more)
        shortfall = cost(left_by(more)) - standing
        return more._replace(shortfall=shortfall, gain=chirps.shortfall - shortfall)

    def do_as_well(chirps: _Chirps) -> Array:
        allowance = jnp.sum(freedom) + _FOR_A_PULSE * (bent - chirps.found)
        return (chirps.found > 0) & (chirps.shortfall < allowance)

    def unfinished(chirps: _Chirps) -> Array:
        is_gaining = chirps.gain > _LEAST_SHARE * (chirps.gain + chirps.shortfall)
        return (chirps.found < most) & (is_gaining | (chirps.found == 0)) & ~do_as_well(chirps)

    standing, bare = jax.lax.map(cost, jnp.stack([found.left - background.offset, target]))
    slots = len(freedom)
    none = _Chirps(
        jnp.zeros((slots, _DEGREE + 1)),
        jnp.zeros(slots),
        jnp.int32(0),
        bare - standing,
        jnp.zeros(()),
    )
    chirps = jax.lax.while_loop(unfinished, add_one, none)

    # The plain pulses go first, and the new ones after them.
    plain = found.count - bent
    kept = take(found.pulses, jnp.argsort(is_bent | ~found.present(), stable=True))
    new = take(_as_pulses(chirps, scene), jnp.maximum(jnp.arange(slots) - plain, 0))
    count = plain + chirps.found - (chirps.gain < _FOR_A_PULSE)  # The last may be only noise.
    new = new._replace(envelope=new.envelope * (jnp.arange(slots) < count)[:, None])
    pulses = choose(jnp.arange(slots) < plain, kept, new)
    left = scene.y - pulses.waveform(scene.real).sum(0)
    is_new = (jnp.arange(slots) >= plain) & (jnp.arange(slots) < count)
    is_whole = _are_heard_throughout(pulses, scene, left - background.offset)
    stands = do_as_well(chirps) & jnp.all(is_whole | ~is_new)
    return choose(stands, Found(pulses, count, left, background), found)
