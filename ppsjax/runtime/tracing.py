"""The JAX settings and the precision under which the package is traced."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike

P = ParamSpec("P")
T = TypeVar("T")

# JAX keeps a separate trace of a function for each value of these.
ROOM = jax.make_user_context(None)  # See `devices.room`.
FLOAT32_IS_WANTED = jax.make_user_context(False)
EDITION = jax.make_user_context("")  # Of a user's code, whose globals JAX reads only once for each.

X64_REMEDY = 'call jax.config.update("jax_enable_x64", True) at the start of your program'


def is_traced(value: object) -> bool:
    """Whether any part of `value` is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_spread(value: object) -> bool:
    """Whether any part of a known `value` lies on several devices."""
    return any(isinstance(x, jax.Array) and len(x.devices()) > 1 for x in jax.tree.leaves(value))


def is_direct() -> bool:
    """Whether this code runs outside every `jit`, `vmap` and `grad`. Its arguments cannot say,
    because a user's method may close over a traced value."""
    return get_opaque_trace_state() == _outermost_state()


@functools.cache
def _outermost_state() -> object:
    """That of a new thread, since the present one may be inside a transformation."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(get_opaque_trace_state).result()


def frozen(tree: T) -> T:
    """With no derivative. Leaves that are not arrays, as in a user's model, stay as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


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
            # JAX tells no mesh from an empty one, and would trace the same code for each.
            jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()),
        ):
            return function(*args, **kwargs)

    return wrapped


def with_present_settings(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with the present precision and device if it runs later or in another thread."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
    room, float32, edition = ROOM.value, FLOAT32_IS_WANTED.value, EDITION.value

    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            ROOM(room),
            FLOAT32_IS_WANTED(float32),
            EDITION(edition),
        ):
            return function(*args, **kwargs)

    return wrapped


def widest_float() -> np.dtype:
    """Float64 if x64 is on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def widen(x: ArrayLike | Sequence[float]) -> Array:
    """`x` as the widest real or complex type available."""
    return jnp.asarray(x, complex if jnp.iscomplexobj(x) else float)
