"""From what the tests found to a status. Every estimator's `ok` is decided here."""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike

from ..status import Status, first_fault

Finding = ArrayLike | None  # None if the test does not apply to the estimator.


class Findings(NamedTuple):
    """What speaks against a fit."""

    # Is anything there?
    may_be_noise: Finding = None
    may_hold_a_burst: Finding = None

    # How well is it known?
    is_lost_in_rounding: Finding = None
    is_at_an_edge: Finding = None
    has_lost_lock: Finding = None
    is_left_behind: Finding = None
    wanders: Finding = None
    is_distorted: Finding = None
    is_not_plane: Finding = None

    # Could it be something else?
    has_twin: Finding = None
    may_slip: Finding = None
    is_unresolved: Finding = None

    def _faults(self) -> list[tuple[ArrayLike, int]]:
        """The first that holds is reported. A fault that can hide a signal comes before the lack
        of one."""
        faults = [
            (self.is_lost_in_rounding, Status.PRECISION_LIMIT),
            (self.is_not_plane, Status.NOT_PLANE),
            (self.is_left_behind, Status.LEFT_BEHIND),
            (self.may_be_noise, Status.NO_SIGNAL),
            (self.is_at_an_edge, Status.AT_EDGE),
            (self.has_lost_lock, Status.LOST_LOCK),
            (self.wanders, Status.WANDERS),
            (self.is_distorted, Status.DISTORTED),
            (self.has_twin, Status.LIKELY_TWIN),
            (self.may_slip, Status.END_SLIP),
            (self.is_unresolved, Status.UNRESOLVED),
            (self.may_hold_a_burst, Status.BURST),
        ]
        return [(holds, code) for holds, code in faults if holds is not None]

    def code(self) -> Array:
        """The status of each record."""
        return first_fault(*self._faults())

    def code_on_the_host(self) -> int:
        """The same for one record whose findings are known, with nothing compiled."""
        return next((code for holds, code in self._faults() if holds), Status.OK)
