"""The JAX settings and the precision under which the package is traced."""

import contextlib
import contextvars
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

P = ParamSpec("P")
T = TypeVar("T")

FLOAT32_IS_WANTED = contextvars.ContextVar("float32_is_wanted", default=False)
X64_REMEDY = 'call jax.config.update("jax_enable_x64", True) at the start of your program'


def is_traced(value: object) -> bool:
    """Whether any part of `value` is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with NumPy's promotion rules and full-precision products (no TF32).

    The caller's settings, strict ones too, are back in force when it returns.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return wrapped


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Around a long trace. It makes millions of objects that all stay in use, and Python would go
    through them again and again in search of garbage."""
    if collects := gc.isenabled():  # Otherwise it is left to whoever turned it off.
        gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def widest_float() -> np.dtype:
    """Float64 if x64 is on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def widen(x: ArrayLike | Sequence[float]) -> Array:
    """`x` as the widest real or complex type available."""
    return jnp.asarray(x, complex if jnp.iscomplexobj(x) else float)
