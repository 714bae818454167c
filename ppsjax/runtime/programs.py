"""A compiled program, and its form on disk: a line of JSON that lays out its results, and then
XLA's executable and its constants as a NumPy archive. A process that loads one neither traces nor
compiles, and runs no pickle."""

import dataclasses
import functools
import importlib
import io
import json
import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .tracing import uncollected

_ARRAY = ...  # Stands for each array in a layout.
# This is ten times as quick as `device_put`, which repays its own compiling after so many calls.
_put_quickly, _MANY_CALLS = jax.jit(lambda arrays: arrays), 20


@dataclasses.dataclass
class Program:
    """For one device, and one shape of its arrays."""

    executable: Any
    constants: list  # From JAX 0.12, large ones are its first arguments.
    leaves: list  # Of its results.
    structure: Any
    calls: int = 0

    @staticmethod
    def of(code: jax.stages.Lowered, results: PyTree, options: dict | None) -> "Program":
        """Compile what `lowered` gave."""
        layout = jax.tree.map(lambda x: _ARRAY if eqx.is_array(x) else x, results)
        constants = jax.device_put(list(code._lowering.const_args))
        executable = code.compile(options).runtime_executable()
        return Program(executable, constants, *jax.tree.flatten(layout))

    def __call__(self, arrays: list) -> PyTree:
        self.calls += 1
        put = _put_quickly if self.calls > _MANY_CALLS else jax.device_put
        results = self.executable.execute_sharded([*self.constants, *put(arrays)])
        outputs = (_uncommitted(x) for (x,) in results.disassemble_into_single_device_arrays())
        leaves = [next(outputs) if leaf is _ARRAY else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)

    def to_bytes(self) -> bytes:
        """Raises a TypeError if the results hold a class that is not this package's."""
        layout = json.dumps(_described(jax.tree.unflatten(self.structure, self.leaves)))
        code = self.executable.client.serialize_executable(self.executable)
        archive = io.BytesIO()
        np.savez(archive, np.frombuffer(zlib.compress(code, 1), np.uint8), *self.constants)
        return layout.encode() + b"\n" + archive.getvalue()

    @staticmethod
    def from_bytes(data: bytes, device: jax.Device) -> "Program":
        _link_lapack()
        layout, archive = data.split(b"\n", 1)
        code, *constants = np.load(io.BytesIO(archive), allow_pickle=False).values()
        executable = device.client.deserialize_executable(zlib.decompress(code), [device])
        leaves, structure = jax.tree.flatten(_rebuilt(json.loads(layout)))
        return Program(executable, jax.device_put(constants), leaves, structure)


def _uncommitted(x: Any) -> Array:
    """Free to move to another device, as a result of `jax.jit` is."""
    return type(x)(x.aval, x.sharding, [x], committed=False)


@uncollected()
def lowered(function: Callable[..., PyTree], arrays: list) -> tuple[jax.stages.Lowered, PyTree]:
    """`function(*arrays)`, ready to compile, and results of its shape that hold zeros."""
    blanks = []

    def flat(*arrays: Array) -> list[Array]:
        results = function(*arrays)
        blanks.append(
            jax.tree.map(lambda x: np.zeros(x.shape, x.dtype) if eqx.is_array(x) else x, results)
        )
        return list(filter(eqx.is_array, jax.tree.leaves(results)))

    return jax.jit(flat, keep_unused=True).lower(*arrays), blanks[0]


@functools.cache
def _link_lapack() -> None:
    """JAX looks LAPACK's routines up when it first lowers one. Loaded code needs them too."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _described(node: Any) -> Any:
    kind = type(node)
    if node is _ARRAY or node is None or kind in (bool, int, float, str):
        return [] if node is _ARRAY else node
    if kind is dict:
        return ["dict", {name: _described(item) for name, item in node.items()}]
    if kind in (tuple, list):
        return [kind.__name__, list(map(_described, node))]
    if not kind.__module__.startswith("ppsjax."):
        raise TypeError(f"{kind} cannot be kept")
    names = getattr(node, "_fields", None) or [field.name for field in dataclasses.fields(node)]
    fields = {name: _described(getattr(node, name)) for name in names}
    return [f"{kind.__module__}:{kind.__name__}", fields]


def _rebuilt(description: Any) -> Any:
    if not isinstance(description, list) or not description:
        return _ARRAY if description == [] else description
    name, items = description
    if name in ("tuple", "list"):
        return (tuple if name == "tuple" else list)(map(_rebuilt, items))
    fields = {field: _rebuilt(item) for field, item in items.items()}
    if name == "dict":
        return fields
    module, name = name.removeprefix("ppsjax").split(":")
    kind = getattr(importlib.import_module(module, "ppsjax"), name)
    if issubclass(kind, tuple):
        return kind(**fields)
    node = object.__new__(kind)
    vars(node).update(fields)
    return node
