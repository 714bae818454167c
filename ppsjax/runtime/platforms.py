"""Code that has a narrow form for a CPU and a wide form for anything else.

`by_platform` alone traces both forms, which for nested uses costs seconds. Inside `in_one_form`
it traces only the form for the device that the program is expected to run on.
"""

import contextvars
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from .tracing import is_traced

T = TypeVar("T")

CPU_TAKES_WIDE_FORM = False  # Lets tests run a GPU's form on a CPU.

# Which form is being traced, or None outside `in_one_form`.
_for_cpu: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)


def is_chosen() -> bool:
    """Whether one form is being traced. A trace that JAX has kept might be of the other."""
    return _for_cpu.get() is not None


def by_platform(narrow: Callable[..., T], wide: Callable[..., T], *args: PyTree) -> T:
    """`narrow(*args)` when compiled for a CPU, and `wide(*args)` for anything else."""
    if CPU_TAKES_WIDE_FORM:
        return wide(*args)
    if _for_cpu.get() is None:
        return jax.lax.platform_dependent(*args, cpu=narrow, default=wide)
    return (narrow if _for_cpu.get() else wide)(*args)


def in_this_form(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)` in the default device's form, wherever it is later lowered. Unlike
    `in_one_form` it can be mapped and differentiated."""
    chosen = _for_cpu.get()
    token = _for_cpu.set(jax.default_backend() == "cpu" if chosen is None else chosen)
    try:
        return function(*args)
    finally:
        _for_cpu.reset(token)


def in_one_form(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)`, traced for the default device. The other form is traced only if the
    program is later lowered for another kind of device.

    The result has no rule for `vmap` or derivatives: `batching.flat_call` supplies both.
    """
    if _for_cpu.get() is not None:  # An outer call has already chosen.
        return function(*args)
    leaves, structure = jax.tree.flatten(args)

    def trace(for_cpu: bool, *leaves: Array) -> tuple[ClosedJaxpr, PyTree]:
        def flat(*leaves: Array) -> T:  # A new function, or JAX would reuse the other's trace.
            return function(*jax.tree.unflatten(structure, leaves))

        token = _for_cpu.set(for_cpu)
        try:
            return jax.make_jaxpr(flat, return_shape=True)(*leaves)
        finally:
            _for_cpu.reset(token)

    expects_cpu = jax.default_backend() == "cpu"
    expected, shapes = trace(expects_cpu, *leaves)
    if expected.effects or is_traced(expected.consts):  # A user's own method may bring either.
        return function(*args)

    def form(for_cpu: bool, *leaves: Array) -> list[Array]:
        program = expected if for_cpu == expects_cpu else trace(for_cpu, *leaves)[0]
        return jaxpr_as_fun(program)(*leaves)

    results = _deferred.bind(*leaves, form=form, shapes=tuple(expected.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _lowering(for_cpu: bool) -> Callable:
    return mlir.lower_fun(lambda *leaves, form, shapes: form(for_cpu, *leaves))


# A primitive that stands for the function until the device is known, and then lowers to its form.
_deferred = Primitive("ppsjax_in_one_form")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *_, form, shapes: shapes)
_deferred.def_impl(lambda *leaves, form, shapes: form(jax.default_backend() == "cpu", *leaves))
mlir.register_lowering(_deferred, _lowering(for_cpu=True), "cpu")
mlir.register_lowering(_deferred, _lowering(for_cpu=False))
