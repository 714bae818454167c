"""Large symmetric systems on an image, by conjugate gradients."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...models.numerics import stored
from .grids import Image, Links, gathered, laplacian

Operator = Callable[[Image], Image]

_DAMPING = 0.8  # Of a Jacobi sweep: the best for a five-point stencil.
# Blocks of constant value are twice too stiff, so their correction is stretched.
_COARSE_GAIN = 1.8
_COARSEST = 4


class _Descent(NamedTuple):
    solution: Image
    residual: Image
    direction: Image
    size: Array  # Of the last residual, under the preconditioner.


def conjugate_gradients(
    matrix: Operator, target: Image, precondition: Operator, steps: int
) -> Image:
    """An approximate solution of matrix(x) = target, from x = 0."""
    tiny = jnp.finfo(target.dtype).tiny ** 0.4

    def step(old: _Descent, _: None) -> tuple[_Descent, None]:
        pointed = precondition(old.residual)
        size = jnp.sum(old.residual * pointed)
        direction = pointed + size / (old.size + tiny) * old.direction
        image = matrix(direction)
        stride = size / (jnp.sum(direction * image) + tiny)
        return _Descent(
            old.solution + stride * direction, old.residual - stride * image, direction, size
        ), None

    start = _Descent(0 * target, target, 0 * target, jnp.ones((), target.dtype))
    return jax.lax.scan(step, start, length=steps)[0].solution


def _pooled(image: Array, rows: int, columns: int) -> Array:
    """Sums over blocks of this shape."""
    spare = ((0, -image.shape[0] % rows), (0, -image.shape[1] % columns))
    padded = jnp.pad(image, spare)
    corners = (padded[i::rows, j::columns] for i in range(rows) for j in range(columns))
    return functools.reduce(jnp.add, corners)


def multigrid(weights: Links) -> Operator:
    """A preconditioner for `laplacian(weights, ·)`. Coarser grids inherit the weights, so it copes
    with masks and cuts, which a cosine transform does not."""
    shape = (weights.right.shape[0], weights.down.shape[1])
    step = _DAMPING / (gathered(weights, sign=1) + 1e-20)
    if min(shape) <= _COARSEST:
        return lambda residual: 2 * step * residual - step * laplacian(weights, step * residual)
    coarser = multigrid(
        Links(_pooled(weights.down[1::2], 1, 2), _pooled(weights.right[:, 1::2], 2, 1))
    )

    def cycle(residual: Image) -> Image:
        x = stored(step * residual)
        correction = coarser(_pooled(stored(residual - laplacian(weights, x)), 2, 2))
        correction = jnp.repeat(jnp.repeat(correction, 2, 0), 2, 1)[: shape[0], : shape[1]]
        x = stored(x + _COARSE_GAIN * correction)
        return x + step * (residual - laplacian(weights, x))

    return cycle
