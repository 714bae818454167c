"""The fit of a steering vector: sensor m hears g_m·s(n + lead_m), where s is near a replica.

With the replica taken out of each channel and its delay undone, what is left of the direct path is
the same slow envelope everywhere, and an echo is a tone beside it. A wrong direction leaves a phase
that grows with the frequency and with the sensor's place, which gives a Gauss-Newton step. How
that same phase changes along the pulse shows what the echoes add to the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...engines import curves
from ...engines.curves import Stretch
from ...engines.polish import at_fixed_point
from ...models.numerics import TAU, abs2, magnitude, phasor, quantile, turns
from ...runtime.batching import take
from ...runtime.escalation import as_answer
from ..mixture.extent import Window
from ..status import Status, first_fault
from ..verdict.covariance import significant
from ..verdict.wander import ANY_LAW, wander
from .beams import Channels, Replica, between, direct_path, in_front, unit

# Half a ramp, as a share of the pulse: from none, which is best in white noise on a level pulse, to
# a bell, which lets in least of an echo.
RAMPS = np.array([0, 0.1, 0.25])
_MODES = 4  # Beyond those that are fitted. Later ones hold echoes that the taper shuts out.
_ROUNDS = 6
_LONGEST_STRIDE = 1 / 8  # Cycles RMS.
_DAMPING = 1e-3  # A flat array cannot measure a turn out of its own plane.
_REFERENCE_CELLS = 24  # On each side, for the noise floor, as in a CFAR detector.
_LOBE_LOG_ODDS = 5.3  # An `ok` fit leaves at most 0.5% to another lobe.
_OFF_PLANE = 0.1  # Of the power: an RMS stray of a twentieth of a wave.
_MOST_WANDER = 0.1  # Cycles RMS. A phase that strays more may have slipped.


class _Problem(NamedTuple):
    channels: Channels  # Placed about their middle.
    front: Array
    replica: Float[Array, " samples"]  # Its phase.
    taper: Float[Array, " samples"]
    table: Float[Array, "terms samples"]  # Polynomials over the pulse.

    @property
    def frequency(self) -> Array:
        """The replica's, with the carrier."""
        return self.channels.carrier + jnp.asarray(jnp.gradient(self.replica))


class _Estimate(NamedTuple):
    direction: Array
    series: Array  # What is added to the replica's phase.


def _modes(problem: _Problem, weights: Array) -> Array:
    """The polynomials times `weights`, made orthonormal, so that white noise fills each alike."""
    rows = weights * problem.table
    normal = rows @ rows.T
    factor = jnp.linalg.cholesky(normal + 1e-6 * normal[0, 0] * np.eye(len(rows)))
    return jnp.linalg.inv(factor) @ rows


def _phases(problem: _Problem, estimate: _Estimate) -> tuple[Array, Array]:
    """The phase at each sensor, and the sensors' leads."""
    leads = problem.channels.places @ estimate.direction
    phase = problem.replica + estimate.series @ problem.table[: len(estimate.series)]
    t = jnp.arange(len(phase)) + leads[:, None]
    return between(phase, t) + problem.channels.carrier * leads[:, None], leads


class _Measured(NamedTuple):
    """The channels against an estimate. Slopes are those of modes in their parameters."""

    aligned: Complex[Array, "sensors samples"]
    gains: Array  # Their squares sum to one.
    sensor_modes: Complex[Array, "sensors modes"]  # Of each channel, weighted by the frequency.
    sensor_slopes: Float[Array, "sensors dimensions"]  # Of the first of those.
    beam_modes: Array
    beam_slopes: Array


def _measure(problem: _Problem, estimate: _Estimate) -> _Measured:
    y = problem.channels.y
    phases, leads = _phases(problem, estimate)
    baseband = y * phasor(-phases) * (1 if jnp.iscomplexobj(y) else 2)
    delays = phasor(-leads[:, None] * jnp.fft.fftfreq(y.shape[-1]))
    aligned = jnp.fft.ifft(jnp.fft.fft(baseband) * delays)
    gains = unit(magnitude(aligned @ problem.taper))
    beam = gains @ aligned

    frequency = problem.frequency
    modes = _modes(problem, problem.taper * frequency)[: 1 + _MODES]
    response = modes[0] @ (frequency * beam)  # To a delay.
    sensor_modes = aligned @ modes.T * phasor(-turns(response))
    levers = gains[:, None] * problem.channels.about(gains**2)
    levers -= jnp.outer(levers @ estimate.direction, estimate.direction)

    modes, terms = _modes(problem, problem.taper), len(estimate.series)
    beam_slopes = TAU * modes[:terms] @ (beam.real * problem.table[:terms]).T
    sensor_slopes = TAU * magnitude(response) * levers
    return _Measured(aligned, gains, sensor_modes, sensor_slopes, modes @ beam, beam_slopes)


