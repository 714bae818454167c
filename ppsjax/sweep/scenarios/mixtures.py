"""Records that hold several chirps, for studies of `decompose`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...estimators.limits import require_length
from ...estimators.mixture.decompose import MOST_COMPONENTS, decompose
from ...estimators.mixture.result import Parts
from ...models.aliasing import is_outlier, reduce_coeffs
from ...models.bounds import crb
from ...models.checks import (
    Parameter,
    parameter,
    require_choice,
    require_integer,
    require_range,
    whole,
)
from ...models.noise import AbstractNoise
from ...models.signal import PolynomialPhase, SignalSum
from ...models.simulation import random_coeffs
from ...runtime.batching import take
from .base import AbstractScenario, Draw, Score, Trial, scored


class ChirpMixtures(AbstractScenario):
    """Sums of random slow chirps. The default method is `decompose`, given the order.

    Each chirp's top coefficient is scored against the joint bound. A trial is an outlier if the
    count is wrong, or if any chirp is lost. Your own method is a function from records to `Parts`.

    Args:
        count: How many chirps.
        order: The degree of each phase.
        samples: The length of a record.
        spacing_db: By how much each is weaker than the one before. The SNR is the first one's.
        real: Cosines in real noise.

    Examples:
        >>> pps.ChirpMixtures(count=2, order=2, samples=1024).parameters()
        ['u2 of chirp 0', 'u2 of chirp 1']
    """

    count: int = eqx.field(static=True, converter=whole)
    order: int = eqx.field(static=True, converter=whole)
    samples: int = eqx.field(static=True, converter=whole)
    spacing_db: Parameter = eqx.field(default=0.0, converter=parameter)
    real: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        require_integer("count", self.count, 1, MOST_COMPONENTS - 1)
        require_length(self.order, (self.samples,), check_precision=False)
        require_range("spacing_db", self.spacing_db, 0)
        require_choice("real", self.real, (False, True))

    def parameters(self) -> list[str]:
        return [f"u{self.order} of chirp {k}" for k in range(self.count)]

    def _sum(self, chirps: PolynomialPhase) -> SignalSum:
        return SignalSum([take(chirps, k) for k in range(self.count)])

    def draw(self, key: PRNGKeyArray, noise: AbstractNoise) -> Draw:
        shapes, hiss = jax.random.split(key)
        region = "positive" if self.real else "slow"
        coeffs = random_coeffs(shapes, self.order, self.samples, region, self.count)
        return self.beside_noise(coeffs, hiss, noise)

    def noiseless(self, signal: Any, amplitude: Array, noise: AbstractNoise) -> Trial:
        levels = amplitude * 10 ** (-self.spacing_db * np.arange(self.count) / 20)
        chirps = PolynomialPhase(signal, levels, self.real)
        whole = self._sum(chirps)
        whole.check_precision(self.samples)
        return Trial(whole(jnp.arange(self.samples, dtype=float)), chirps)

    def run(
        self, method: Callable[[Array], Parts] | None, trials: Trial, noise: AbstractNoise | None
    ) -> Parts:
        if method is not None:
            return method(trials.y)
        return decompose(trials.y, self.count + 1, self.order, noise)

    def score(self, result: Parts, trials: Trial) -> Score:
        truth = trials.truth.coeffs
        errors = reduce_coeffs(result.coeffs[:, None, :, : self.order + 1] - truth[:, :, None])
        reach = jnp.abs(errors[..., 1:]) @ float(self.samples) ** np.arange(1, self.order + 1)
        nearest = jnp.argmin(jnp.nan_to_num(reach, nan=jnp.inf), axis=-1)
        errors = jnp.take_along_axis(errors, nearest[..., None, None], axis=2)[:, :, 0]
        outlier = jnp.any(is_outlier(errors, self.samples), axis=-1) | (result.count != self.count)
        return scored(errors[..., -1], truth[..., -1], outlier, result.status.code)

    def bound(self, trial: Trial, noise: AbstractNoise) -> Array:
        bound = crb(self._sum(trial.truth), noise, self.samples)
        return jnp.stack([chirp.unknown_values()["coeffs"][-1] for chirp in bound.signals])

    def guess_squares(self, trial: Trial) -> Array:
        return jnp.full(self.count, 2 * jnp.mean(trial.truth.coeffs[:, -1] ** 2))
