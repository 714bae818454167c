"""Work on all cores. XLA and NumPy release the interpreter's lock."""

import collections
import contextlib
import functools
import importlib
import os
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


@contextlib.contextmanager
def thread_pool(workers: int) -> Iterator[Executor]:
    """Meanwhile BLAS uses no threads of its own. After one small solve they would spin for tens of
    milliseconds, on the cores that the pool needs. Work not begun by the end is dropped."""
    pool = ThreadPoolExecutor(workers)
    try:
        with _blas().limit(limits=1):
            yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _portable(work: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """For another thread, with this one's settings of JAX."""
    x64, device = (getattr(jax.config, name) for name in ("jax_enable_x64", "jax_default_device"))

    def as_in_this_thread(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(item)

    return as_in_this_thread


def in_the_background(work: Callable[[Item], object], item: Item) -> None:
    """Nobody waits for its result, or hears of its failure."""
    pool = ThreadPoolExecutor(1)
    pool.submit(_portable(work), item)
    pool.shutdown(wait=False)


def in_order(
    pool: Executor, work: Callable[[Item], Result], items: Iterable[Item], ahead: int
) -> Iterator[Result]:
    """`map`, with only a few items under way at a time, so that memory stays bounded."""
    work = _portable(work)
    waiting: collections.deque[Future[Result]] = collections.deque()
    for item in items:
        waiting.append(pool.submit(work, item))
        while len(waiting) > ahead or (waiting and waiting[0].done()):
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map`."""
    if len(items) == 1:
        return [work(items[0])]
    with thread_pool(cores()) as pool:
        return list(in_order(pool, work, items, ahead=16 * cores()))
