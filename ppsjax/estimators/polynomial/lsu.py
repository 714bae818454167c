"""Least squares phase unwrapping."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engines import kalman
from ...engines.batching import choose, take
from ...engines.lattice import VARIANTS, centre, lattice, lattices, polynomial_of
from ...engines.peak import analytic
from ...engines.sphere import sphere_decode
from ...models import basis
from ...models.aliasing import phase_of, reduce_coeffs
from ...models.checks import require_integer
from ...models.noise import AbstractNoise
from ...models.numerics import turns, wrap
from ..records import Records
from ..status import Status, first_fault
from .method import AbstractMethod, Candidate
from .unwrapping import unwrap

MAX_EXACT_SAMPLES = 60
_WINDOW = 96


class LSU(AbstractMethod):
    """The u that minimises Σ ⟨∠y_n/2π − Σ u_k n^k⟩², where ⟨·⟩ wraps to half a cycle.

    That is a nearest lattice point, found by a K-best search with `survivors` paths on each of
    `starts` differently reduced bases. The lattice covers 96 samples; past them each survivor
    goes on by recursive least squares. With `exact`, a sphere decoder proves the minimum for
    records of up to 60 samples, unless that takes more than `max_nodes` nodes.

    Source: McKilliam, Quinn, Clarkson, Moran and Vellambi, "Polynomial phase estimation by least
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
        solve = self._sphere if self.exact else self._k_best
        coeffs, fault = solve(jax.lax.stop_gradient(z), order)
        coeffs = reduce_coeffs(coeffs)
        # The least-squares fit for these integers, through which the derivative flows.
        errors = wrap(turns(z) - phase_of(coeffs, jnp.arange(records.length, dtype=float)))
        return Candidate(coeffs + basis.least_squares(errors, order), fault=fault)

    def _sphere(self, z: Array, order: int) -> tuple[Array, Array]:
        tables, phases = lattice(order, z.shape[-1]), turns(z)
        integers, proved = jax.lax.map(
            lambda target: sphere_decode(target, tables.steps, tables.variances, self.max_nodes),
            phases @ tables.rows.T,
        )
        coeffs = polynomial_of(tables, phases, integers[:, None])[:, 0]
        fault = first_fault((~proved, Status.SEARCH_LIMIT))
        return basis.shift(coeffs, -centre(order, z.shape[-1])), fault

    def _k_best(self, z: Array, order: int) -> tuple[Array, None]:
        length, window = z.shape[-1], min(z.shape[-1], _WINDOW)
        phases, signs = turns(z), (-1.0) ** jnp.arange(order + 1)

        def start(best: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
            backwards = number % 2 == 1  # Every other start works from the end of the record.
            samples, angles = (jnp.where(backwards, x[:, ::-1], x) for x in (z, phases))
            tables = take(lattices(order, window), number // 2)
            coeffs, costs = unwrap(samples[:, :window], tables, self.survivors, self.survivors)
            coeffs = basis.shift(coeffs, window - centre(order, window))
            coeffs, costs = _continue(coeffs, costs.astype(float), angles[:, window:], window)
            winner = (jnp.arange(len(z)), jnp.argmin(costs, axis=1))
            coeffs, cost = reduce_coeffs(coeffs[winner]), costs[winner]
            coeffs = jnp.where(
                backwards, signs * basis.shift(coeffs, -1), basis.shift(coeffs, -length)
            )
            return choose(cost < best[1], (coeffs, cost), best), None

        nothing = (jnp.zeros((len(z), order + 1)), jnp.full(len(z), jnp.inf, float))
        return jax.lax.scan(start, nothing, jnp.arange(self.starts))[0][0], None


def _continue(coeffs: Array, costs: Array, phases: Array, seen: int) -> tuple[Array, Array]:
    """Recursive least squares for every survivor, each new phase unwrapped against the
    survivor's prediction. All share one gain. Coefficients are about the next sample."""
    batch, survivors, terms = coeffs.shape
    transition = basis.shift_matrix(terms - 1, 1)

    def step(state: Any, phase: Array) -> tuple[Any, None]:
        mean, covariance, cost = state
        error, shrink = wrap(jnp.repeat(phase, survivors) - mean[0]), 1 / (1 + covariance[:1, :1])
        mean, covariance = kalman.correct(
            mean, covariance, covariance[:1], shrink[0] * error, shrink
        )
        mean, covariance = kalman.predict(mean, covariance, transition)
        return (wrap(mean), covariance, cost + shrink[0, 0] * error**2), None

    covariance = jnp.asarray(basis.unit_covariance(terms - 1, seen, seen))[..., None]
    state = (wrap(coeffs).reshape(-1, terms).T, covariance, costs.ravel())
    mean, _, cost = jax.lax.scan(step, state, phases.T)[0]
    return mean.T.reshape(coeffs.shape), cost.reshape(batch, survivors)
