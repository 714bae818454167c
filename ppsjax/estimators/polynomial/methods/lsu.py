"""Least squares phase unwrapping. Equation numbers are those of the LSU-EKF paper's section 4."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....engines import kalman
from ....engines.lattice import VARIANTS, centre, lattice, lattices, polynomial_of
from ....engines.peak import analytic
from ....engines.sphere import sphere_decode
from ....models import basis
from ....models.aliasing import phase_of, reduce_coeffs
from ....models.checks import require_integer
from ....models.noise import AbstractNoise
from ....models.numerics import turns, wrap
from ....runtime.batching import choose, take
from ....runtime.scanning import scan
from ...records import Records
from ...status import Status, first_fault
from ..method import AbstractMethod, Candidate
from ..search.unwrapping import LONGEST_WINDOW, unwrap

MAX_EXACT_SAMPLES = 60  # Beyond this the sphere decoder takes too long, as the paper says.


class _Answer(NamedTuple):
    coeffs: Array
    cost: Array  # The sum of squares in (26).


class _Survivors(NamedTuple):
    belief: kalman.Belief  # Coefficients about the next sample. All share the covariance.
    cost: Float[Array, "batch survivors"]


class LSU(AbstractMethod):
    r"""Least squares unwrapping: the $u$ that minimises
    $\sum_n \langle \angle y_n / 2\pi - \sum_k u_k n^k \rangle^2$, where $\langle\cdot\rangle$ wraps
    to half a cycle.

    That is a nearest lattice point. Up to 96 samples it is found by the published K-best search.
    A longer record is not searched as published: the lattice covers 96 samples, and each survivor
    then goes on by recursive least squares, which keeps the cost linear.

    Args:
        survivors: The paths that the K-best search keeps.
        starts: How many differently reduced bases it is run on, from 1 to 8.
        exact: Prove the minimum with a sphere decoder, for up to 60 samples.
        max_nodes: Where that decoder gives up, with `SEARCH_LIMIT`.

    Examples:
        >>> y = pps.PolynomialPhase([0.25, 0.25, 0.125])(np.arange(40))
        >>> print(pps.estimate(y, 2, pps.LSU()).coeffs.round(6))
        [0.25  0.25  0.125]

    Reference:
        McKilliam, Quinn, Clarkson, Moran and Vellambi, "Polynomial phase estimation by least
        squares phase unwrapping".
    """

    survivors: int = eqx.field(default=32, static=True)
    starts: int = eqx.field(default=4, static=True)
    exact: bool = eqx.field(default=False, static=True)
    max_nodes: int = eqx.field(default=5_000_000, static=True)

    def __check_init__(self) -> None:
        require_integer("survivors", self.survivors, 1, 4096)
        require_integer("starts", self.starts, 1, 2 * VARIANTS)
        require_integer("max_nodes", self.max_nodes, MAX_EXACT_SAMPLES, 2**31 - 1)

    def check(self, order: int, length: int, noise: AbstractNoise) -> None:
        if self.exact and length > MAX_EXACT_SAMPLES:
            raise ValueError(
                f"the exact search takes at most {MAX_EXACT_SAMPLES} samples, not {length}: "
                "leave out exact=True"
            )

    def fit(self, records: Records, order: int) -> Candidate:
        z = analytic(records.samples)
        phases = turns(z)  # (22), modulo 1.

        # (26): choose the whole cycles, as a nearest lattice point.
        fault = None
        if self.exact:
            coeffs, fault = self._sphere_decoder(jax.lax.stop_gradient(phases), order)
        else:
            coeffs = self._k_best(jax.lax.stop_gradient(z), order)
        coeffs = reduce_coeffs(coeffs)

        # (24): least squares for those cycles. The derivative flows through this step.
        errors = wrap(phases - phase_of(coeffs, jnp.arange(records.length, dtype=float)))  # (25)
        return Candidate(coeffs + basis.least_squares(errors, order), fault=fault)

    def _sphere_decoder(self, phases: Array, order: int) -> tuple[Array, Array]:
        length = phases.shape[-1]
        tables = lattice(order, length)

        def decode(target: Array) -> tuple[Array, Array]:
            return sphere_decode(target, tables.steps, tables.variances, self.max_nodes)

        integers, proved = jax.lax.map(decode, phases @ tables.rows.T)
        coeffs = polynomial_of(tables, phases, integers[:, None])[:, 0]
        fault = first_fault((~proved, Status.SEARCH_LIMIT))
        return basis.shift(coeffs, -centre(order, length)), fault

    def _k_best(self, z: Array, order: int) -> Array:
        size, length = z.shape
        window = min(length, LONGEST_WINDOW)
        phases = turns(z)

        def one_start(best: _Answer, number: Array) -> tuple[_Answer, None]:
            backwards = number % 2 == 1  # Every other start works from the end of the record.
            samples = jnp.where(backwards, z[:, ::-1], z)
            angles = jnp.where(backwards, phases[:, ::-1], phases)
            tables = take(lattices(order, window), number // 2)
            coeffs, costs = unwrap(samples[:, :window], tables, self.survivors, self.survivors)
            coeffs = basis.shift(coeffs, window - centre(order, window))
            at_end = _continued(coeffs, costs.astype(float), angles[:, window:], window)

            mirrored = (-1.0) ** jnp.arange(order + 1) * basis.shift(at_end.coeffs, -1)
            coeffs = jnp.where(backwards, mirrored, basis.shift(at_end.coeffs, -length))
            return choose(at_end.cost < best.cost, _Answer(coeffs, at_end.cost), best), None

        nothing = _Answer(jnp.zeros((size, order + 1)), jnp.full(size, jnp.inf, float))
        return jax.lax.scan(one_start, nothing, jnp.arange(self.starts))[0].coeffs


def _continued(coeffs: Array, costs: Array, phases: Array, seen: int) -> _Answer:
    """Recursive least squares for every survivor, with each new phase unwrapped against the
    survivor's prediction. Returns the best, about the sample after the last."""
    order = coeffs.shape[-1] - 1
    transition = basis.shift_matrix(order, 1)

    def step(survivors: _Survivors, phase: Array) -> tuple[_Survivors, None]:
        prior = survivors.belief
        error = wrap(phase[:, None] - prior.mean[0])
        innovation = kalman.weigh((error,), prior.covariance[:1], 1.0)
        posterior = kalman.correct(prior, (kalman.column(prior.covariance, 0),), innovation)
        predicted = kalman.predict(posterior, transition)
        predicted = predicted._replace(mean=tuple(map(wrap, predicted.mean)))
        return _Survivors(predicted, survivors.cost + innovation.score[0] * error), None

    belief = kalman.from_arrays(wrap(coeffs), basis.unit_covariance(order, seen, seen))
    last, _ = scan(step, _Survivors(belief, costs), phases.T)
    winner = (jnp.arange(len(costs)), jnp.argmin(last.cost, axis=1))
    return _Answer(reduce_coeffs(jnp.stack(last.belief.mean, -1)[winner]), last.cost[winner])
