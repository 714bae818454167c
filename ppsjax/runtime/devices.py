"""The one way in which devices differ: how many records they take at a time.

A CPU is quickest on as many as its cache holds. An accelerator is quickest on as many as its memory
holds, since each kernel costs a launch however little it does.
"""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from .tracing import ROOM

T = TypeVar("T")

_SHARE_OF_MEMORY = 4  # Pieces may nest, and the arguments and results need memory too.
_ROOM_OF_AN_UNSEEN_CARD = 2**32
_TOO_FEW_FOR_A_CARD = 32  # Records. They fill one warp, so their layout hardly matters.


def default_device() -> jax.Device:
    """Where an array goes if nobody says."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def memory_of(device: jax.Device) -> tuple[int, int] | None:
    """The bytes that JAX may use on a device, and those of them that are free. A CPU has none."""
    stats = device.memory_stats() or {}
    if limit := stats.get("bytes_limit"):
        return limit, limit - stats.get("bytes_in_use", 0)
    return None if device.platform == "cpu" else (_SHARE_OF_MEMORY * _ROOM_OF_AN_UNSEEN_CARD,) * 2


def room_of(device: jax.Device) -> int:
    """The bytes that one piece of a batch may work in, or zero for a CPU."""
    memory = memory_of(device)
    return room_in(memory[0]) if memory else 0


def room_in(memory: int) -> int:
    """The same, from the bytes that JAX may use. Cards that are nearly alike share their code."""
    return power_of_two(memory // _SHARE_OF_MEMORY)


def room() -> int:
    """`room_of` the device that code is being made for."""
    return room_of(default_device()) if ROOM.value is None else ROOM.value


def records_at_a_time(cached: int, bytes_each: float) -> int:
    """The records that a CPU's cache holds, or as many as fit in an accelerator's room."""
    return max(int(room() // max(bytes_each, 1) if room() else cached), 1)


def power_of_two(most: float) -> int:
    """The greatest that is at most this, or one."""
    return 1 << max(int(most), 1).bit_length() - 1


def for_any_device(function: Callable[[PyTree], T], batch: PyTree) -> T:
    """`function(batch)`. Inside a user's `jit` the device is not yet known, so a large batch is
    traced with the sizes for each kind, and JAX keeps the one that it compiles for."""
    if ROOM.value is not None or len(jax.tree.leaves(batch)[0]) <= _TOO_FEW_FOR_A_CARD:
        return function(batch)

    def with_room(room: int, batch: PyTree) -> T:
        with ROOM(room):
            return function(batch)

    on_a_cpu = functools.partial(with_room, 0)
    elsewhere = functools.partial(with_room, room() or _ROOM_OF_AN_UNSEEN_CARD)
    return jax.lax.platform_dependent(batch, cpu=on_a_cpu, default=elsewhere)


def pinned_device(tree: PyTree) -> jax.Device | None:
    """Where the user has put these arrays, if anywhere."""
    pinned = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and x.committed)
    return next((min(x.devices(), key=lambda device: device.id) for x in pinned), None)


def share_the_card() -> None:
    """Have JAX take a GPU's memory as it needs it, and not three quarters of it at the start. This
    counts only before JAX's first computation, and the user's own setting stands."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
