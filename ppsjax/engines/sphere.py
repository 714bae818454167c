"""The exact nearest lattice point, by Schnorr and Euchner's depth-first sphere decoder."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class _Walk(NamedTuple):
    level: Array
    means: Array  # The conditional mean at each level of the current branch.
    tried: Array  # How many integers each level has tried, nearest first.
    errors: Array
    costs: Array  # costs[i] is the cost of the levels before i.
    best: Array
    radius: Array
    nodes: Array


def sphere_decode(
    target: Float[Array, " rank"],
    steps: Float[ArrayLike, "rank rank"],
    variances: Float[ArrayLike, " rank"],
    max_nodes: int,
) -> tuple[Float[Array, " rank"], Array]:
    """The integers that `k_best` looks for, and whether the search proved them the nearest
    before it had visited `max_nodes` nodes."""
    rank = len(target)
    feedback, spread = jnp.triu(jnp.asarray(steps), 1).T, jnp.asarray(variances)

    def visit(walk: _Walk) -> _Walk:
        level, tried = walk.level, walk.tried[walk.level]
        mean = target[level] - feedback[level] @ walk.errors
        nearest = mean - jnp.rint(mean)
        zigzag = (tried + 1) // 2 * jnp.where((tried % 2 == 1) == (nearest >= 0), 1, -1)
        error = nearest - zigzag
        cost = walk.costs[level] + error**2 / spread[level]
        means, errors = walk.means.at[level].set(mean), walk.errors.at[level].set(error)
        inside = cost < walk.radius
        leaf = inside & (level == rank - 1)
        descend = inside & ~leaf
        return _Walk(
            level=jnp.where(descend, level + 1, level - 1),
            means=means,
            tried=walk.tried.at[level].set(jnp.where(descend, tried + 1, 0)),
            errors=errors,
            costs=walk.costs.at[level + 1].set(cost),
            best=jnp.where(leaf, jnp.rint(means - errors), walk.best),
            radius=jnp.where(leaf, cost, walk.radius),
            nodes=walk.nodes + 1,
        )

    zeros, first = jnp.zeros_like(target), jnp.zeros((), int)
    start = _Walk(
        first,
        zeros,
        jnp.zeros(rank, int),
        zeros,
        jnp.zeros(rank + 1),
        zeros,
        zeros[0] + jnp.inf,
        first,
    )
    end = jax.lax.while_loop(lambda w: (w.level >= 0) & (w.nodes < max_nodes), visit, start)
    return end.best, end.level < 0
