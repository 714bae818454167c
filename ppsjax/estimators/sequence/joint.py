"""The amplitude and the phase together, which Meer's thesis recommends in its Chapter VII."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array

from ...engines.trellis import forward_backward
from ...models.checks import Parameter, parameter, require_range, require_scalar
from ...models.numerics import abs2, magnitude
from ...runtime.batching import in_pieces
from ...runtime.staging import Cost
from .evidence import Scans, mean_phasor, on_the_grid, over_their_mean, true_moves
from .method import AbstractTracker, Followed
from .smoother import levels_for, summarised

_LAYERS = 32  # More would lower the phase's error by under 1%, up to 15 dB.
_AMPLITUDES = np.sqrt(-np.log((np.arange(_LAYERS) + 0.5) / _LAYERS))  # Rayleigh's quantiles.
_ROUNDING = 0.003  # Of the mean power: the variance that so few amplitudes add to the noise.


class JointSmoother(AbstractTracker):
    """`PhaseSmoother` on a trellis of amplitudes as well as phases, for fading that lasts.

    The amplitude is Rayleigh. At each sample it is drawn afresh with a probability of
    1/`coherence`, and otherwise holds. The result also has the `amplitude`. Of an amplitude that
    is passed to `track_phase`, only the mean power is used.

    Args:
        step_variance: Of one step of the phase, in rad².
        coherence: The mean number of samples for which an amplitude holds, from 1 up. By default
            it comes from the correlation of each scan's power.

    Examples:
        >>> z = np.repeat([1.0, 0.3, 1.5], 20) * np.exp(0.5j)
        >>> track = pps.track_phase(z, pps.JointSmoother(0.1), noise=pps.GaussianNoise(0.01))
        >>> print(track.amplitude[10::20].round(1))
        [1.  0.3 1.5]
    """

    step_variance: Parameter
    coherence: Parameter | None
    _levels: int = eqx.field(static=True, init=False)

    takes_weights: ClassVar[bool] = True
    cost: ClassVar[Cost] = Cost(samples=2**13)

    def __init__(
        self,
        step_variance: float | Parameter | None = None,
        coherence: float | Parameter | None = None,
    ) -> None:
        self.step_variance, self.coherence = parameter(step_variance), parameter(coherence)
        self._levels = levels_for(step_variance)
        require_scalar("coherence", self.coherence)
        require_range("coherence", self.coherence, 1)

    def states(self) -> int:
        return _LAYERS * self._levels

    def track(self, scans: Scans) -> Followed:
        scans = dataclasses.replace(scans, amplitude=None)
        most = max(4, 2**19 // (self.states() * scans.samples.shape[1]))
        smooth = jax.checkpoint(lambda x: self._smooth(x))
        amplitude, *found = in_pieces(smooth, scans, most, 2 * self.states())
        return summarised(scans, *found)._replace(amplitude=amplitude)

    def _smooth(self, scans: Scans) -> tuple[Array, ...]:
        dtype = scans.power.dtype
        holds = _correlation(scans)
        if self.coherence is not None:
            holds = jnp.full_like(holds, 1 - 1 / self.coherence)
        z, weights, power, variance = (x[:, None] for x in jax.tree.leaves(scans))
        amplitudes = jnp.sqrt(power) * _AMPLITUDES.astype(dtype)[:, None]

        # p(z | A, φ) is Rice's density of |z| times the likelihood of φ in (31).
        size, spread = magnitude(z), variance + _ROUNDING * power
        rice = jnp.log(i0e(2 * size * amplitudes / spread)) - (size - amplitudes) ** 2 / spread
        of_amplitude = over_their_mean(weights * rice, axis=1)
        matched = z * (2 * weights * amplitudes / variance)
        of_phase, held = on_the_grid(matched, False, self._levels)

        likelihoods = of_phase * jnp.moveaxis(of_amplitude, -1, 0)[..., None]
        moves = true_moves(self._levels, jnp.asarray(self.step_variance, dtype))
        probabilities, log_ratio = forward_backward(likelihoods, moves, holds[:, None, None])
        chances = jnp.moveaxis(probabilities.sum(-1), 0, -1)
        mean_amplitude, mean_held = (jnp.sum(chances * x, axis=1) for x in (amplitudes, held))
        return mean_amplitude, mean_phasor(probabilities.sum(-2)), log_ratio, mean_held


def _correlation(scans: Scans) -> Array:
    """Of A² from one sample to the next, which is the chance that an amplitude holds."""
    present = (scans.weights > 0).astype(scans.power.dtype)
    power = abs2(scans.samples)
    swing = present * (power - jnp.average(power, -1, present, keepdims=True))
    of_noise = (scans.variance * (scans.variance + 2 * scans.power))[:, 0]
    spread = jnp.average(swing**2, -1, present)
    pairs = jnp.sum(present[:, 1:] * present[:, :-1], axis=-1)
    shared = jnp.sum(swing[:, 1:] * swing[:, :-1], axis=-1) / (pairs + 1)
    return jnp.clip(shared / (jnp.maximum(spread - of_noise, spread / 4) + 1e-20), 0, 0.98)
