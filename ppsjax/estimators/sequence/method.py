"""What a tracker is, and the `Track` that users get."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ...models.checks import require_positive, require_scalar
from ..status import Status
from .evidence import Scans


class Track(eqx.Module):
    """The result of `track_phase`. A field that the method does not produce is None."""

    phase: Float[Array, "*batch samples"]
    """Radians, from −π to π."""
    std: Float[Array, "*batch samples"] | None
    """`PhaseSmoother`: the posterior's circular standard deviation, √(−2·log|E exp(jφ)|)."""
    log_likelihood: Float[Array, "*batch"] | None
    """`PhaseSmoother`: the log marginal likelihood, to train on."""
    ambiguous: Int[Array, "*batch"] | None
    """`Viterbi`: how many survivors disagreed with a decision when it was made, summed."""
    noise_variance: Float[Array, "*batch"]
    status: Status

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """The record had usable samples, with more power than noise alone."""
        return self.status == Status.OK


class AbstractTracker(eqx.Module):
    """The base of every method that `track_phase` takes."""

    step_variance: eqx.AbstractVar[Any]

    takes_weights: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.step_variance is None:
            raise ValueError("step_variance is needed: the variance of one step, in rad²")
        require_scalar("step_variance", self.step_variance)
        require_positive("step_variance", self.step_variance)

    def predicted_mse(self, snr_db: float, fading: bool) -> Array | None:
        """What the thesis's theory predicts, if it has a formula for this method."""
        return None

    @abc.abstractmethod
    def track(self, scans: Scans) -> dict[str, Array]:
        """`phase` for a flat batch, and whichever other fields of `Track` the method produces."""
