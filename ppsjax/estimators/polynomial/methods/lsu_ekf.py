"""LSU-EKF: unwrap the first samples, then follow the rest with an extended Kalman filter.

Equation numbers are those of Deng, Xu, Zhang, Pan and Hong. The state (4) is kept as the phase's
derivatives over k!, so the last step (19) to (21) is only a shift back to sample 0.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....engines import kalman
from ....engines.lattice import VARIANTS, centre, lattice, lattices
from ....engines.linalg import finite_inverse
from ....engines.peak import analytic
from ....models import basis
from ....models.aliasing import phase_of
from ....models.checks import Parameter, parameter, require_integer, require_range
from ....models.noise import AbstractNoise, GaussianNoise
from ....models.numerics import abs2, carrier, channels, residual, wrap
from ....runtime.batching import choose, each, take
from ....runtime.escalation import escalate
from ...records import Records
from ...verdict.covariance import unit_information
from ..refine import climb, demodulate, waveform
from ..search.unwrapping import unwrap, unwrap_weighted
from ..streaming.filter import AbstractFilter, Start
from ..streaming.running import Cycle, Sample, Setting
from ..streaming.state import InitialState

_SURVIVORS = 8  # On 64 samples, more do not lower the threshold: twins set it.
_SURVIVORS_WITH_GAPS = 32
_POLISH_TOLERANCE = 1e-4  # Cycles; far under what 64 samples can tell.


class _Unwrapped(NamedTuple):
    coeffs: Array
    power: Array  # What the best of them explains.


class LSUEKF(AbstractFilter):
    r"""Least squares unwrapping (LSU) of the first samples, then an extended Kalman filter (EKF).

    The state $X$ holds the phase $\theta$ and its derivatives, and the measurement is
    $h(X) = A\,e^{2\pi j\theta}$. It streams: see `init` and `update`.

    It departs from the paper in these ways. The window is unwrapped by a K-best search at any
    length, and its answer is polished. The first covariance is then the Cramér-Rao bound, not
    (27). The amplitude and the noise come from the window. And (17) predicts $h(X')$, not $HX'$.

    Args:
        hypotheses: How many of the search's survivors to filter; the likeliest is kept. That moves
            the threshold from the window's twin floor towards the whole record's.
        window: How many samples are unwrapped: the paper's $N_1$.
        process_noise: Spectral densities of white noise that drives derivatives 1 … order of the
            phase, (order,), in cycles and samples. One number drives the last derivative.
        initial: An `InitialState`, to start from in place of the search.
        trace: Keep the estimates after each sample in `fit.trace`.

    Examples:
        >>> y = np.exp(2j * np.pi * 0.1 * np.arange(100))
        >>> print(round(float(pps.estimate(y, 1, pps.LSUEKF(trace=True)).coeffs[1]), 6))
        0.1

    Reference:
        Deng, Xu, Zhang, Pan and Hong, "Parameter estimation of polynomial phase signal based on
        low-complexity LSU-EKF algorithm in entire identifiable region".
    """

    hypotheses: int = eqx.field(default=1, static=True)
    window: int = eqx.field(default=64, static=True)
    process_noise: Parameter | None = eqx.field(default=None, converter=parameter)
    initial: InitialState | None = None
    trace: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        require_integer("hypotheses", self.hypotheses, 1, 64)
        require_integer("window", self.window, 2, 256)
        require_range("process_noise", self.process_noise, 0)

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        super().check(order, length, noise)
        if self.process_noise is not None and np.shape(self.process_noise) not in ((), (order,)):
            raise ValueError(
                f"process_noise must be one number or {order}, one for each derivative"
            )

    # Section 4: the start.

    def _start_from_data(self, head: Records, order: int) -> Start:
        fixed = jax.lax.stop_gradient(head)
        survivors = self._unwrap(analytic(fixed.samples), fixed.weights, order)
        most = 2**13 // (head.length * self.hypotheses)
        return each(_initial_conditions, survivors, head, most=most)

    def _unwrap(self, z: Array, weights: Array, order: int) -> Array:
        """(26) on the first samples, by the K-best search: its best few answers."""
        window = z.shape[-1]
        keep = self.hypotheses
        to_start = -centre(order, window)
        coeffs, _ = unwrap(z, lattice(order, window), max(_SURVIVORS, 2 * keep), keep)

        # The paper has no gaps. A record with some gets the weighted search, on every basis.
        def around_gaps(variant: Array, data: tuple, best: _Unwrapped) -> tuple[_Unwrapped, Array]:
            z, weights = data
            tables = take(lattices(order, window), variant)
            coeffs = unwrap_weighted(z, weights, tables, max(_SURVIVORS_WITH_GAPS, keep), keep)
            turned = demodulate(z, basis.shift(coeffs[:, 0], to_start))
            power = abs2(jnp.sum(weights * turned, axis=-1))
            return choose(power > best.power, _Unwrapped(coeffs, power), best), power < 0

        has_gaps = jnp.any(weights < 0.5, axis=-1)
        best = _Unwrapped(coeffs, jnp.zeros(len(z)))
        best, _ = escalate(around_gaps, VARIANTS, (z, weights), best, has_gaps, most=16, growth=128)
        return basis.shift(best.coeffs, to_start)

    def _start_as_given(self, initial: InitialState, scale: Array) -> tuple[Array, Array]:
        return jnp.asarray(initial.signal.coeffs, float), jnp.diag(initial.coeffs_std**2)

    # Section 2.1: the dynamics.

    def _process_covariance(self, order: int, scale: Array) -> Array | None:
        """(10), in closed form."""
        if self.process_noise is None:
            return None
        densities = self.process_noise
        if not np.ndim(densities):
            densities = densities * (np.arange(order) == order - 1)
        table = np.zeros((order + 1, order + 1, order))
        for driven in range(1, order + 1):
            # A kick to this derivative has, after a time τ, moved term i by reach[i]·τ^power[i].
            reach = np.array([math.comb(driven, i) for i in range(driven + 1)])
            reach = reach / math.factorial(driven)
            power = driven - np.arange(driven + 1)
            integral = np.outer(reach, reach) / (power[:, None] + power + 1)
            table[: driven + 1, : driven + 1, driven - 1] = integral
        return jnp.asarray(table) @ densities

    # Section 3: the filter.

    def _cycle(self, prior: kalman.Belief, sample: Sample, setting: Setting) -> Cycle:
        real = len(sample.channels) == 1

        def measurement(phase: Array) -> kalman.Vector:  # (13)
            return tuple(setting.amplitude * part for part in channels(carrier(phase, real)))

        # (17) prints H·X′ for the expected measurement; it must be h(X′).
        expected, jacobian = kalman.linearise(measurement, prior.mean[0])
        error = tuple(y - h for y, h in zip(sample.channels, expected))
        variance = setting.noise.power / len(error)  # (14)
        posterior, log_evidence = kalman.correct_first(  # (18)
            prior, error, jacobian, variance, sample.present
        )

        transition = basis.shift_matrix(len(prior.mean) - 1, 1)  # (9)
        predicted = kalman.predict(posterior, transition, setting.process)  # (17)
        predicted = predicted._replace(mean=tuple(map(wrap, predicted.mean)))

        along = kalman.dot(expected, sample.channels) * ((2 if real else 1) / setting.amplitude**2)
        return Cycle(
            updated=posterior.mean,
            predicted=predicted,
            log_evidence=log_evidence,
            amplitude=setting.amplitude,
            impulse=jnp.zeros_like(along),
            along=along,
            present=sample.present,
        )


def _initial_conditions(survivors: Array, head: Records) -> Start:
    """(16) for one record. The paper takes LSU's answer as it is; polishing it first brings the
    start to the Cramér-Rao bound, which is then its covariance."""
    order = survivors.shape[-1] - 1
    y, weights, length = head.samples, head.weights, head.length
    polish = jax.vmap(lambda rough: climb(rough, y, weights, tolerance=_POLISH_TOLERANCE))
    coeffs, amplitude = polish(survivors)
    if head.amplitude is not None:
        amplitude = jnp.full_like(amplitude, head.amplitude)
    amplitude = jnp.maximum(amplitude, 1e-15)

    error = residual(y, amplitude[0], waveform(coeffs[0], length, head.real))
    noise = GaussianNoise(head.noise.power if head.noise.known else None).fit(error, weights)

    design = basis.orthonormal(order, length)
    to_state = basis.to_monomial(order, length, origin=length)

    def bound(phase: Array, amplitude: Array) -> Array:
        unit, _ = finite_inverse(unit_information(phase, design, weights, head.real))
        return to_state @ unit @ to_state.T / (amplitude**2 * noise.information(head.real))

    covariance = jax.vmap(bound)(phase_of(coeffs, jnp.arange(length, dtype=float)), amplitude)
    return Start(wrap(basis.shift(coeffs, length)), covariance, amplitude, noise)
