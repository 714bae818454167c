"""Who runs a study's tasks: this machine's threads, or the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple, TypeVar

import jax

from ..runtime.devices import room, share_the_card
from ..runtime.threads import cores, in_order, thread_pool
from .scenarios import CustomSignals
from .study import Study, StudyError

Key = TypeVar("Key")
Task = TypeVar("Task")
Result = TypeVar("Result")

_MOST_THREADS = 64  # Each holds a chunk.


class Workers(NamedTuple):
    """With a `client`, the tasks go to its cluster and not to the `pool`."""

    pool: Executor
    threads: int
    client: Any

    def results(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """As they come, which need not be in the order of the tasks."""
        if self.client is None:
            return in_order(self.pool, work, tasks, ahead=2 * self.threads)
        return _on_cluster(work, tasks, self.client)

    def by_key(
        self, work: Callable[..., Result], tasks: Mapping[Key, tuple]
    ) -> Iterator[tuple[Key, Result]]:
        """The same for `work(*task)`, with each task's key."""
        return self.results(functools.partial(_with_key, work), tasks.items())

    def capacity(self) -> int:
        """How many tasks can run at once."""
        return self.threads if self.client is None else max(sum(self.client.nthreads().values()), 1)

    def room(self) -> int | None:
        """The least `devices.room` among a cluster's workers, or None if there are none."""
        return self.client and min(self.client.run(room).values(), default=None)


@contextlib.contextmanager
def workers_for(study: Study, cluster: Any) -> Iterator[Workers]:
    """`cluster` is None, a Dask client, or its scheduler's address."""
    threads = _threads(study)
    with contextlib.ExitStack() as stack:
        client = None if cluster is None else stack.enter_context(_connected(cluster))
        yield Workers(stack.enter_context(thread_pool(threads)), threads, client)


def _with_key(work: Callable[..., Result], item: tuple[Key, tuple]) -> tuple[Key, Result]:
    key, task = item
    return key, work(*task)


def _threads(study: Study) -> int:
    """On a CPU, LAPACK on a batch waits for XLA's own threads, so programs that call it side by
    side can wait for ever. Only this package's methods are known not to."""
    if room():
        return 2  # One chunk runs while another is fetched.
    is_ours = not study.has_users_code() and not isinstance(study.signal, CustomSignals)
    return min(cores(), _MOST_THREADS) if is_ours and jax.local_device_count() == 1 else 1


@contextlib.contextmanager
def _connected(cluster: Any) -> Iterator[Any]:
    """A Dask client, from itself or its scheduler's address. Its workers, present and future, leave
    a GPU's memory to one another."""
    try:
        import distributed
    except ImportError:
        raise StudyError('a cluster needs Dask: install ppsjax with the extra "cluster"') from None
    with contextlib.ExitStack() as stack:
        client = cluster
        if not isinstance(cluster, distributed.Client):
            try:
                client = stack.enter_context(
                    distributed.Client(cluster, timeout=10, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise StudyError(f"no Dask scheduler answers at {cluster} ({error})") from None
        if not client.nthreads():
            warnings.warn(
                f"the scheduler at {client.scheduler.address} has no workers, so the study waits; "
                "start one with `dask worker ADDRESS`",
                stacklevel=3,
            )

        class SharedCard(distributed.WorkerPlugin):
            name, idempotent = "ppsjax-shared-card", True

            def setup(self, worker: Any) -> None:
                share_the_card()

        share_the_card()
        client.register_plugin(SharedCard())
        yield client


def _on_cluster(
    work: Callable[[Task], Result], tasks: Iterable[Task], client: Any
) -> Iterator[Result]:
    """Dask runs the tasks of a lost worker again elsewhere."""
    import distributed

    waiting = iter(tasks)
    under_way: set[Any] = set()
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            # Keep every worker fed, without flooding the scheduler with a long study.
            places = 4 * max(2, sum(client.nthreads().values())) - len(under_way)
            for task in itertools.islice(waiting, max(places, 0)):
                future = client.submit(functools.partial(work, task), pure=False, retries=2)
                under_way.add(future)
                finished.add(future)
            if not under_way:
                return
            future = next(finished)
            under_way.remove(future)
            yield future.result()
    finally:
        client.cancel(list(under_way))
