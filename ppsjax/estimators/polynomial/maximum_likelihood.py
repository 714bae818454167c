"""The default method, and the polish as a wrapper around any other."""

from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array

from ...engines.batching import in_pieces
from ...models.noise import AbstractNoise
from ..records import Records
from .method import AbstractMethod, Candidate, as_method
from .refine import maximise_likelihood
from .search import search


def _polish_all(coeffs: Array, records: Records) -> tuple[Array, Array]:
    polish = jax.vmap(maximise_likelihood)
    return in_pieces(lambda piece: polish(*piece), (coeffs, records), 2**14 // records.length)


class MaximumLikelihood(AbstractMethod):
    """The default: search, weigh the twins, and polish to the maximum of the likelihood.

    The search tries the periodogram (order 1), the unwrapping lattice, dechirping (order 2) and
    the spectrogram's ridge, and stops for each record as soon as it has a convincing fit.

    With `slow_prior`, half of the prior's mass is on signals whose frequency sweeps at most four
    times the sample rate. That picks the right twin for them and costs other signals nothing.
    """

    slow_prior: bool = eqx.field(default=True, static=True)

    skips_missing: ClassVar[bool] = True
    takes_weights: ClassVar[bool] = True

    def fit(self, records: Records, order: int) -> Candidate:
        return Candidate(*_polish_all(search(records, order, self.slow_prior), records))

    def trusts_slow_signals(self) -> bool:
        return self.slow_prior


class Polished(AbstractMethod):
    """Run `method`, then climb from its answer to the nearest maximum of the likelihood."""

    method: AbstractMethod = eqx.field(converter=as_method)

    skips_missing: ClassVar[bool] = True
    takes_weights: ClassVar[bool] = True

    def fit(self, records: Records, order: int) -> Candidate:
        method, fixed = jax.tree.map(
            lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, (self.method, records)
        )
        rough = method.fit(fixed, order)
        return Candidate(*_polish_all(rough.coeffs, records), fault=rough.fault, trace=rough.trace)

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        self.method.check(order, length, noise)

    def default_noise(self) -> AbstractNoise:
        return self.method.default_noise()
