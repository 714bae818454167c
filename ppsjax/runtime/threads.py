"""Work on all cores. XLA and NumPy release the interpreter's lock."""

import collections
import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # XLA calls this one, which must be loaded to be found.
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """While any of our threads works, BLAS uses none of its own. After one small solve they would
    spin for tens of milliseconds, on the cores that we mean to use."""

    def __init__(self) -> None:
        self.lock, self.limit, self.workers = threading.Lock(), contextlib.ExitStack(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.workers:
                self.limit.enter_context(_blas().limit(limits=1))
            self.workers += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.workers -= 1
            if not self.workers:
                self.limit.close()


_serial_blas = _SerialBlas()


def in_order(
    pool: Executor, work: Callable[[Item], Result], items: Iterable[Item], ahead: int
) -> Iterator[Result]:
    """`map`, with this thread's settings of JAX, and with only a few items under way at a time, so
    that memory stays bounded."""
    x64, device = (getattr(jax.config, name) for name in ("jax_enable_x64", "jax_default_device"))

    def as_in_this_thread(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device), _serial_blas:
            return work(item)

    waiting: collections.deque[Future[Result]] = collections.deque()
    for item in items:
        waiting.append(pool.submit(as_in_this_thread, item))
        while len(waiting) > ahead or (waiting and waiting[0].done()):
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map`."""
    if len(items) == 1:
        return [work(items[0])]
    with ThreadPoolExecutor(cores()) as pool:
        return list(in_order(pool, work, items, ahead=16 * cores()))
