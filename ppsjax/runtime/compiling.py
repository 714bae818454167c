"""How entry points are compiled. A direct call runs a kept program; any other is traced inline."""

import contextlib
import functools
import inspect
import os
import pickle
import threading
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache
from jaxtyping import PyTree

from . import cache
from .devices import default_device, memory_of, pinned_device, room_of
from .threads import meanwhile
from .tracing import EDITION, FLOAT32_IS_WANTED, ROOM, is_direct, is_spread, own_settings
from .waiting import announced

T = TypeVar("T")
Options = dict[str, Any]
Effort = Literal["least", "light", "full"]
Sequel = Callable[[Any], object] | None

# Left to itself, XLA uses only half of the width of AVX-512.
_FULL: Options = {"xla_cpu_prefer_vector_width": 512}
# On a CPU, this compiles many small kernels in two thirds of the time.
_OLDER_GENERATOR: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 8,
}
# So does this. The pass that it leaves out makes three kernels of every sum.
_LIGHT: Options = {
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# For a loop with a large state, on which the two further passes take seconds.
_LEAST: Options = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,while-loop-invariant-code-motion,simplify-while-loops"
    ),
}
# The settings of JAX that can change a program, besides those of `own_settings`.
_SETTINGS = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_WORTH_FULL_EFFORT = 2**15  # Samples.
_MOST_PROGRAMS = 1024  # In memory. Each may keep a user's closure alive.


class TooLarge(MemoryError):
    """A program needs more memory than its device has free."""

    def __init__(self, needed: int, free: int) -> None:
        super().__init__(needed, free)
        self.needed, self.free = needed, free

    def __str__(self) -> str:
        needed, free = self.needed / 1e9, self.free / 1e9
        return f"this call needs {needed:.2g} GB of the device's memory, and {free:.2g} GB are free"


class Program(NamedTuple):
    """Compiled code, from the arrays among the arguments to those among the results."""

    code: jax.stages.Compiled
    others: PyTree  # The results, without their arrays.
    needed: int  # Bytes, besides those of the arguments.


class _Slot:
    """For one program. Its lock stops two threads from compiling the same side by side."""

    def __init__(self, key: Hashable) -> None:
        self.lock = threading.Lock()
        self.program: Program | None = None


_slot_for = functools.lru_cache(_MOST_PROGRAMS)(_Slot)
register_backend_cache(_slot_for, "ppsjax")  # `jax.clear_caches` empties it.
_thread = threading.local()


@jax.monitoring.register_event_listener
def _note(event: str, **_: object) -> None:
    """Code that came from JAX's own cache cannot be saved again: its kernels would be left out."""
    if event.endswith("compilation_cache/cache_hits"):
        _thread.was_handed_code = True


@functools.cache
def _options(effort: Effort) -> Options:
    """For a CPU's compiler. There are none if this XLA does not know them."""
    has_older = jax.__version_info__ < (0, 11)  # Later versions abort when asked for it.
    quicker = (
        _LIGHT | (_LEAST if effort == "least" else {}) | (_OLDER_GENERATOR if has_older else {})
    )
    options = _FULL if effort == "full" else quicker
    flags = os.environ.get("XLA_FLAGS", "")  # What the user has set there stands.
    options = {name: value for name, value in options.items() if name not in flags}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _effort_for(leaves: list) -> Effort:
    """Full effort takes a third longer, and its code can be a third faster."""
    largest = max((x.size for x in leaves if eqx.is_array(x)), default=0)
    return "full" if largest >= _WORTH_FULL_EFFORT else "light"


def _is_foreign(node: object) -> bool:
    """Whether it is code that is not this package's, which may be other code next time."""
    if (
        node is None
        or eqx.is_array(node)
        or type(node) in (tuple, list, dict, int, float, bool, str)
    ):
        return False
    owner = node if inspect.isroutine(node) or isinstance(node, type) else type(node)
    is_ours = getattr(owner, "__module__", "").startswith("ppsjax.")
    return not is_ours or "<" in getattr(owner, "__qualname__", "<")


def holds_users_code(tree: object) -> bool:
    """Whether it is, or holds, a function or class from outside the package."""
    return any(map(_is_foreign, jax.tree.leaves(tree, is_leaf=_is_foreign)))


def _kind(leaf: Any) -> tuple:
    """What a program depends on in one leaf of its arguments."""
    if not eqx.is_array(leaf):
        return type(leaf), leaf
    return leaf.shape, leaf.dtype, leaf.sharding if is_spread(leaf) else None


def _name(thing: object) -> str:
    """The same in every process."""
    name = getattr(thing, "__qualname__", None)
    return f"{thing.__module__}.{name}" if name else repr(thing)


