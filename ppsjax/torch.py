"""JAX functions as differentiable functions of PyTorch tensors. It needs the extra `torch`."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .runtime.devices import share_the_card

try:
    import torch
except ImportError as error:
    raise ImportError(
        'ppsjax.torch needs PyTorch: install ppsjax with the extra "torch"'
    ) from error

share_the_card()

_FIRST_ORDER_ONLY = (
    "ppsjax.torch gives only first derivatives in reverse mode: use backward or "
    "torch.autograd.grad, and not a second derivative or a forward-mode one"
)


def _to_jax(tensor: torch.Tensor) -> jax.Array:
    """The same memory, unless the tensor is a strided or conjugated view, or is not aligned."""
    return jax.dlpack.from_dlpack(tensor.detach().resolve_conj().resolve_neg().contiguous())


def _to_torch(array: jax.Array) -> torch.Tensor:
    return torch.from_dlpack(jax.block_until_ready(array))  # type: ignore[attr-defined]


def _is_inexact(tensor: torch.Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


class _Call:
    """One call of a wrapped function, on the leaves of its arguments."""

    def __init__(self, function: Callable[..., PyTree], arguments: PyTree) -> None:
        self.function = function
        tensors, self.rest = eqx.partition(arguments, torch.is_tensor)
        self.tensors, self.structure = jax.tree.flatten(tensors)
        self.results: PyTree = None  # Their structure, and whichever are not arrays.

    def arguments(self, tensors: tuple[torch.Tensor, ...]) -> PyTree:
        return eqx.combine(jax.tree.unflatten(self.structure, map(_to_jax, tensors)), self.rest)


@eqx.filter_jit
def _values(function: Callable[..., PyTree], arguments: PyTree) -> PyTree:
    return function(*arguments[0], **arguments[1])


@eqx.filter_jit
def _gradients(
    function: Callable[..., PyTree], wanted: PyTree, others: PyTree, pulls: list[jax.Array | None]
) -> PyTree:
    """The function is run again here. That spares every forward call the cost of storing
    its steps."""

    def pulled(wanted: PyTree) -> list[jax.Array]:
        args, kwargs = eqx.combine(wanted, others)
        results = jax.tree.leaves(eqx.filter(function(*args, **kwargs), eqx.is_array))
        return [result for result, pull in zip(results, pulls) if pull is not None]

    # The two libraries' complex gradients are each other's conjugates.
    (gradients,) = jax.vjp(pulled, wanted)[1](
        [jnp.conj(pull) for pull in pulls if pull is not None]
    )
    return jax.tree.map(jnp.conj, gradients)


class _Bridge(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, call: _Call, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        with jax.enable_x64(True):
            arrays, rest = eqx.partition(
                _values(call.function, call.arguments(tensors)), eqx.is_array
            )
        leaves, structure = jax.tree.flatten(arrays)
        call.results = (structure, rest)
        outputs = tuple(map(_to_torch, leaves))
        context.call = call
        context.save_for_backward(*tensors)
        context.set_materialize_grads(False)
        context.mark_non_differentiable(*(output for output in outputs if not _is_inexact(output)))
        return outputs

    @staticmethod
    def backward(context: Any, *pulls: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        needed = context.needs_input_grad[1:]
        return None, *_Gradients.apply(context.call, needed, *context.saved_tensors, *pulls)

    @staticmethod
    def jvp(context: Any, *tangents: torch.Tensor) -> NoReturn:
        raise NotImplementedError(_FIRST_ORDER_ONLY)


class _Gradients(torch.autograd.Function):
    """The backward pass, as a node of the graph, so that a derivative of it is an error. Autograd
    takes whatever has no node for a constant, and answers zero."""

    @staticmethod
    def forward(
        context: Any, call: _Call, needed: tuple[bool, ...], *tensors_then_pulls: Any
    ) -> tuple[torch.Tensor | None, ...]:
        tensors, pulls = tensors_then_pulls[: len(needed)], tensors_then_pulls[len(needed) :]
        with jax.enable_x64(True):
            marks = jax.tree.unflatten(call.structure, needed)
            wanted, others = eqx.partition(
                call.arguments(tensors),
                eqx.combine(marks, jax.tree.map(lambda _: False, call.rest)),
            )
            arrays = [None if pull is None else _to_jax(pull) for pull in pulls]
            gradients = iter(jax.tree.leaves(_gradients(call.function, wanted, others, arrays)))
        return tuple(_to_torch(next(gradients)) if need else None for need in needed)

    @staticmethod
    def backward(context: Any, *pulls: torch.Tensor | None) -> NoReturn:
        raise NotImplementedError(_FIRST_ORDER_ONLY)


def wrap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Turn a JAX function of arrays into a function of tensors that autograd can train through.

    Tensors pass by DLPack, with no copy where the device allows. The function is compiled once for
    each shape, and runs with x64 on, so each tensor keeps its type. It has first derivatives in
    reverse mode; a second derivative or a forward-mode one raises `NotImplementedError`.

    Args:
        function: It may take and return any number of real or complex arrays, in tuples, lists or
            dicts. Its other arguments are passed as they are.

    Returns:
        The function of tensors. Integer and boolean results, such as `ok`, have no gradient.

    Examples:
        >>> import torch, ppsjax.torch
        >>> square = ppsjax.torch.wrap(lambda x: x**2)
        >>> x = torch.tensor(3.0, requires_grad=True)
        >>> square(x).backward()
        >>> x.grad
        tensor(6.)
    """

    @functools.wraps(function)
    def wrapped(*args: PyTree, **kwargs: PyTree) -> PyTree:
        call = _Call(function, (args, kwargs))
        outputs = _Bridge.apply(call, *call.tensors)
        structure, rest = call.results
        return eqx.combine(jax.tree.unflatten(structure, outputs), rest)

    return wrapped
