"""What a tracker is, and the `Track` that users get."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...models.checks import Parameter, require_positive, require_scalar
from ...runtime.staging import Cost
from ..status import Status
from ..summary import Summarised
from .evidence import Scans


class Followed(NamedTuple):
    """What a tracker returns for a flat batch. The fields are those of `Track`."""

    phase: Array
    std: Array | None = None
    log_likelihood: Array | None = None
    ambiguous: Array | None = None
    amplitude: Array | None = None


class Track(Summarised):
    """The result of `track_phase`. A field that the method does not produce is None.

    Examples:
        >>> track = pps.track_phase(np.ones(20, complex), pps.PhaseSmoother(0.1), amplitude=1.0)
        >>> print(track.phase.shape, track.ok)
        (20,) True
    """

    phase: Float[Array, "*batch samples"]
    """Radians, from −π to π."""
    std: Float[Array, "*batch samples"] | None
    """The smoothers: the posterior's circular standard deviation, √(−2·log|E exp(jφ)|)."""
    log_likelihood: Float[Array, "*batch"] | None
    """The smoothers: the log marginal likelihood, to train on."""
    ambiguous: Int[Array, "*batch"] | None
    """`Viterbi`: how many survivors disagreed with a decision when it was made, summed."""
    noise_variance: Float[Array, "*batch"]
    """E|w|², as given or estimated."""
    status: Status
    """What became of each scan."""
    amplitude: Float[Array, "*batch samples"] | None = None
    """`JointSmoother`: the amplitude's posterior mean."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """The scan had usable samples, more than noise alone and no fault of the receiver, and the
        tracker kept up."""
        return self.status == Status.OK

    def _rows(self) -> list[dict[str, str]]:
        row = {"samples": f"{len(self.phase):,}", "noise variance": f"{self.noise_variance:.3g}"}
        if self.std is not None:
            row["typical deviation (rad)"] = f"{np.median(self.std):.3g}"
        return [row]


class AbstractTracker(eqx.Module):
    """The base of every method that `track_phase` takes."""

    step_variance: eqx.AbstractVar[Parameter]

    takes_weights: ClassVar[bool] = False
    cost: ClassVar[Cost] = Cost(samples=2**20)  # A sample costs far less than a chirp's does.

    def __check_init__(self) -> None:
        if self.step_variance is None:
            raise ValueError("step_variance is needed: the variance of one step, in rad²")
        require_scalar("step_variance", self.step_variance)
        require_positive("step_variance", self.step_variance)

    def predicted_mse(self, snr_db: float, fading: bool) -> Array | None:
        """What the thesis's theory predicts, if it has a formula for this method."""
        return None

    def states(self) -> int:
        """How many states of a trellis it keeps for each sample."""
        return 1

    def quantisation(self) -> float:
        """The mean square error, in rad², that the method has even with no noise."""
        return 0.0

    @abc.abstractmethod
    def track(self, scans: Scans) -> Followed:
        """Follow the phase of a flat batch."""
