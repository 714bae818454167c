"""A first-order phase-locked loop, simulated."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...models.checks import Parameter, parameter, require_range, require_scalar
from ...models.numerics import TAU, phasor, turns, wrap
from ...models.scan_theory import pll_variance
from ...runtime.scanning import scan
from .evidence import Scans
from .method import AbstractTracker, Followed


class PLL(AbstractTracker):
    """A first-order phase-locked loop: φ ← φ + gain·Im(z·exp(−jφ))/√E[A²], from the first angle.

    Args:
        step_variance: Of one step of the phase, in rad².
        gain: From 0 to 2. By default, the steady-state Kalman gain for that walk at the scan's SNR.

    Examples:
        >>> method = pps.PLL(step_variance=0.1, gain=0.3)
    """

    step_variance: Parameter = eqx.field(default=None, converter=parameter)
    gain: Parameter | None = eqx.field(default=None, converter=parameter)

    def __check_init__(self) -> None:
        require_scalar("gain", self.gain)
        require_range("gain", self.gain, 0, 2)

    def predicted_mse(self, snr_db: float, fading: bool) -> Array:
        return pll_variance(snr_db)

    def _gain(self, scans: Scans) -> Array:
        dtype = scans.power.dtype
        if self.gain is not None:
            return jnp.asarray(self.gain, dtype)
        step = jnp.asarray(self.step_variance, dtype)
        noise = (scans.variance / (2 * scans.power))[:, 0]  # Of one sample's phase.
        predicted = (step + jnp.sqrt(step**2 + 4 * step * noise)) / 2
        return predicted / (predicted + noise)

    def track(self, scans: Scans) -> Followed:
        gain = self._gain(scans)
        amplitude = jnp.sqrt(scans.power[:, 0])
        heard = scans.weights > 0
        if scans.amplitude is not None:
            heard &= scans.amplitude != 0
        z = jnp.where(heard, scans.samples, 0)

        def loop(cycles: Array, sample: Array) -> tuple[Array, Array]:
            cycles = wrap(cycles + gain * (sample * phasor(-cycles)).imag / (TAU * amplitude))
            return cycles, cycles

        first = turns(z[jnp.arange(len(z)), jnp.argmax(heard, axis=1)])
        return Followed(TAU * scan(loop, first, z.T)[1].T)
