"""The padded K-best search for the integers nearest to a target, under a factored covariance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

_EMPTY = 1e30  # The cost of a slot that holds no survivor yet.


def _cheapest(costs: Float[Array, "candidates batch"], count: int) -> Int[Array, "count batch"]:
    """Indices of the `count` least costs, in order.

    Up to 32 candidates, comparing all pairs is two vectorised kernels and twice as fast as
    `top_k`. The index in the low bits of each cost breaks ties.
    """
    if len(costs) > 32:
        return jax.lax.top_k(-costs.T, count)[1].T
    index = jnp.arange(len(costs), dtype=jnp.int32)[:, None]
    bits = (len(costs) - 1).bit_length()
    keys = jax.lax.bitcast_convert_type(costs, jnp.int32) >> bits << bits | index
    rank = jnp.sum(keys[:, None] < keys, axis=0, dtype=jnp.int32)
    chosen = rank[:, None] == index[:count]
    return jnp.sum(jnp.where(chosen, index[:, None], 0), axis=0, dtype=jnp.int32)


def k_best(
    target: Float[Array, "batch rank"],
    steps: Float[ArrayLike, "*batch rank rank"],
    variances: Float[ArrayLike, "*batch rank"],
    survivors: int,
    children: int = 2,
) -> tuple[Float[Array, "batch survivors rank"], Float[Array, "batch survivors"]]:
    """The integer vectors k of least (target − k)ᵀ C⁻¹ (target − k) found, and those costs,
    cheapest first. C = L·diag(variances)·Lᵀ, and row i of `steps` is column i of L.
    All in float32.
    """
    batch, rank = target.shape
    reach = jnp.array([0, 1, -1][:children], jnp.float32)[:, None, None]

    def step(
        state: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        # A survivor holds its integers so far, and the conditional means of the rest.
        paths, costs = state
        at, column, variance = row
        mean = jax.lax.dynamic_index_in_dim(paths, at, 2, keepdims=False).T
        nearest = mean - jnp.rint(mean)
        errors = (nearest - reach * jnp.where(nearest < 0, -1, 1)).reshape(-1, batch)
        totals = jnp.tile(costs, (children, 1)) + errors**2 / variance
        kept = _cheapest(totals, survivors)
        error = _pick(errors, kept, 0).T
        paths = _pick(paths, (kept % survivors).T[..., None], 1)
        # L's unit diagonal makes this one subtraction leave the new integer in its place too.
        return (paths - error[..., None] * column[..., None, :], _pick(totals, kept, 0)), None

    paths = jnp.broadcast_to(target.astype(jnp.float32)[:, None], (batch, survivors, rank))
    costs = jnp.full((survivors, batch), _EMPTY, jnp.float32).at[0].set(0)
    rows = (
        jnp.arange(rank),
        jnp.moveaxis(jnp.asarray(steps, jnp.float32), -2, 0),
        jnp.moveaxis(jnp.asarray(variances, jnp.float32), -1, 0),
    )
    (paths, costs), _ = jax.lax.scan(step, (paths, costs), rows)
    return jnp.rint(paths), costs.T


def _pick(values: Array, index: Array, axis: int) -> Array:
    return jnp.take_along_axis(
        values, index, axis, mode="promise_in_bounds", wrap_negative_indices=False
    )
