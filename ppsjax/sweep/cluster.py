"""Chunks on the workers of a Dask cluster."""

import contextlib
import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from ..runtime.devices import room, share_the_card
from .chunks import Sums, compute
from .store import Job
from .study import Case, StudyError

Task = tuple[list[Job], list[Case], int]  # With the size of chunk that it is compiled for.


@contextlib.contextmanager
def connected(cluster: Any) -> Iterator[Any]:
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


def room_of_workers(client: Any) -> int | None:
    """The least `devices.room` among them, or None if there are none yet."""
    return min(client.run(room).values(), default=None)


def on_cluster(tasks: Iterable[Task], client: Any) -> Iterator[tuple[list[Job], list[Sums]]]:
    """Results as they come. Dask runs the chunks of a lost worker again elsewhere."""
    import distributed

    waiting = iter(tasks)
    jobs: dict[Any, list[Job]] = {}
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            # Keep every worker fed, without flooding the scheduler with a long study.
            places = 4 * max(2, sum(client.nthreads().values())) - len(jobs)
            for same, cases, size in itertools.islice(waiting, max(places, 0)):
                future = client.submit(
                    compute, cases, same[0].start, same[0].stop, size, pure=False, retries=2
                )
                jobs[future] = same
                finished.add(future)
            if not jobs:
                return
            future = next(finished)
            yield jobs.pop(future), future.result()
    finally:
        client.cancel(list(jobs))
