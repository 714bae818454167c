"""Code that has a narrow form for a CPU and a wide form for anything else.

`by_platform` alone traces both forms, which for nested uses costs seconds. Inside `Forms`
it traces only the form for the device that the program is expected to run on.
"""

import contextvars
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from .tracing import is_traced, uncollected

T = TypeVar("T")

CPU_TAKES_WIDE_FORM = False  # Lets tests run a GPU's form on a CPU.

# Which form is being traced, or None outside `Forms`.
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


@uncollected()
def _in_form(for_cpu: bool, function: Callable[..., T], *args: PyTree) -> T:
    token = _for_cpu.set(for_cpu)
    try:
        return function(*args)
    finally:
        _for_cpu.reset(token)


class Forms(Generic[T]):
    """A function that is traced only in the forms that are needed, and once in each: its value and
    its derivative share a trace."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.function = function
        self.expects_cpu = jax.default_backend() == "cpu"
        self.traces: dict[Hashable, tuple[ClosedJaxpr, PyTree]] = {}

    def _trace(self, for_cpu: bool, args: tuple) -> tuple[ClosedJaxpr, PyTree]:
        leaves, structure = jax.tree.flatten(args)
        key = (for_cpu, jax.config.jax_enable_x64, structure, *map(jax.typeof, leaves))  # type: ignore[attr-defined]
        if key not in self.traces:
            # A new function, or JAX would reuse the other form's trace.
            tracer = jax.make_jaxpr(lambda *args: self.function(*args), return_shape=True)
            self.traces[key] = _in_form(for_cpu, tracer, *args)
        return self.traces[key]

    def deferred(self, *args: PyTree) -> T:
        """Its value, in the form of whichever device the program is later lowered for. This has no
        rule for `vmap` or derivatives: `batching.flat_call` supplies both."""
        if is_chosen():
            return self.function(*args)
        expected, shapes = self._trace(self.expects_cpu, args)
        if expected.effects or is_traced(expected.consts):  # A user's own method may bring either.
            return self.function(*args)
        leaves, structure = jax.tree.flatten(args)

        def form(for_cpu: bool, *leaves: Array) -> list[Array]:
            program = expected
            if for_cpu != self.expects_cpu:
                program, _ = self._trace(for_cpu, jax.tree.unflatten(structure, leaves))
            return jaxpr_as_fun(program)(*leaves)

        results = _deferred.bind(*leaves, form=form, shapes=tuple(expected.out_avals))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def inline(self, *args: PyTree) -> T:
        """Its value in the default device's form, which can be mapped and differentiated."""
        if is_chosen():
            return self.function(*args)
        program, shapes = self._trace(self.expects_cpu, args)
        results = _in_form(self.expects_cpu, jaxpr_as_fun(program), *jax.tree.leaves(args))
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