@functools.cache
def _link_lapack() -> None:
    """JAX looks LAPACK's routines up when it first lowers one. Loaded code needs them too."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _loaded(name: str, device: jax.Device) -> Program | None:
    if stored := cache.load(name):
        _link_lapack()
        (code, arguments, results), others, needed = pickle.loads(stored)
        with contextlib.suppress(RuntimeError, ValueError):
            code = serialize_executable.deserialize_and_load(
                code, arguments, results, device.client, [device]
            )
            return Program(code, others, needed)
    return None


def _store(name: str, program: Program) -> None:
    with contextlib.suppress(RuntimeError, TypeError, ValueError, pickle.PicklingError):
        code = serialize_executable.serialize(program.code)
        cache.store(name, pickle.dumps((code, program.others, program.needed)))


def _compile(
    function: Callable[..., PyTree], args: tuple, options: Options | None, then: Sequel
) -> Program:
    arrays, static = eqx.partition(args, eqx.is_array)
    structure, traced = jax.tree.structure(arrays), []

    def of_arrays(*arrays: jax.Array) -> list[jax.Array]:
        results = function(*eqx.combine(jax.tree.unflatten(structure, arrays), static))
        traced.append(jax.tree.map(_blank, results))
        return list(filter(eqx.is_array, jax.tree.leaves(results)))

    lowered = jax.jit(of_arrays).lower(*jax.tree.leaves(arrays))
    with meanwhile(then, traced[0]):
        code = lowered.compile(options)
    memory = code.memory_analysis()
    needed = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
    return Program(code, jax.tree.map(lambda x: ... if eqx.is_array(x) else x, traced[0]), needed)


def _blank(leaf: Any) -> Any:
    return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape) if eqx.is_array(leaf) else leaf


def program_for(
    function: Callable[..., PyTree], args: tuple, effort: Effort | None = None, then: Sequel = None
) -> Program:
    """From memory or from the disk if it is there. Raises `TooLarge` if it would not fit."""
    leaves, structure = jax.tree.flatten(args)
    device, kinds = pinned_device(leaves) or default_device(), tuple(map(_kind, leaves))
    settings: tuple = (
        room_of(device),
        FLOAT32_IS_WANTED.value,
        effort,
        device.id,
        device.device_kind,
    )
    settings += tuple(getattr(jax.config, name) for name in _SETTINGS)
    slot = _slot_for((function, structure, kinds, settings, EDITION.value))
    with slot.lock, ROOM(room_of(device)):
        if slot.program is None:
            described = [x if eqx.is_array(leaf) else _name(leaf) for leaf, x in zip(leaves, kinds)]
            build = (device.client.platform_version, os.environ.get("XLA_FLAGS"))
            name = repr((_name(function), structure, described, settings, build))
            is_kept = " at 0x" not in name and not is_spread(leaves)
            is_kept &= not holds_users_code(args)
            slot.program = _loaded(name, device) if is_kept else None
        if slot.program is None:
            _thread.was_handed_code = False
            with announced():
                options = (
                    _options(effort or _effort_for(leaves)) if device.platform == "cpu" else None
                )
                slot.program = _compile(own_settings(function), args, options, then)
            if is_kept and not _thread.was_handed_code:
                _store(name, slot.program)
    if (memory := memory_of(device)) and slot.program.needed > memory[1]:
        raise TooLarge(slot.program.needed, memory[1])
    return slot.program


def _afresh(leaf: object) -> object:
    """JAX remembers what it made of a NumPy array, though x64 has since been turned on or off."""
    return leaf.view() if type(leaf) is np.ndarray else leaf


def on_the_host(function: Callable[..., T], *args: PyTree) -> T:
    """Call it on known values, in float64 and at once, even while the caller is being traced."""
    with jax.core.eval_context(), jax.enable_x64(True), FLOAT32_IS_WANTED(False):
        return jax.device_get(function(*args))


def compiled(function: Callable[..., T], effort: Effort | None = None) -> Callable[..., T]:
    """`function` under `equinox.filter_jit` and the package's own settings. A CPU compiles it
    with this `effort`, or by default with one that suits the size of the arguments.

    A call may name in `then` what the caller will do next with the results. Much of compiling takes
    only one core, so meanwhile that is rehearsed on zeros, which compiles it too.
    """
    inline = eqx.filter_jit(announced()(own_settings(function)))

    @functools.wraps(function)
    def call(*args: PyTree, then: Sequel = None) -> T:
        if not is_direct() or any(getattr(jax.config, name) for name in _DEBUGGING):
            return inline(*jax.tree.map(_afresh, args))
        program = program_for(function, args, effort, then)
        arrays = iter(program.code(*filter(eqx.is_array, jax.tree.leaves(args))))
        return jax.tree.map(lambda x: next(arrays) if x is ... else x, program.others)

    return call
