"""Compiled code kept between runs. JAX's own cache spares the compiling but not the tracing, so
the traced program is kept too, as exported StableHLO."""

import contextlib
import functools
import hashlib
import os
import pickle
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import PyTree

_DIGEST_BYTES = 32
_LEAST_COMPILE_SECONDS = 0.2  # Anything quicker is as quick to compile as to load.


class _Program(NamedTuple):
    call: Callable[..., list[jax.Array]]
    results: jax.tree_util.PyTreeDef


_folder: Path | None = None
_loaded: dict[Hashable, _Program] = {}
_loading = threading.Lock()


def keep_compiled(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled code on disk, so that a later process need not trace or compile it again.

    It applies to direct calls, and turns on JAX's own compilation cache if that is off. The command
    line does this by itself. The folder holds code that will be run, so keep it private; it may be
    deleted at any time.

    Args:
        folder: By default `$PPSJAX_CACHE`, or `ppsjax` in the user's cache folder.

    Examples:
        >>> pps.keep_compiled()  # doctest: +SKIP
    """
    global _folder
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    _folder = Path(folder or os.environ.get("PPSJAX_CACHE") or home / "ppsjax")
    with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
        _folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.access(_folder, os.W_OK) and jax.config.values["jax_compilation_cache_dir"] is None:
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update("jax_compilation_cache_dir", str(_folder / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
        compilation_cache.reset_cache()  # JAX remembers that it once found no folder.


def can_keep(args: tuple) -> bool:
    """Whether keeping is on, and the arguments hold no code but this package's."""

    def is_foreign(node: object) -> bool:
        if node is None or type(node) in (tuple, list, dict, int, float, bool, str):
            return False
        owner = node if callable(node) and not isinstance(node, eqx.Module) else type(node)
        ours = getattr(owner, "__module__", "").startswith("ppsjax.")
        return not eqx.is_array(node) and (not ours or "<" in getattr(owner, "__qualname__", "<"))

    return _folder is not None and not any(
        map(is_foreign, jax.tree.leaves(args, is_leaf=is_foreign))
    )


@functools.cache
def _source_digest() -> bytes:
    digest = hashlib.sha256(f"{jax.__version__} {eqx.__version__} {jax.default_backend()}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _name(thing: object) -> str:
    name = getattr(thing, "__qualname__", None)
    return f"{thing.__module__}.{name}" if name else repr(thing)


def run_kept(function: Callable[..., PyTree], args: tuple, options: dict | None) -> PyTree:
    """`function(*args)`, from the kept program if there is one."""
    dynamic, static = eqx.partition(args, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)
    shapes = tuple((array.shape, str(array.dtype)) for array in arrays)
    settings = tuple(map(_name, (function, *jax.tree.leaves(static))))
    key = (settings, structure, shapes, jax.config.read("jax_enable_x64"))

    def export() -> bytes:
        results = []

        def flat(*arrays: jax.Array) -> list[jax.Array]:
            given = eqx.combine(jax.tree.unflatten(structure, arrays), static)
            leaves, tree = jax.tree.flatten(function(*given))
            results.append(jax.tree.unflatten(tree, [0] * len(leaves)))  # A structure won't pickle.
            return leaves

        program = jax.export.export(jax.jit(flat))(*arrays).serialize()
        return pickle.dumps((bytes(program), results[0]))

    with _loading:
        if key not in _loaded:
            program, results = pickle.loads(_stored(repr(key), export))
            call = jax.export.deserialize(bytearray(program)).call
            _loaded[key] = _Program(
                jax.jit(call, compiler_options=options), jax.tree.structure(results)
            )
    return jax.tree.unflatten(_loaded[key].results, _loaded[key].call(*arrays))


def _stored(key: str, make: Callable[[], bytes]) -> bytes:
    """The bytes kept under a key, made again if they are absent or damaged."""
    assert _folder is not None
    path = _folder / f"{hashlib.sha256(_source_digest() + key.encode()).hexdigest()[:32]}.export"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    data = make()
    with contextlib.suppress(OSError):
        path.write_bytes(hashlib.sha256(data).digest() + data)
    return data
