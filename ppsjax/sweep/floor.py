"""A yardstick for searches: the outliers that even a perfect one would make."""

import equinox as eqx
import jax
from jaxtyping import Array

from ..estimators.polynomial.estimate import estimate
from ..estimators.polynomial.methods.maximum_likelihood import MaximumLikelihood, Polished
from ..estimators.polynomial.result import Fit
from ..models.noise import AbstractNoise
from ..runtime.batching import choose


class Floor(eqx.Module):
    """For studies of `Chirps` only: the likelier of the default's fit and the polished truth.

    Its outliers are the records whose best false peak beats the true one. No search can do better
    than that, and it falls short of the real floor only by the false peaks that were not found.

    Examples:
        >>> study = pps.Study(pps.Chirps(3, 199), {"floor": pps.Floor()}, {"snr_db": [-5]})
    """

    def fit(self, y: Array, truth: Array, noise: AbstractNoise | None) -> Fit:
        """The fit of each record, given its true coefficients."""
        order = truth.shape[-1] - 1

        def from_the_truth(y: Array, truth: Array) -> Fit:
            return estimate(y, order, Polished(eqx.Partial(_constant, truth)), noise)  # type: ignore[arg-type]

        searched = estimate(y, order, MaximumLikelihood(plain=True), noise)
        told = jax.vmap(from_the_truth)(y, truth)
        return choose(searched.log_likelihood > told.log_likelihood, searched, told)


def _constant(coeffs: Array, y: Array, order: int) -> Array:
    return coeffs
