"""Compiled code kept between runs. JAX's own cache spares the compiling but not the tracing, so
the traced program is kept too, as exported StableHLO."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any


def _folder() -> Path:
    if chosen := os.environ.get("PPSJAX_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ppsjax"


def _key(*parts: Any) -> str:
    digest = hashlib.sha256(repr(parts).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:32]


def run_cached(
    settings: Any, function: Callable[..., dict[str, Any]], *arrays: Any
) -> dict[str, Any]:
    """`function(*arrays)`. `settings` must hold all else that its result depends on. A cache that
    cannot be read or written only costs time."""
    import jax

    from ..engines.compiling import quick_options

    shapes = [(array.shape, array.dtype) for array in arrays]
    path = _folder() / f"{_key(settings, shapes, jax.__version__, jax.default_backend())}.export"
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
    if os.access(path.parent, os.W_OK) and jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(path.parent / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    try:
        stored = path.read_bytes()
    except OSError:
        stored = b""
    program = stored[32:]
    if hashlib.sha256(program).digest() != stored[:32]:
        program = bytes(jax.export.export(jax.jit(function))(*arrays).serialize())
        with contextlib.suppress(OSError):
            path.write_bytes(hashlib.sha256(program).digest() + program)
    if program not in _loaded:
        call = jax.export.deserialize(bytearray(program)).call
        _loaded[program] = jax.jit(call, compiler_options=quick_options())
    return jax.device_get(_loaded[program](*arrays))


_loaded: dict[bytes, Callable[..., Any]] = {}
