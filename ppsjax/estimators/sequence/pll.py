"""A first-order phase-locked loop, simulated."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...models.checks import parameter, require_range, require_scalar
from ...models.numerics import TAU, phasor, turns, wrap
from ...models.scan_theory import pll_variance
from .evidence import Scans
from .method import AbstractTracker


class PLL(AbstractTracker):
    """φ ← φ + gain·Im(z·exp(−jφ))/√E[A²], from the angle of the first sample.

    By default the `gain` is the steady-state Kalman gain for a random walk of `step_variance`
    at the record's SNR.
    """

    step_variance: Any = eqx.field(default=None, converter=parameter)
    gain: Any = eqx.field(default=None, converter=parameter)

    def __check_init__(self) -> None:
        require_scalar("gain", self.gain)
        require_range("gain", self.gain, 0, 2)

    def predicted_mse(self, snr_db: float, fading: bool) -> Array:
        return pll_variance(snr_db)

    def track(self, scans: Scans) -> dict[str, Array]:
        power, dtype = scans.power[:, 0], scans.power.dtype
        step, noise = jnp.asarray(self.step_variance, dtype), scans.variance[:, 0] / (2 * power)
        predicted = (step + jnp.sqrt(step**2 + 4 * step * noise)) / 2
        gain = (
            predicted / (predicted + noise) if self.gain is None else jnp.asarray(self.gain, dtype)
        )
        heard = (
            scans.weights > 0 if scans.amplitude is None else scans.weights * scans.amplitude != 0
        )
        z = jnp.where(heard, scans.samples, 0)

        def loop(cycles: Array, sample: Array) -> tuple[Array, Array]:
            cycles = wrap(cycles + gain * (sample * phasor(-cycles)).imag / (TAU * jnp.sqrt(power)))
            return cycles, cycles

        first = turns(z[jnp.arange(len(z)), jnp.argmax(heard, axis=1)])
        return {"phase": TAU * jax.lax.scan(loop, first, z.T)[1].T}
