"""The default method, and the polish as a wrapper around any other."""

from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array

from ....models.noise import AbstractNoise
from ....runtime.batching import each
from ...records import Records
from ...status import Status
from ..method import AbstractMethod, Candidate, as_method
from ..refine import maximise_likelihood
from ..search import plan


def polish_all(coeffs: Array, records: Records) -> tuple[Array, Array]:
    """The coefficients and amplitude at each record's nearest maximum of the likelihood."""
    return each(maximise_likelihood, coeffs, records, most=2**14 // records.length)


class MaximumLikelihood(AbstractMethod):
    """The default: search, weigh the twins and end slips, and polish to the likelihood's maximum.

    Each record stops at the first search that gives a convincing fit. If a constant amplitude in
    white noise does not explain it, it is fitted again with whatever it asks for: an envelope, an
    extent, an offset, or coloured noise.

    Args:
        slow_prior: Put half of the prior's mass on signals whose frequency sweeps at most four
            times the sample rate. That picks the right twin for them and costs others nothing.
        plain: Keep to a constant amplitude in white noise. On records of that model the fits are
            the same, and it compiles in a fraction of the time, which counts inside your own `jit`.

    Examples:
        >>> method = pps.MaximumLikelihood(slow_prior=False)
    """

    slow_prior: bool = eqx.field(default=True, static=True)
    plain: bool = eqx.field(default=False, static=True)

    skips_missing: ClassVar[bool] = True
    takes_weights: ClassVar[bool] = True

    def fit(self, records: Records, order: int) -> Candidate:
        """The plain model alone, for a method that wraps this one. `default.py` has the rest."""
        goal = plan.Goal(order, self.slow_prior, records.real)
        data = plan.to_search(records, order=0)
        best = plan.search_quickly(data, goal)
        if order >= 2:
            pending = ~best.convincing & (records.fault == Status.OK)
            best = plan.search_deeply(
                plan.deep_stages(order, records.length), data, best, pending, goal
            )
        return Candidate(*polish_all(best.coeffs, records))

    def trusts_slow_signals(self) -> bool:
        return self.slow_prior


class Polished(AbstractMethod):
    """Run a method, then climb from its answer to the nearest maximum of the likelihood.

    Args:
        method: Any method of `estimate`, or a `function(y, order)`.

    Examples:
        >>> method = pps.Polished(pps.HAF())
    """

    method: AbstractMethod = eqx.field(converter=as_method)

    skips_missing: ClassVar[bool] = True
    takes_weights: ClassVar[bool] = True

    def fit(self, records: Records, order: int) -> Candidate:
        arrays, static = eqx.partition((self.method, records), eqx.is_array)
        method, fixed = eqx.combine(jax.lax.stop_gradient(arrays), static)
        rough = method.fit(fixed, order)
        return Candidate(*polish_all(rough.coeffs, records), fault=rough.fault, trace=rough.trace)

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        self.method.check(order, length, noise)

    def default_noise(self) -> AbstractNoise:
        return self.method.default_noise()
