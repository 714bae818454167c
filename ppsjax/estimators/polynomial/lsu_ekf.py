"""LSU-EKF: unwrap the first samples, then follow the rest with an extended Kalman filter."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engines import kalman
from ...engines.batching import choose, escalate, take
from ...engines.lattice import VARIANTS, centre, lattice, lattices
from ...engines.linalg import finite_inverse
from ...engines.peak import analytic
from ...models import basis
from ...models.aliasing import phase_of
from ...models.checks import parameter, require_integer, require_range
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import abs2, carrier_and_slope, inner, residual, wrap
from ..records import Records, shrink
from .filter_state import InitialState, Lanes, Seen, next_lanes
from .filtering import AbstractFilter
from .precision import unit_information
from .refine import climb, demodulate, waveform
from .unwrapping import unwrap, unwrap_weighted


class LSUEKF(AbstractFilter):
    """LSU on the first `window` samples, polished, then an EKF with h(X) = A·exp(2πj·θ).

    - `hypotheses`: how many of the search's survivors to filter; the likeliest is kept. That
      moves the threshold from the window's twin floor towards the whole record's.
    - `process_noise`: spectral densities of white noise driving derivatives 1 … order of the
      phase, in cycles and samples, as in (10). One number drives the last derivative.
    - `initial`: an `InitialState`, to start from in place of the search.
    - `trace`: keep the estimates after each sample in `fit.trace`.

    Source: Deng, Xu, Zhang, Pan and Hong, "Parameter estimation of polynomial phase signal based
    on low-complexity LSU-EKF algorithm in entire identifiable region".
    """

    hypotheses: int = eqx.field(default=1, static=True)
    window: int = eqx.field(default=64, static=True)
    process_noise: Any = eqx.field(default=None, converter=parameter)
    initial: InitialState | None = None
    trace: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        require_integer("hypotheses", self.hypotheses, 1, 64)
        require_integer("window", self.window, 2, 256)
        require_range("process_noise", self.process_noise, 0)

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        super().check(order, length, noise)
        if np.shape(self.process_noise) not in ((), (order,)):
            raise ValueError(
                f"process_noise must be one number or {order}, one for each derivative"
            )

    def _shares_gains(self, real: bool) -> bool:
        return not real and self.process_noise is None

    def _survivors(self, z: Array, weights: Array, order: int) -> Array:
        size, keep = z.shape[-1], self.hypotheses
        coeffs = unwrap(z, lattice(order, size), max(8, 2 * keep), keep)[0]

        def around_gaps(variant: Array, data: tuple, best: tuple) -> tuple[tuple, Array]:
            tables = take(lattices(order, size), variant)
            coeffs = unwrap_weighted(data[0], data[1], tables, max(32, keep), keep)
            leader = basis.shift(coeffs[:, 0], -centre(order, size))
            score = abs2(jnp.sum(data[1] * demodulate(data[0], leader), axis=-1))
            return choose(score > best[1], (coeffs, score), best), score < 0

        gaps = jnp.any(weights < 0.5, axis=-1)
        best = (coeffs, jnp.zeros(len(z)))
        coeffs = escalate(around_gaps, VARIANTS, (z, weights), best, gaps, (16, 4096))[0]
        return basis.shift(coeffs, -centre(order, size))

    def _begin(self, head: Records, order: int) -> tuple[Array, Array, Array, AbstractNoise]:
        length, design = head.length, basis.orthonormal(order, head.length)
        convert = basis.to_monomial(order, length, length)

        def settle(survivors: Array, head: Records) -> tuple[Array, Array, Array, AbstractNoise]:
            y, weights = head.samples, head.weights
            coeffs, amplitude = jax.vmap(lambda c: climb(c, y, weights, tolerance=1e-4))(survivors)
            if head.amplitude is not None:
                amplitude = jnp.full_like(amplitude, head.amplitude)
            amplitude = jnp.maximum(amplitude, 1e-15)
            error = residual(y, amplitude[0], waveform(coeffs[0], length, head.real))
            noise = (
                GaussianNoise(head.noise.power)
                if head.noise.known
                else GaussianNoise().fit(error, weights)
            )

            def spread(phase: Array) -> Array:
                information = unit_information(phase, design, weights, head.real)
                return convert @ finite_inverse(information)[0] @ convert.T

            covariance = jax.vmap(spread)(phase_of(coeffs, jnp.arange(length, dtype=float)))
            return wrap(basis.shift(coeffs, length)), covariance, amplitude, noise

        fixed = jax.lax.stop_gradient(head)
        survivors = self._survivors(analytic(fixed.samples), fixed.weights, order)
        return jax.vmap(settle)(survivors, head)

    def _begin_given(
        self, initial: InitialState, scale: Array, noise: AbstractNoise
    ) -> tuple[Array, Array]:
        information = GaussianNoise(noise.power).information(initial.signal.real)
        unit = (initial.signal.amplitude / scale) ** 2 * information
        return jnp.asarray(initial.signal.coeffs, float), jnp.diag(initial.coeffs_std**2) * unit

    def _step(
        self,
        amplitude: Array,
        scale: Array,
        noise: AbstractNoise,
        lanes: Lanes,
        sample: Array,
        present: Array,
    ) -> tuple[Lanes, Seen]:
        # The covariance is kept times the information that a unit slope would give. It is then
        # free of the amplitude and the noise, and for a complex signal free of the data too.
        mean, covariance, real = lanes.mean, lanes.covariance, not jnp.iscomplexobj(sample)
        noise = GaussianNoise(noise.power)
        unit = amplitude**2 * noise.information(real)
        wave, slope = carrier_and_slope(mean[0], real)
        error = shrink(sample, amplitude) - wave
        steepness = abs2(slope if real else carrier_and_slope(jnp.zeros(1), real)[1])
        gain = present / (1 + present * steepness * covariance[0, 0])
        score = inner(slope, error)
        evidence = (
            noise.log_prob(amplitude * error)
            + (unit * score**2 * covariance[0, 0] * gain - jnp.log1p(steepness * covariance[0, 0]))
            / 2
        )
        narrowing = (gain * steepness)[None, None]
        local, covariance = kalman.correct(
            mean, covariance, covariance[:1], (gain * score)[None], narrowing
        )
        mean, covariance = kalman.predict(local, covariance, basis.shift_matrix(len(mean) - 1, 1))
        if self.process_noise is not None:
            covariance += _process_covariance(self.process_noise, len(mean) - 1)[..., None] * unit
        along = inner(wave, sample) / amplitude * (2 if real else 1)
        lanes = next_lanes(lanes, wrap(mean), covariance, evidence, along, present)
        return lanes, Seen(local, amplitude, 0 * amplitude, lanes.log_likelihood, lanes.coherence)


def _process_covariance(densities: Array, order: int) -> Array:
    """Equation (10) in closed form, for Taylor coefficients in place of derivatives."""
    table = np.zeros((order + 1, order + 1, order))
    for j in range(1, order + 1):
        reach = np.array([math.comb(j, i) for i in range(j + 1)]) / math.factorial(j)
        power = j - np.arange(j + 1)
        table[: j + 1, : j + 1, j - 1] = np.outer(reach, reach) / (power[:, None] + power + 1)
    if not np.ndim(densities):
        densities = densities * (np.arange(order) == order - 1)
    return jnp.asarray(table) @ densities
