"""Searches of the unwrapping lattice over one window of each record."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ....engines.kbest import k_best
from ....engines.lattice import Lattice, polynomial_of, unit_factor
from ....models.numerics import abs2, turns
from ....runtime.batching import in_pieces

Survivors = tuple[Float[Array, "batch kept terms"], Float[Array, "batch kept"]]

LONGEST_WINDOW = 96  # Reducing a longer lattice takes seconds, and gains little.
# A phase is trusted by its sample's relative size plus this, which allows for the signal under it.
_BASE_TRUST = 0.4
_LEAST_TRUST = 0.02  # For a missing sample, so that the covariance stays finite.


def unwrap(
    z: Complex[Array, "batch window"], tables: Lattice, survivors: int, keep: int = 1
) -> Survivors:
    """The `keep` best polynomials, about the lattice's centre, and their sums of squared phase
    errors. All records share one factorisation."""

    def search(z: Array) -> Survivors:
        phases = turns(z)
        integers, costs = k_best(phases @ tables.rows.T, tables.steps, tables.variances, survivors)
        return polynomial_of(tables, phases, integers[:, :keep]), costs[:, :keep]

    return in_pieces(search, jax.lax.stop_gradient(z), 512 // survivors, growth=2 * survivors)


def unwrap_weighted(
    z: Complex[Array, "batch window"],
    weights: Array,
    tables: Lattice,
    survivors: int,
    keep: int = 1,
) -> Float[Array, "batch kept terms"]:
    """`unwrap`, trusting each phase by the size of its sample. That is worth about 1 dB and
    copes with gaps, but each record needs its own factorisation."""
    size = jnp.sqrt(abs2(z) * jnp.sum(weights, -1, keepdims=True))
    size /= jnp.sqrt(jnp.sum(weights * abs2(z), -1, keepdims=True)) + 1e-30
    trust = (
        weights / (jnp.max(weights, -1, keepdims=True) + 1e-30) * (size + _BASE_TRUST)
        + _LEAST_TRUST
    )
    rows = jnp.asarray(tables.rows, jnp.float32)
    covariance = (rows / trust[:, None].astype(jnp.float32)) @ rows.T
    # One at a time on a CPU: given a batch, LAPACK waits on the pool that it runs in, and with
    # several devices every thread can end up waiting.
    factor = in_pieces(
        lambda c: jnp.linalg.cholesky(c, symmetrize_input=False), covariance, 1, growth=2
    )
    steps, variances = unit_factor(factor)
    # A missing sample gets an arbitrary phase that is no polynomial, so that it draws no fit.
    phases = jnp.where(weights > 0, turns(z), jnp.sin(jnp.arange(z.shape[-1]) ** 2.0) / 2)
    integers, _ = k_best(phases @ tables.rows.T, steps, variances, survivors, children=3)
    return polynomial_of(tables, phases, integers[:, :keep])
