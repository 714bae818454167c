"""The padded K-best search for the integers nearest to a target, under a factored covariance."""

import functools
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
_FEW, _COMPARED_IN_PAIRS = 32, 512  # Candidates.
_LONG_PATH = 48  # From here, the kernel that `_settled` brings about is vectorised.


class _Children(NamedTuple):
    """Every survivor's branches at one level of the lattice."""

    paths: Array  # Each survivor's integers so far, and the conditional means of the rest.
    costs: Array
    errors: Array  # From each child's integer to its conditional mean.


def cheapest(costs: Float[Array, " candidates"], count: int) -> Int[Array, " count"]:
    """The indices of the `count` least costs, in order.

    On a CPU, comparing all pairs of up to some hundreds is several times as fast as `top_k`. On an
    accelerator it would only take more kernels.
    """
    if len(costs) > _COMPARED_IN_PAIRS or len(costs) % 2 or room():
        return jax.lax.top_k(-costs, count)[1]
    keys, low = _keys(costs)
    keys = jax.lax.div(keys, keys & 1 | 1)  # By one, which keeps them as `stored` does.
    halves = jnp.split(keys, 2)
    rank = _sum_of_both([(half[:, None] < keys).astype(jnp.int32) for half in halves])
    is_at = [ranks[:, None] == np.arange(count, dtype=np.int32) for ranks in jnp.split(rank, 2)]
    return _sum_of_both([jnp.where(at, half[:, None], 0) for at, half in zip(is_at, halves)]) & low


def _keys(costs: Array) -> tuple[Array, int]:
    """Integers in the order of the costs. Their low bits, under the mask that is returned, hold
    each one's index along the first axis, which also breaks ties."""
    bits = jax.lax.bitcast_convert_type(costs, jnp.int32)
    ordered = jnp.where(
        bits < 0, bits ^ jnp.iinfo(jnp.int32).max, bits
    )  # Negatives sort backwards.
    low = (1 << (len(costs) - 1).bit_length()) - 1
    return ordered & ~low | jax.lax.broadcasted_iota(jnp.int32, costs.shape, 0), low


def _sum_of_both(halves: list[Array]) -> Array:
    """Along the first axis. XLA would store the terms of one long sum, but not those of a pair."""
    zeros = [np.int32(0)] * 2
    return jnp.add(*jax.lax.reduce(halves, zeros, lambda a, b: list(map(jnp.add, a, b)), (0,)))


def _survivors(children: _Children, count: int) -> tuple[Array, ...]:
    """The indices of each record's cheapest children, with their costs and errors."""
    _, costs, errors = children
    if len(costs) > _FEW:
        kept = jax.vmap(functools.partial(cheapest, count=count))(costs.T).T
        return kept, *(jnp.take_along_axis(x, kept, axis=0) for x in (costs, errors))
    # With few, vectors run along the batch, and a sum picks them sooner than indexing does.
    keys, low = _keys(costs)
    rank = jnp.sum(keys[:, None] < keys, axis=0, dtype=jnp.int32)
    chosen = rank[:, None] == np.arange(count, dtype=np.int32)[:, None]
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
        kept, costs, error = _survivors(children, survivors)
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
