"""Elementwise functions that a CPU computes one way, and any other device another."""

from collections.abc import Callable

from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

Function = Callable[[Array], tuple[Array, ...]]


def by_device(name: str, results: int, on_a_cpu: Function, elsewhere: Function) -> Primitive:
    """A primitive that takes one array to `results` others of its shape and type. The way is
    chosen when a program is compiled. The caller gives it a derivative."""
    primitive = Primitive(f"ppsjax_{name}")
    primitive.multiple_results = True
    primitive.def_impl(elsewhere)
    primitive.def_abstract_eval(lambda x: [x] * results)
    mlir.register_lowering(primitive, mlir.lower_fun(on_a_cpu), "cpu")
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere))
    batching.fancy_primitive_batchers[primitive] = lambda _, values, axes: (
        primitive.bind(*values),
        [axes[0]] * results,
    )
    return primitive
