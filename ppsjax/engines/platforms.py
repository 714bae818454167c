"""Code that has a narrow form for a CPU and a wide form for anything else."""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from ..models.checks import is_traced

CPU_TAKES_WIDE_FORM = False  # Lets tests run a GPU's form on a CPU.

_for_cpu: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)


def by_platform(narrow: Callable[..., Any], wide: Callable[..., Any], *args: Any) -> Any:
    """`narrow(*args)` when compiled for a CPU, and `wide(*args)` for anything else."""
    narrow = wide if CPU_TAKES_WIDE_FORM else narrow
    if _for_cpu.get() is None:
        return jax.lax.platform_dependent(*args, cpu=narrow, default=wide)
    return (narrow if _for_cpu.get() else wide)(*args)


def in_one_form(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, with each `by_platform` in it tracing one form, which saves seconds. The
    other is traced only if the program is lowered for another kind of device.

    The result has no rule for `vmap` or derivatives: `batching.flat_call` supplies both.
    """
    leaves, structure = jax.tree.flatten(args)

    def traced(for_cpu: bool, *leaves: Array) -> Any:
        token = _for_cpu.set(for_cpu)
        try:  # A new function each time, or JAX would reuse the other form's trace.
            flat = lambda *x: function(*jax.tree.unflatten(structure, x))  # noqa: E731
            return jax.make_jaxpr(flat, return_shape=True)(*leaves)
        finally:
            _for_cpu.reset(token)

    likely = _for_cpu.get()
    likely = jax.default_backend() == "cpu" if likely is None else likely
    program, shapes = traced(likely, *leaves)
    if program.effects or is_traced(program.consts):  # A user's own method may bring either.
        return function(*args)

    def form(for_cpu: bool, *leaves: Array) -> list[Array]:
        return jaxpr_as_fun(program if for_cpu == likely else traced(for_cpu, *leaves)[0])(*leaves)

    results = _late.bind(*leaves, form=form, shapes=tuple(program.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_late = Primitive("ppsjax_in_one_form")
_late.multiple_results = True
_late.def_abstract_eval(lambda *_, form, shapes: shapes)
_late.def_impl(lambda *leaves, form, shapes: form(jax.default_backend() == "cpu", *leaves))
mlir.register_lowering(_late, mlir.lower_fun(lambda *x, form, shapes: form(True, *x)), "cpu")
mlir.register_lowering(_late, mlir.lower_fun(lambda *x, form, shapes: form(False, *x)))
