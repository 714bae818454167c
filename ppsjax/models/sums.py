"""Sums over a record, in the forms that a CPU runs fastest when they are mapped over a batch."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_SUMMED_IN_ORDER = 4096  # Longer sums are left to XLA, which adds in a tree and so rounds less.
_MOST_ROWS = 4  # In one kernel. Six overflow a GPU's shared memory, and then do not compile.


def total(values: Array) -> Array:
    """The sum along the last axis. As a product, it compiles and runs faster on a CPU."""
    if values.shape[-1] > _SUMMED_IN_ORDER:
        return jnp.sum(values, axis=-1)
    return values @ np.ones(values.shape[-1], values.dtype)


@jax.custom_jvp
def totals(*rows: Array) -> tuple[Array, ...]:
    """`total` of each of several real rows of one length. One kernel makes the rows and adds them
    up, four times as fast as if they were stored first."""
    if len(rows[0]) > _SUMMED_IN_ORDER:
        return tuple(map(jnp.sum, rows))
    if len(rows) > _MOST_ROWS:
        return totals(*rows[:_MOST_ROWS]) + totals(*rows[_MOST_ROWS:])

    def add(sums: tuple[Array, ...], terms: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(jnp.add, sums, terms))

    return jax.lax.reduce(rows, tuple(np.zeros((), row.dtype) for row in rows), add, (0,))


totals.defjvp(lambda rows, changes: (totals(*rows), tuple(map(total, changes))))
