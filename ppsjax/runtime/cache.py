"""The folder in which compiled code is kept between runs.

An entry is one file: a SHA-256 digest, and then what it is the digest of. Its name is a digest of
everything that can change the code, so entries need no format version. Whatever goes wrong here
costs only a recompile.
"""

import contextlib
import functools
import hashlib
import os
import platform
import tempfile
import zlib
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import platformdirs

MOST_BYTES = 2**29  # Past this, the entries that were used least lately go.
_DIGEST_BYTES = 32
_SUFFIX = ".compiled"
_OFF = ("off", "0")
_LEAST_COMPILE_SECONDS = 0.2  # Anything quicker is as quick to compile as to load.

_chosen: Path | None = None


def keep_compiled(folder: str | os.PathLike[str] | None = None) -> None:
    """Choose where compiled code is kept, and keep that of your own `jax.jit` there too.

    Direct calls keep their code without this. It also turns on JAX's own compilation cache, if that
    is off. The folder holds code that will be run, so it is used only if nobody else can write to
    it. It may be deleted at any time.

    Args:
        folder: By default `$PPSJAX_CACHE`, or `ppsjax` in the user's cache folder.

    Examples:
        >>> pps.keep_compiled()  # doctest: +SKIP
    """
    global _chosen
    _chosen = Path(folder) if folder else None
    home = _folder()
    is_unset = jax.config.values["jax_compilation_cache_dir"] is None
    if home is not None and is_unset and os.access(home, os.W_OK):
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update("jax_compilation_cache_dir", str(home / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
        compilation_cache.reset_cache()  # JAX remembers that it once found no folder.


def _folder() -> Path | None:
    """None if keeping is off, or the folder cannot be made or is not private."""
    named = os.environ.get("PPSJAX_CACHE", "")
    if _chosen is None and named.lower() in _OFF:
        return None
    try:
        folder = _chosen or Path(named or platformdirs.user_cache_dir("ppsjax", appauthor=False))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):  # The latter if there is no home.
        return None
    return folder if _is_private(found) else None


def _is_private(found: os.stat_result) -> bool:
    """Whether it is this user's, and nobody else can write to it."""
    return os.name != "posix" or (found.st_uid == os.getuid() and not found.st_mode & 0o022)


@functools.cache
def _build() -> bytes:
    """The source, the libraries and the processor. A cluster's machines may share one home."""
    versions = [version(name) for name in ("jax", "jaxlib", "equinox", "numpy", "scipy")]
    features = getattr(np._core._multiarray_umath, "__cpu_features__", None)  # type: ignore[attr-defined]
    digest = hashlib.sha256(repr((versions, platform.machine(), features)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _path(key: str) -> Path | None:
    folder = _folder()
    return folder and folder / (hashlib.sha256(_build() + key.encode()).hexdigest()[:32] + _SUFFIX)


def load(key: str) -> bytes | None:
    """What was stored under a key, unless it is gone, damaged, or not the user's alone."""
    data = None
    with contextlib.suppress(OSError):
        if path := _path(key):
            with path.open("rb") as file:
                digest, stored = file.read(_DIGEST_BYTES), file.read()
                is_trusted = _is_private(os.fstat(file.fileno()))
            if is_trusted and hashlib.sha256(stored).digest() == digest:
                data = zlib.decompress(stored)
                path.touch()
    return data


def store(key: str, data: bytes) -> None:
    """Another process sees the entry whole or not at all."""
    if (path := _path(key)) is None:
        return
    data = zlib.compress(data, 1)
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(data).digest() + data)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in path.parent.glob("*" + _SUFFIX)]
        room = MOST_BYTES
        for found, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            room -= found.st_size
            if room < 0:
                entry.unlink()
