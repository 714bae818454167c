"""How entry points are compiled. On a CPU they get XLA's older code generator, which compiles this
package's hundreds of small kernels in two thirds of the time, and runs them as fast."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def quick_options() -> dict[str, Any] | None:
    """The compiler's options that choose it, or None if this XLA does not know them."""
    options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 8}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options if jax.default_backend() == "cpu" else None


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`function` under `equinox.filter_jit` and the package's own settings."""
    import equinox as eqx  # The command line's cache uses this file, and must start quickly.

    from ..models.checks import is_traced
    from ..models.numerics import own_settings

    traced = own_settings(function)
    usual = eqx.filter_jit(traced)

    @functools.cache
    def quick() -> Callable[P, T]:
        return eqx.filter_jit(traced, compiler_options=quick_options())  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Only an outermost jit takes options. Inside another, even a sum of constants is traced.
        if is_traced((args, jax.lax.add(0, 0))):
            return usual(*args, **kwargs)
        return quick()(*args, **kwargs)

    return call
