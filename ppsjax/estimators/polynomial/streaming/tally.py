"""Running sums from which a stream is judged as a whole record would be, in constant memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex

from ....engines.linalg import pad_to
from ....engines.twins import periodic_twins, powers_of
from ....models.numerics import abs2
from ...verdict.competitors import FAINT_MARGIN, TWIN_RISK, has_competitor, has_twins
from ...verdict.detection import detected

PERIOD = 120  # The near twins repeat after 2, 3, 4, 5, 6, 8 or 12 samples.


class Tally(NamedTuple):
    """Sums over the samples, each turned back by its predicted phase."""

    folded: Complex[Array, "*lanes period"]  # By sample number, modulo `PERIOD`.
    mass: Array
    power: Array

    @staticmethod
    def of(turned: Array, weights: Array, first: Array | int) -> "Tally":
        """The sums over a chunk, (..., samples), that begins at sample `first`."""
        rows = -(-turned.shape[-1] // PERIOD)
        padded = pad_to(weights * turned, rows * PERIOD)
        folded = padded.reshape(*turned.shape[:-1], rows, PERIOD).sum(-2)
        power = jnp.sum(weights * abs2(turned), -1)
        mass = jnp.broadcast_to(jnp.sum(weights, -1), power.shape)
        return Tally(jnp.roll(folded, first % PERIOD, axis=-1), mass, power)

    def has_twin(self, order: int, span: Array, log_odds: Array) -> Array:
        """For one record, by the test of `competitors.likely_twin`."""
        if not has_twins(order):
            return jnp.array(False)
        powers = powers_of(self.folded.real, self.folded.imag, periodic_twins(order, PERIOD))
        explained = powers / self.mass
        variance = jnp.maximum(self.power - explained[0], 1e-12 * self.power) / self.mass
        gains = (explained[1:] - explained[0]) / variance
        log_ratio = self.mass * jnp.log1p(explained[0] / (variance * self.mass))
        faint = (log_odds == 0) & ~detected(log_ratio - FAINT_MARGIN, order, span)
        return has_competitor(gains - log_odds, TWIN_RISK) | faint
