"""A whole loop as one CPU kernel.

XLA launches each step of a loop as a dozen kernels or more, and for a small filter the launches
cost more than the arithmetic. A marked call is compiled as one function instead. The mark is not
documented, and XLA aborts if the call holds a sort, a scatter or a library routine. So it is used
only on versions of JAX that are tested, and only on code made of the operations listed here.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, PyTree

from .devices import room
from .tracing import is_traced

Result = TypeVar("Result")

TESTED = (0, 10) <= jax.__version_info__[:2] <= (0, 12)
_SAFE = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim clamp complex concatenate
    convert_element_type copy custom_jvp_call div eq erfc exp ge gt imag integer_pow iota is_finite
    jit le log log1p lt max min mul ne neg not or pad real reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign slice split sqrt square squeeze stack
    stop_gradient sub transpose unstack xor""".split()  # noqa: SIM905
)


def _is_safe(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name in _SAFE and all(map(_is_safe, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def as_one_kernel(function: Callable[..., Result], *args: PyTree) -> Result:
    """`function(*args)`. Derivatives are taken of the function as it is written."""
    if room():
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    program, shapes = jax.make_jaxpr(
        lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
    )(*leaves)
    plain = jaxpr_as_fun(program)

    def using_all(*leaves: Array) -> tuple[list[Array], Array]:
        """XLA also aborts if it has optimised an argument away, so all results depend on all."""
        firsts = (leaf[(0,) * leaf.ndim].real for leaf in leaves if leaf.size)
        never = jnp.less(sum((first != 0).astype(jnp.int32) for first in firsts), 0)
        return [jnp.where(never, jnp.zeros_like(x), x) for x in plain(*leaves)], never

    @jax.custom_jvp
    def marked(*leaves: Array) -> list[Array]:
        results, spare = jax.jit(using_all)(*leaves)
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        # XLA cannot compile a call with one large result, so a spare one is always kept.
        return [jax.lax.optimization_barrier((x, spare))[0] for x in results]

    marked.defjvp(functools.partial(jax.jvp, plain))
    can_mark = TESTED and _is_safe(program.jaxpr) and not is_traced(program.consts)
    results = (marked if can_mark else plain)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