def _step(problem: _Problem, estimate: _Estimate, _: Array | None = None) -> _Estimate:
    """Gauss-Newton, for the direction and for the phase."""
    found = _measure(problem, estimate)
    slopes = found.sensor_slopes
    normal = slopes.T @ slopes
    normal += _DAMPING * jnp.trace(normal) * np.eye(len(normal))
    turn = jnp.linalg.solve(normal, found.sensor_modes[:, 0].imag @ slopes)
    change = jnp.linalg.solve(found.beam_slopes, found.beam_modes[: len(estimate.series)].imag)
    stride = jnp.sqrt(jnp.sum(change**2) / 2 + 1e-30)
    return _Estimate(
        in_front(unit(estimate.direction + turn), problem.front),
        estimate.series + change / jnp.maximum(stride / _LONGEST_STRIDE, 1),
    )


def _noise_floor(problem: _Problem, found: _Measured, sensors: Array) -> Array:
    """The variance in one mode, from what the beam leaves at frequencies near the pulse's."""
    left = found.aligned - found.gains[:, None] * (found.gains @ found.aligned)
    power = jnp.sum(abs2(jnp.fft.fft(left * problem.taper)), axis=0) / jnp.sum(problem.taper**2)
    cells = jnp.abs(jnp.fft.fftfreq(len(power))) * jnp.sum(problem.taper > 0)
    median = quantile(jax.lax.stop_gradient(power), cells < _REFERENCE_CELLS, 0.5)
    # The median of a sum of k exponentials is about k − 1/3. No fit is trusted beyond 100 dB.
    return median / (sensors - 4 / 3) + 1e-10 * abs2(found.beam_modes[0])


class Steered(NamedTuple):
    """A pulse's direct path, as the middle of the array hears it."""

    direction: Array  # A unit vector.
    direction_covariance: Array
    lead: Array  # Its phase is the replica's, this many samples early,
    series: Array  # plus this Chebyshev series
    series_covariance: Array
    extent: Stretch  # over this extent.
    misfit: Array
    amplitude: Array
    residual: Array  # (sensors, samples).
    status: Array


def _judged(problem: _Problem, estimate: _Estimate, margin: Array) -> tuple[Array, ...]:
    """The two covariances, the misfit and the status."""
    found = _measure(problem, estimate)
    sensors = jnp.sum(problem.channels.live)
    noise = _noise_floor(problem, found, sensors)
    terms, dimensions = len(estimate.series), len(estimate.direction)

    # The beam's phase may wander from the polynomial,
    modes = found.beam_modes[terms:].imag * jnp.sqrt(2 / noise)
    slow = wander(modes, terms - 1, ANY_LAW)
    inverse = jnp.linalg.inv(found.beam_slopes)
    series_covariance = (inverse * (1 + slow.excess)) @ inverse.T * noise / 2
    phase_variance = (terms + modes @ modes) * noise / (2 * TAU**2 * abs2(found.beam_modes[0]))

    # the direction from a constant,
    normal = found.sensor_slopes.T @ found.sensor_slopes
    ridge = 1e-6 * jnp.trace(normal) * np.eye(dimensions)
    absorbed = found.sensor_slopes @ jnp.linalg.solve(normal + ridge, found.sensor_slopes.T)
    power = jnp.sum(abs2(absorbed @ found.sensor_modes[:, 1:]), axis=0) / (dimensions - 1)
    swing = wander(jnp.sqrt(power / noise + 1e-30), 0, ANY_LAW, slow.present)

    # and the sensors' phases from a plane wave.
    across = found.sensor_modes[:, 0].imag
    stray = jnp.sum((across - found.gains * (found.gains @ across) - absorbed @ across) ** 2)
    freedom = sensors - dimensions
    ratio = 2 * stray / (noise * jnp.maximum(freedom, 1))
    strays = significant(ratio, freedom + 1) & (freedom > 0)
    levels = found.aligned @ problem.taper
    off_plane = 1 - abs2(found.gains @ levels) / jnp.sum(abs2(levels))

    lobe_log_odds = margin * abs2(found.beam_modes[0]) / jnp.maximum(noise, jnp.mean(power))
    noise *= jnp.maximum(1 + swing.excess[0], strays * ratio)
    precision = 2 * normal / noise
    # Near a flat array's own plane, the angle goes as the root of the leads' error.
    precision += jnp.outer(problem.front, problem.front) * jnp.sqrt(
        2 * abs2(found.beam_modes[0]) / noise * _stiffness(problem)
    )
    tangent = np.eye(dimensions) - jnp.outer(estimate.direction, estimate.direction)
    covariance = tangent @ jnp.linalg.inv(tangent @ precision @ tangent + 0.3 * np.eye(dimensions))
    status = first_fault(
        (strays & (off_plane > _OFF_PLANE), Status.NOT_PLANE),
        (lobe_log_odds < _LOBE_LOG_ODDS, Status.SPATIAL_ALIAS),
        (~(phase_variance < _MOST_WANDER**2), Status.WANDERS),
    )
    return covariance, series_covariance, slow.misfit, status


