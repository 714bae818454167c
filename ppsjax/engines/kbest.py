"""The padded K-best search for the integers nearest to a target, under a factored covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..models.numerics import stored
from ..runtime.devices import room
from ..runtime.scanning import scan
from .linalg import pad_to

_EMPTY = 1e30  # The cost of a slot that holds no survivor yet.
_COMPARED_IN_PAIRS = 32
_LONG_PATH = 48  # From here, the kernel that `_settled` brings about is vectorised.


class _Children(NamedTuple):
    """Every survivor's branches at one level of the lattice."""

    paths: Array  # Each survivor's integers so far, and the conditional means of the rest.
    costs: Array
    errors: Array  # From each child's integer to its conditional mean.


def cheapest(
    costs: Float[Array, "candidates batch"], errors: Float[Array, "candidates batch"], count: int
) -> tuple[Int[Array, "count batch"], Float[Array, "count batch"], Float[Array, "count batch"]]:
    """The indices of the `count` least costs in order, with those costs and their errors.

    For a few candidates, comparing all pairs vectorises on any device and is twice as fast as
    `top_k`. The index in the low bits of each cost breaks ties.
    """
    if len(costs) > _COMPARED_IN_PAIRS:
        least, index = jax.lax.top_k(-costs.T, count)
        return index.T, -least.T, jnp.take_along_axis(errors, index.T, axis=0)
    index = jnp.arange(len(costs), dtype=jnp.int32)[:, None]
    low = (1 << (len(costs) - 1).bit_length()) - 1
    keys = jax.lax.bitcast_convert_type(costs, jnp.int32) & ~low | index
    chosen = jnp.sum(keys[:, None] < keys, axis=0, dtype=jnp.int32)[:, None] == index[:count]
    keys, errors = (
        jnp.sum(jnp.where(chosen, x[:, None], 0), axis=0, dtype=jnp.int32)
        for x in (keys, jax.lax.bitcast_convert_type(errors, jnp.int32))
    )
    costs, errors = (jax.lax.bitcast_convert_type(x, jnp.float32) for x in (keys & ~low, errors))
    return keys & low, costs, errors


def _settled(paths: Array, at: Array) -> Array:
    """The paths with their newest integers rounded. That changes no result, but on a CPU it makes
    XLA gather and update each level's paths in one kernel, in half the time of two."""
    newest = jax.lax.dynamic_index_in_dim(paths, at, 2)
    return jax.lax.dynamic_update_index_in_dim(paths, jnp.rint(newest), at, 2)


def k_best(
    target: Float[Array, "batch rank"],
    steps: Float[ArrayLike, "*batch rank rank"],
    variances: Float[ArrayLike, "*batch rank"],
    survivors: int,
    children: int = 2,
) -> tuple[Float[Array, "batch survivors rank"], Float[Array, "batch survivors"]]:
    """The integer vectors k of least (target − k)ᵀ C⁻¹ (target − k) found, and those costs,
    cheapest first. C = L·diag(variances)·Lᵀ, and row i of `steps` is column i of L. In float32.
    """
    batch, rank = target.shape
    width = -(-rank // 8) * 8  # Whole SIMD registers.
    reach = jnp.array([0, 1, -1][:children], jnp.float32)[:, None, None]
    first_row = jnp.arange(batch, dtype=jnp.uint32) * survivors

    def branch(paths: Array, costs: Array, at: Array) -> _Children:
        mean = jax.lax.dynamic_index_in_dim(paths, at, 2, keepdims=False).T
        nearest = stored(mean - jnp.rint(mean))
        errors = stored((nearest - reach * jnp.where(nearest < 0, -1, 1)).reshape(-1, batch))
        costs = stored(jnp.tile(costs, (children, 1)) + errors**2 * precisions[at])
        return _Children(paths, costs, errors)

    # The children are stored, and the scan carries them in place of the survivors. Otherwise XLA
    # fuses their making into the ranking, and makes each of them again for every comparison.
    def step(children: _Children, at: Array) -> tuple[_Children, None]:
        kept, costs, error = cheapest(children.costs, children.errors, survivors)
        parents = (first_row + kept.astype(jnp.uint32) % survivors).T
        paths = children.paths.reshape(-1, width).at[parents].get(mode="promise_in_bounds")
        # L's unit diagonal makes this one subtraction leave the new integer in its place too.
        paths -= error.T[..., None] * columns[at][..., None, :]
        if width >= _LONG_PATH and not room():
            paths = _settled(paths, at)
        return branch(paths, costs, at + 1), None

    columns = jnp.moveaxis(pad_to(jnp.asarray(steps, jnp.float32), width), -2, 0)
    # A last precision of zero makes the children of the last step cost what their parents do.
    precisions = jnp.moveaxis(pad_to(1 / jnp.asarray(variances, jnp.float32), rank + 1), -1, 0)
    paths = jnp.repeat(pad_to(target.astype(jnp.float32), width)[:, None], survivors, axis=1)
    is_empty = np.arange(survivors)[:, None] > 0
    costs = jnp.broadcast_to((_EMPTY * is_empty).astype(np.float32), (survivors, batch))
    order = jnp.arange(rank, dtype=jnp.uint32)
    # Two levels a turn pass the paths to and fro between two buffers; one would copy them back.
    last, _ = scan(step, branch(paths, costs, order[0]), order, stride=2)
    return jnp.rint(last.paths[..., :rank]), last.costs[:survivors].T
