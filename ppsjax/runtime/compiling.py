"""How entry points are compiled. A direct call runs a kept program; any other is traced inline."""

import contextlib
import functools
import inspect
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jaxtyping import PyTree

from . import cache, platforms
from .programs import Program, lowered
from .threads import in_the_background
from .tracing import is_traced, own_settings
from .waiting import announced

T = TypeVar("T")
Options = dict[str, bool | int | str]
Sequel = Callable[[Any], object] | None

# On a CPU, this compiles many small kernels in two thirds of the time, and runs them as fast.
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
_LARGE: Options = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,while-loop-invariant-code-motion,simplify-while-loops"
    ),
}
# The settings of JAX that can change a program, besides those of `own_settings`.
_SETTINGS = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")


class _Programs(dict[Hashable, Program]):
    """Those in use. `jax.clear_caches` empties it."""

    __hash__ = object.__hash__  # type: ignore[assignment]
    cache_clear = dict.clear


_programs = _Programs()
_making: dict[Hashable, threading.Lock] = {}  # Or two threads would compile the same side by side.
register_backend_cache(_programs, "ppsjax")


def _note(event: str, **_: object) -> None:
    """Code that came from JAX's own cache cannot be saved again: its kernels would be left out."""
    if event.endswith("compilation_cache/cache_hits"):
        _thread.was_handed_code = True


_thread = threading.local()
jax.monitoring.register_event_listener(_note)


def quick_options(large: bool = False) -> Options | None:
    """The compiler's options for a direct call, or None if this XLA does not know them."""
    flags = os.environ.get("XLA_FLAGS", "")  # What the user has set there stands.
    light = {name: value for name, value in _LIGHT.items() if name not in flags}
    return _if_known(*(light | (_LARGE if large else {})).items())


@functools.cache
def _if_known(*effort: tuple[str, bool | int | str]) -> Options | None:
    if jax.default_backend() != "cpu":
        return None
    has_older = jax.__version_info__ < (0, 11)  # Later versions abort when asked for it.
    options = dict(effort) | (_OLDER_GENERATOR if has_older else {})
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options


def is_direct(*values: object) -> bool:
    """Whether a call is made on known values, and not inside `jit`, `vmap` or `grad`."""
    return not is_traced((values, jax.lax.add(0, 0)))  # Inside `jit` even this sum is traced.


def _is_foreign(node: object) -> bool:
    """Whether it is code that is not this package's, or an array on another device."""
    if isinstance(node, jax.Array):
        is_key = jax.dtypes.issubdtype(node.dtype, jax.dtypes.extended)
        return is_key or node.devices() != {jax.local_devices()[0]}
    if node is None or type(node) in (tuple, list, dict, int, float, bool, str):
        return False
    owner = node if inspect.isroutine(node) or isinstance(node, type) else type(node)
    is_ours = getattr(owner, "__module__", "").startswith("ppsjax.")
    return not eqx.is_array(node) and (not is_ours or "<" in getattr(owner, "__qualname__", "<"))


def _afresh(leaf: object) -> object:
    """JAX remembers what it made of a NumPy array, though x64 has since been turned on or off."""
    return leaf.view() if type(leaf) is np.ndarray else leaf


def _name(thing: object) -> str:
    name = getattr(thing, "__qualname__", None)
    return f"{thing.__module__}.{name}" if name else repr(thing)


def _made(
    key: tuple, function: Callable[..., PyTree], arrays: list, large: bool, then: Sequel
) -> Program:
    """From the disk if it is there, and otherwise compiled and put there."""
    device = jax.local_devices()[0]
    where = (device.client.platform_version, device.device_kind, os.environ.get("XLA_FLAGS"))
    name = repr((where, quick_options(large), key))
    if stored := cache.load(name):
        with contextlib.suppress(RuntimeError, ValueError):
            return Program.from_bytes(stored, device)
    with announced():
        _thread.was_handed_code = False
        code, blank = lowered(function, arrays)
        if then is not None:
            in_the_background(then, blank)
        program = Program.of(code, blank, quick_options(large))
    with contextlib.suppress(RuntimeError, TypeError):
        # An address says nothing to another process.
        if " at 0x" not in name and not _thread.was_handed_code:
            cache.store(name, program.to_bytes())
    return program


def compiled(function: Callable[..., T], large: bool = False) -> Callable[..., T]:
    """`function` under `equinox.filter_jit` and the package's own settings. A `large` one is
    compiled with less effort. A direct call with `runs=False` only makes it ready.

    `then` is what the caller will do next with the results. Much of compiling takes only one core,
    so meanwhile that is rehearsed on zeros, which compiles it too.
    """
    traced = own_settings(function)
    watched = announced()(traced)
    usual = eqx.filter_jit(watched)

    @functools.cache
    def not_kept() -> Callable[..., T]:
        return eqx.filter_jit(watched, compiler_options=quick_options(large))  # type: ignore[call-overload]

    def kept(args: tuple, runs: bool, then: Sequel) -> Any:
        leaves, structure = jax.tree.flatten(args)
        arrays = list(filter(eqx.is_array, leaves))
        kinds = ((x.shape, x.dtype) if eqx.is_array(x) else _name(x) for x in leaves)
        settings = (getattr(jax.config, name) for name in _SETTINGS)
        key = (_name(function), large, structure, *kinds, *settings, platforms.CPU_TAKES_WIDE_FORM)

        def of_arrays(*arrays: jax.Array) -> T:
            given = iter(arrays)
            return traced(
                *jax.tree.unflatten(
                    structure, (next(given) if eqx.is_array(x) else x for x in leaves)
                )
            )

        if (program := _programs.get(key)) is None:
            with _making.setdefault(key, threading.Lock()):
                program = _programs.get(key) or _made(key, of_arrays, arrays, large, then)
                _programs[key] = program
        return program(arrays) if runs else None

    @functools.wraps(function)
    def call(*args: PyTree, runs: bool = True, then: Sequel = None) -> T:
        if not is_direct(args):  # Only an outermost jit takes options.
            args = jax.tree.map(_afresh, args)
            return traced(*args) if platforms.is_chosen() else usual(*args)
        is_special = any(getattr(jax.config, name) for name in _DEBUGGING)
        if is_special or any(map(_is_foreign, jax.tree.leaves(args, is_leaf=_is_foreign))):
            with announced():
                return not_kept()(*args) if runs else eqx.filter_eval_shape(usual, *args)
        return kept(args, runs, then)

    return call
