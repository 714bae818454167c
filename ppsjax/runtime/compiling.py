"""How entry points are compiled. On a CPU they get XLA's older code generator, which compiles this
package's hundreds of small kernels in two thirds of the time, and runs them as fast."""

import functools
import threading
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from . import cache
from .tracing import is_traced, own_settings

T = TypeVar("T")


Options = dict[str, bool | int | str]

_OLDER_GENERATOR: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 8,
}
# For programs of a thousand kernels, which then compile in half the time and run a little slower.
_LIGHT: Options = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # It makes three kernels of every sum.
}


def quick_options(large: bool = False) -> Options | None:
    """The compiler's options for a direct call, or None if this XLA does not know them."""
    return _if_known(*(_LIGHT if large else {}).items())


@functools.cache
def _if_known(*effort: tuple[str, bool | int | str]) -> Options | None:
    if jax.default_backend() != "cpu":
        return None
    has_older = jax.__version_info__ < (0, 11)  # Later versions abort when asked for it.
    options = dict(effort) | (_OLDER_GENERATOR if has_older else {})
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options


def is_direct(*values: object) -> bool:
    """Whether a call is made on known values, and not inside `jit`, `vmap` or `grad`."""
    return not is_traced((values, jax.lax.add(0, 0)))  # Inside `jit` even this sum is traced.


def compiled(function: Callable[..., T], large: bool = False) -> Callable[..., T]:
    """`function` under `equinox.filter_jit` and the package's own settings."""
    traced = own_settings(function)
    usual = eqx.filter_jit(traced)
    first_call = threading.RLock()  # Or two threads would compile the same program side by side.
    seen = set()

    @functools.cache
    def quick() -> Callable[..., T]:
        return eqx.filter_jit(traced, compiler_options=quick_options(large))  # type: ignore[call-overload]

    def direct(args: tuple) -> T:
        if cache.can_keep(args):
            return cache.run_kept(traced, args, quick_options(large))
        return quick()(*args)

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        if not is_direct(args):  # Only an outermost jit takes options.
            return usual(*args)
        shapes = tuple(
            (getattr(x, "shape", None), getattr(x, "dtype", None)) for x in jax.tree.leaves(args)
        )
        if shapes in seen:
            return direct(args)
        with first_call:
            result = direct(args)
        seen.add(shapes)
        return result

    return call
