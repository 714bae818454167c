"""Studies of the user's own signal model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from ...models.bounds import crb
from ...models.noise import AbstractNoise
from ...models.signal import AbstractSignal
from ...models.simulation import simulate
from .base import AbstractScenario, Score, Trial, scored


class CustomSignals(AbstractScenario):
    """Your own signal model. A method is a function from one record to a signal of the same class.

    An outlier is more than six of the bound's deviations off.

    Args:
        model: An `AbstractSignal`. The SNR sets its `amplitude` field if it has one, and otherwise
            scales the noise as for a signal of unit amplitude.
        samples: The length of a record.

    Examples:
        >>> pps.CustomSignals(pps.PolynomialPhase([0.0, 0.1]), 50).parameters()
        ['amplitude', 'coeffs0', 'coeffs1']
    """

    model: AbstractSignal
    samples: int = eqx.field(static=True)

    def parameters(self) -> list[str]:
        return [
            name + (str(k) if value.ndim else "")
            for name, value in sorted(self.model.unknown_values().items())
            for k in range(value.size)
        ]

    def draw(self, key: PRNGKeyArray, amplitude: Array, noise: AbstractNoise) -> Trial:
        signal = self.model.with_values(self.model.unknown_values())
        if hasattr(signal, "amplitude"):
            signal = signal.with_values({"amplitude": amplitude})
        else:
            noise = noise.rescaled(1 / amplitude)
        bound = ravel_pytree(crb(signal, noise, self.samples).unknown_values())[0]
        return Trial(simulate(key, signal, noise, self.samples), signal.as_vector()[0], bound)

    def run(self, method: Any, trials: Trial, noise: AbstractNoise | None) -> Any:
        return jax.vmap(lambda y: method(y).as_vector()[0])(trials.y)

    def score(self, result: Any, trials: Trial) -> Score:
        errors = result - trials.truth
        outlier = jnp.any(errors**2 > 36 * trials.extra, axis=-1)
        return scored(errors, trials.truth, outlier, jnp.zeros(len(errors), int))

    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        return trial.extra