def _stiffness(problem: _Problem) -> Array:
    """The mean square of a wave's phase across the array, in radians, when it runs along it."""
    square = jnp.average(problem.frequency**2, weights=problem.taper**2)
    return TAU**2 * square * jnp.trace(problem.channels.scatter())


def _explained(problem: _Problem, estimate: _Estimate, extent: Stretch) -> tuple[Array, Array]:
    """The pulse's RMS amplitude at a mean sensor, and the residual of each."""
    found = _measure(problem, estimate)
    y, inside = problem.channels.y, problem.taper > 0
    modes = _modes(problem, 1.0 * inside)
    envelope = modes @ (found.gains @ found.aligned) @ modes
    phases, leads = _phases(problem, estimate)
    n = jnp.arange(y.shape[-1], dtype=float)
    t = n + leads[:, None]
    first, last = jnp.argmax(inside), len(n) - 1 - jnp.argmax(inside[::-1])
    is_on = ((t > extent.start - 1) | (extent.start < 1)) & (
        (t < extent.stop) | (extent.stop > n[-1])
    )
    level = envelope[jnp.clip(jnp.rint(t).astype(int), first, last)]
    wave = is_on * found.gains[:, None] * level * phasor(phases)
    power = jnp.sum(abs2(envelope)) / (jnp.sum(inside) * jnp.sum(problem.channels.live))
    return jnp.sqrt(power), y - (wave if jnp.iscomplexobj(y) else wave.real)


def steer(channels: Channels, phase: Array, extent: Stretch, order: int) -> Steered:
    """The direct path of a pulse whose `phase` is known up to a delay and a small polynomial of
    this `order`. It is fitted under each taper, and the most certain fit is kept."""
    n = jnp.arange(len(phase), dtype=float)

    def window(extent: Stretch, share: Array | float) -> Window:
        return Window(extent, jnp.full(2, jnp.maximum(share * extent.length, 1)))

    fixed, phase = jax.lax.stop_gradient((channels, phase))
    path = as_answer(direct_path(fixed, Replica(phase, window(extent, RAMPS[1]))))
    extent = Stretch(*jnp.clip(jnp.rint(jnp.stack(extent) - path.lead), 0, len(n)))
    channels = channels._replace(places=channels.about(1.0 * channels.live))
    leads = jax.lax.stop_gradient(channels.places) @ path.direction
    heard = Stretch(  # By every sensor.
        jnp.maximum(extent.start, jnp.ceil(leads.max())),
        jnp.minimum(extent.stop, len(n) + jnp.floor(leads.min())),
    )
    table = curves.table(extent.position(n), order + 1 + _MODES)
    replica = between(phase, n + path.lead)
    untapered = _Problem(channels, fixed.front(), replica, window(heard, 0)(n), table)

    def fitted(share: Array) -> tuple[_Estimate, Array]:
        problem = jax.lax.stop_gradient(untapered._replace(taper=window(heard, share)(n)))
        start = _Estimate(path.direction, jnp.zeros(order + 1))
        constant = turns(_measure(problem, start).beam_modes[0])
        start = start._replace(series=start.series.at[0].set(constant))
        estimate = jax.lax.fori_loop(0, _ROUNDS, lambda _, now: _step(problem, now), start)
        return estimate, jnp.trace(_judged(problem, estimate, path.margin)[0])

    estimates, variances = jax.lax.map(fitted, RAMPS)  # LAPACK on a batch can deadlock a CPU.
    best = jnp.argmin(jnp.nan_to_num(variances, nan=jnp.inf))
    estimate, share = as_answer(take((estimates, jnp.asarray(RAMPS)), best))
    problem = untapered._replace(taper=window(heard, share)(n))
    estimate = at_fixed_point(_step, problem, estimate)
    covariance, series_covariance, misfit, status = _judged(problem, estimate, path.margin)
    return Steered(
        estimate.direction,
        covariance,
        path.lead,
        estimate.series,
        series_covariance,
        extent,
        misfit,
        *_explained(untapered, estimate, extent),
        status,
    )
