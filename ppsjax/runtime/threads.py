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

from threadpoolctl import ThreadpoolController

from .devices import room
from .tracing import with_present_settings

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()  # A worker's `cores` are its part of all of them.


def cores() -> int:
    """How many processors this thread may use."""
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return getattr(_thread, "cores", len(usable) if usable else os.cpu_count() or 1)


def workers() -> int:
    """How many programs can run side by side. One of them fills an accelerator."""
    return 1 if room() else cores()


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # XLA calls this one, which must be loaded to be found.
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def thread_pool(count: int) -> Iterator[Executor]:
    """Meanwhile BLAS uses no threads of its own. After one small solve they would spin for tens of
    milliseconds, on the cores that the pool needs. Work not begun by the end is dropped."""
    part = (_thread, "cores", -(-cores() // count))
    pool = ThreadPoolExecutor(count, initializer=setattr, initargs=part)
    try:
        with _blas().limit(limits=1):
            yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def meanwhile(work: Callable[[Item], object] | None, item: Item) -> Iterator[None]:
    """Do the `work`, if any, beside the block. Its error is raised when the block ends."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(with_present_settings(work), item) if work else None
        yield
    if future:
        future.result()


def in_order(
    pool: Executor, work: Callable[[Item], Result], items: Iterable[Item], ahead: int
) -> Iterator[Result]:
    """`map`, with only a few items under way at a time, so that memory stays bounded."""
    work = with_present_settings(work)
    waiting: collections.deque[Future[Result]] = collections.deque()
    for item in items:
        waiting.append(pool.submit(work, item))
        while len(waiting) > ahead or (waiting and waiting[0].done()):
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map`, by all the `workers`."""
    count = min(workers(), len(items))
    if count == 1:
        return list(map(work, items))
    with thread_pool(count) as pool:
        return list(in_order(pool, work, items, ahead=16 * count))
