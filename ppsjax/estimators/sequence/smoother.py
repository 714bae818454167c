"""The posterior mean of each phase."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...models.checks import Parameter, parameter, require_integer, whole
from ...models.numerics import TAU, abs2, turns, wrap_angle
from ...runtime.batching import in_pieces
from ...runtime.staging import Cost
from ...runtime.tracing import is_traced
from .evidence import Scans, posterior
from .method import AbstractTracker, Followed


class PhaseSmoother(AbstractTracker):
    """The circular posterior mean of each phase, by forward-backward on the trellis of `Viterbi`.

    It also gives each sample's uncertainty and the marginal likelihood. It has no quantisation
    floor, and it is differentiable in the samples, the noise and `step_variance`.

    Args:
        step_variance: Of one step of the phase, in rad².
        levels: The grid, which needs no tuning: four levels to a step's standard deviation, from 32
            to 512, or 128 if `step_variance` is traced.

    Examples:
        >>> method = pps.PhaseSmoother(step_variance=0.1)
    """

    step_variance: Parameter
    levels: int | None = eqx.field(static=True)
    _levels: int = eqx.field(static=True, init=False)

    takes_weights: ClassVar[bool] = True
    cost: ClassVar[Cost] = Cost(samples=2**17)

    def __init__(
        self, step_variance: float | Parameter | None = None, levels: int | None = None
    ) -> None:
        self.step_variance = parameter(step_variance)
        self.levels = whole(levels)
        self._levels = levels_for(step_variance, levels)

    def states(self) -> int:
        return self._levels

    def track(self, scans: Scans) -> Followed:
        matched = scans.matched()
        step_variance = jnp.asarray(self.step_variance, matched.real.dtype)

        @jax.checkpoint  # A gradient is quicker if it repeats a piece than if it stores them all.
        def smooth(matched: Array) -> tuple[Array, ...]:
            return posterior(matched, scans.fading, self.states(), step_variance)

        most = max(16, 2**19 // (self.states() * matched.shape[1]))
        return summarised(scans, *in_pieces(smooth, matched, most, 2.5 * self.states()))


def levels_for(step_variance: float | Parameter | None, levels: int | None = None) -> int:
    """Those given, or four to a step's standard deviation."""
    if levels is not None:
        return require_integer("levels", levels, 8, 2048)
    if is_traced(step_variance) or np.ndim(step_variance) or not (step_variance or 0) > 0:  # type: ignore[arg-type]
        return 128
    return 16 * math.ceil(min(max(TAU / 4 / math.sqrt(step_variance or 0), 2), 32))


def summarised(scans: Scans, resultant: Array, log_ratio: Array, held: Array) -> Followed:
    """From what `posterior` gives."""
    tiny = jnp.finfo(held.dtype).eps
    mean = TAU * turns(resultant)
    variance = -jnp.log(jnp.clip(abs2(resultant), tiny, 1 - tiny))
    # Give back the concentration that the grid could not hold, as a product of Gaussians.
    share = held * variance / (1 + held * variance)
    return Followed(
        phase=wrap_angle(mean + share * wrap_angle(TAU * turns(scans.matched()) - mean)),
        std=jnp.sqrt(variance / (1 + held * variance)),
        log_likelihood=scans.log_marginal() + log_ratio,
    )
