"""Small dense matrices without LAPACK, whose calls cost more than their work at these sizes."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..runtime.tracing import own_settings

Design = Array | np.ndarray  # (samples, parameters); on the host if every record shares it.


def invert(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """The inverse of symmetric matrices, by Gauss-Jordan sweeps. Any further axes come last.

    The result is symmetric to the bit, and does not depend on how rows and columns are scaled.
    A matrix that is not positive definite gives NaN.
    """
    index = np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))

    def sweep(k: Array, m: Array) -> Array:
        row = m[k]
        scale = jax.lax.rsqrt(row[k])
        edge = jnp.where(index == k, -1, row) * scale
        outer = edge[:, None] * edge
        return jnp.where((index[:, None] == k) | (index == k), 0, m) - outer

    return -jax.lax.fori_loop(0, len(matrix), sweep, (matrix + matrix.swapaxes(0, 1)) / 2)


@jax.custom_jvp
def finite_inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Array]:
    """`invert`, and whether it succeeded. A failure gives the identity, and zero derivatives."""
    inverse = invert(matrix)
    valid = jnp.all(jnp.isfinite(inverse))
    return jnp.where(valid, inverse, np.eye(len(matrix))), valid


@finite_inverse.defjvp
@own_settings
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, valid = finite_inverse(*primals)
    change = -(inverse * valid) @ tangents[0] @ inverse
    return (inverse, valid), (change, np.zeros(valid.shape, jax.dtypes.float0))


def gram(
    design: Design, weights: Float[Array | np.ndarray, "*batch n"]
) -> Float[Array, "*batch p p"]:
    """designᵀ·diag(weights)·design. A design on the host makes a whole batch one product."""
    count, size = design.shape
    if isinstance(design, np.ndarray):
        outer = (design[:, :, None] * design[:, None, :]).reshape(count, size * size)
        return jnp.matmul(weights, outer).reshape(*weights.shape[:-1], size, size)
    return (design.T * weights[..., None, :]) @ design


def weighted_fit(
    design: Design, values: Float[Array, " n"], weights: Float[Array | np.ndarray, " n"]
) -> Array:
    """Weighted least squares, for a design whose columns are of order one."""
    ridge = 1e-9 * jnp.sum(weights) * jnp.eye(design.shape[1])
    return invert(gram(design, weights) + ridge) @ ((weights * values) @ design)


def block_sums(
    values: Float[Array, "*batch n"], blocks: int, length: ArrayLike | None = None
) -> Float[Array, "*batch blocks"]:
    """Sums over `blocks` consecutive stretches of nearly equal size, which cover the first
    `length` values: all of them by default."""
    size = values.shape[-1]
    if jnp.iscomplexobj(values):
        parts = (block_sums(part, blocks, length) for part in (values.real, values.imag))
        return jax.lax.complex(*parts)
    block = (
        np.arange(size) * blocks // size if length is None else jnp.arange(size) * blocks // length
    )
    if size <= 4096:  # As a product, a whole batch is one kernel.
        return values @ (block[:, None] == np.arange(blocks)).astype(values.dtype)
    sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), block, blocks, indices_are_sorted=True)
    return jnp.moveaxis(sums, 0, -1)


def own_block_sums(values: Array, blocks: int, length: ArrayLike) -> Array:
    """`block_sums` of a complex record whose `length` is its own. Mapped over a batch,
    `block_sums` would build a matrix for each record."""
    edges = jnp.ceil(np.arange(blocks + 1) * length / blocks).astype(jnp.int32)
    before = running_sum(jnp.pad(jnp.stack([values.real, values.imag]), [(0, 0), (1, 0)]))
    return jax.lax.complex(*jnp.diff(before[:, edges]))


def smooth(values: Array, kernel: Sequence[float] | Array) -> Array:
    """A short weighted moving sum, of the same length as `values`."""
    padded = jnp.pad(values, ((len(kernel) - 1) // 2, len(kernel) // 2))
    shifted = (padded[k : k + len(values)] * kernel[k] for k in range(len(kernel)))
    return functools.reduce(jnp.add, shifted)


def pad_to(values: Array, length: int) -> Array:
    """Append zeros along the last axis."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, length - values.shape[-1])])


def running_sum(values: Array) -> Array:
    """The cumulative sum along the last axis; a product if it is short, as for `sums.total`."""
    if values.shape[-1] > 256:
        return jnp.cumsum(values, axis=-1)
    return values @ np.triu(np.ones(values.shape[-1:] * 2, values.dtype))
