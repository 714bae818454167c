"""Work in float64 for a caller who has x64 off, and hand back 32-bit results.

A direct call only needs the setting changed while it runs. But inside the caller's `jit`, `vmap` or
`grad`, JAX comes back to the code later, with x64 off again. So there the work is hidden in one
primitive whose arguments and results are 32-bit, and whose every rule turns x64 on.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .compiling import compiled
from .tracing import FLOAT32_IS_WANTED, is_direct, is_traced, own_settings

P = ParamSpec("P")
T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]

_NARROW = {
    np.dtype(f"{kind}{size}"): f"{kind}{size // 2}" for kind, size in zip("fiuc", (8, 8, 8, 16))
}


@contextlib.contextmanager
def in_float32() -> Iterator[None]:
    """With x64 off, and no work widened either."""
    with FLOAT32_IS_WANTED(True), jax.enable_x64(False):
        yield


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with x64 on. If it was off, the result's `for_float32` has the last word, where it
    has one, and then its arrays are rounded. A call with `float32=True` works in 32 bits."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if kwargs.get("float32"):
            args, kwargs = jax.tree.map(_rounded, (args, kwargs))
            with in_float32():
                return _narrowed(function(*args, **kwargs))
        if jax.config.jax_enable_x64 or FLOAT32_IS_WANTED.value:  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        if is_direct():
            with jax.enable_x64(True):
                return _narrowed(function(*args, **kwargs))
        rest: list[Any] = []

        def closed() -> list[Array]:
            arrays, others = eqx.partition(_narrowed(function(*args, **kwargs)), eqx.is_array)
            rest[:] = jax.tree.structure(arrays), others
            return jax.tree.leaves(arrays)

        with jax.enable_x64(True):
            program = jax.make_jaxpr(closed)()
        traced = [k for k, constant in enumerate(program.consts) if is_traced(constant)]
        constants = _put(program.consts, traced, [None] * len(traced))
        jaxpr = program.jaxpr
        results = _bind(
            lambda *given: jax.core.eval_jaxpr(jaxpr, _put(constants, traced, given)),
            [program.consts[k] for k in traced],
        )
        return eqx.combine(rest[0].unflatten(results), rest[1])

    return call


@compiled
def _narrowed(result: PyTree) -> PyTree:
    result = result.for_float32() if hasattr(result, "for_float32") else result
    return jax.tree.map(_rounded, result)


def _rounded(x: Any) -> Any:
    return x.astype(_NARROW[x.dtype]) if isinstance(x, jax.Array) and x.dtype in _NARROW else x


def needing_float64(function: Callable[..., T]) -> Callable[..., T]:
    """A stage that works in float64 even in a call that asked for float32."""
    widening = in_float64(lambda *args: function(*jax.tree.map(_widened, args)))

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        if not FLOAT32_IS_WANTED.value:
            return function(*args)
        with FLOAT32_IS_WANTED(False):
            return widening(*args)

    return call


def _widened(x: Any) -> Any:
    return x.astype(np.promote_types(x.dtype, float)) if eqx.is_inexact_array(x) else x


def _put(values: Sequence, places: Sequence[int], new: Sequence) -> list:
    """A copy with other values in some places."""
    replaced = dict(zip(places, new))
    return [replaced.get(k, value) for k, value in enumerate(values)]


def _bind(function: Flat, arrays: Sequence, smooth: Flat | None = None) -> list[Array]:
    """`function(*arrays)`. Its derivatives are those of `smooth`, which has the same values."""
    with jax.enable_x64(True):
        program = jax.make_jaxpr(own_settings(function))(*arrays)
    run = jaxpr_as_fun(program)
    return _hidden.bind(*arrays, run=run, smooth=smooth or run, shapes=tuple(program.out_avals))


def _packed(x: Array) -> Array:
    """The bits of a 64-bit array, along last axes."""
    x = jnp.asarray(x)
    if x.dtype not in _NARROW:
        return x
    parts = jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x
    return jax.lax.bitcast_convert_type(parts, np.uint32)


def _unpacked(bits: Array, dtype: np.dtype) -> Array:
    if dtype not in _NARROW:
        return bits
    if dtype.kind == "c":
        return jax.lax.complex(*jax.lax.bitcast_convert_type(bits, np.float64))
    return jax.lax.bitcast_convert_type(bits, dtype)


def _jvp(primals: Sequence, tangents: Sequence, run: Flat, smooth: Flat, shapes: tuple) -> tuple:
    """The values are worked out once. What their derivative needs is handed on as bits."""
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    floats = [k for k, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, np.inexact)]
    saved: list[Any] = []

    def linearised(*primals: Array) -> tuple[Sequence[Array], Flat]:
        def of_moving(*values: Array) -> tuple[list[Array], Sequence[Array]]:
            results = smooth(*_put(primals, moving, values))
            return [results[k] for k in floats], results

        _, linear, results = jax.linearize(of_moving, *(primals[k] for k in moving), has_aux=True)
        return results, linear

    def forward(*primals: Array) -> list[Array]:
        results, linear = linearised(*primals)
        residuals, structure = jax.tree.flatten(linear)
        saved[:] = structure, [jnp.result_type(x) for x in residuals]
        return [*results, *map(_packed, residuals)]

    def from_bits(*given: Array) -> Sequence[Array]:
        residuals = map(_unpacked, given[len(primals) : -len(moving)], saved[1])
        return saved[0].unflatten(residuals)(*given[-len(moving) :])

    def afresh(*given: Array) -> Sequence[Array]:  # Bits have no derivative of their own.
        return linearised(*given[: len(primals)])[1](*given[-len(moving) :])

    results = _bind(forward, primals)
    bits = results[len(shapes) :]
    slopes = _bind(from_bits, [*primals, *bits, *(tangents[k] for k in moving)], afresh)
    zeros = [ad.Zero(shape.to_tangent_aval()) for shape in shapes]
    return results[: len(shapes)], _put(zeros, floats, slopes)


def _transpose(pulls: Sequence, *given: Any, run: Flat, smooth: Flat, shapes: tuple) -> list:
    linear = [k for k, x in enumerate(given) if ad.is_undefined_primal(x)]
    known = [k for k in range(len(given)) if k not in linear]
    pulled = [k for k, pull in enumerate(pulls) if type(pull) is not ad.Zero]
    avals, blank = [given[k].aval for k in linear], [None] * len(given)

    def transposed(function: Flat, *arrays: Array) -> Sequence[Array]:
        def of_linear(*values: Array) -> list[Array]:
            results = function(*_put(_put(blank, known, arrays), linear, values))
            return [results[k] for k in pulled]

        return jax.linear_transpose(of_linear, *avals)(list(arrays[len(known) :]))

    arrays = [given[k] for k in known] + [pulls[k] for k in pulled]
    results = _bind(
        functools.partial(transposed, run), arrays, functools.partial(transposed, smooth)
    )
    return _put(blank, linear, results)


def _batched(
    _: Any, arrays: Sequence, axes: Sequence, run: Flat, smooth: Flat, shapes: tuple
) -> tuple:
    if all(axis is None for axis in axes):
        return _hidden.bind(*arrays, run=run, smooth=smooth, shapes=shapes), [None] * len(shapes)
    run, smooth = (jax.vmap(function, tuple(axes)) for function in (run, smooth))
    return _bind(run, arrays, smooth), [0] * len(shapes)


def _run(*arrays: Array, run: Flat, **_: Any) -> Sequence[Array]:
    with jax.enable_x64(True):
        return run(*arrays)


def _lower(context: Any, *arrays: Any, **settings: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_run)(context, *arrays, **settings)


_hidden = Primitive("ppsjax_in_float64")
_hidden.multiple_results = True
_hidden.def_impl(_run)
_hidden.def_abstract_eval(lambda *_, shapes, **__: shapes)
mlir.register_lowering(_hidden, _lower)
ad.primitive_jvps[_hidden] = _jvp
ad.primitive_transposes[_hidden] = _transpose
batching.fancy_primitive_batchers[_hidden] = _batched
