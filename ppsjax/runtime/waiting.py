"""One line that says why a call takes so long, for a person who is watching."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

PATIENCE = 2.0  # Seconds.
_MESSAGE = "ppsjax: compiling for this shape of input. Later calls will be quick."


class _Wait:
    """Compiles that follow one another closely, as those of one call do."""

    def __init__(self) -> None:
        self.began = self.ended = time.monotonic()
        self.under_way = 0
        self.was_told = False

    def tell(self) -> None:
        if not self.was_told:
            self.was_told = True
            print(_MESSAGE, file=sys.stderr, flush=True)


_wait: _Wait | None = None


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def announced() -> Iterator[None]:
    """Around a compile."""
    global _wait
    if not _is_watched():
        yield
        return
    if _wait is None or (not _wait.under_way and time.monotonic() > _wait.ended + PATIENCE / 4):
        _wait = _Wait()
    wait = _wait
    timer = threading.Timer(wait.began + PATIENCE - time.monotonic(), wait.tell)
    timer.daemon = True
    wait.under_way += 1
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        wait.under_way -= 1
        wait.ended = time.monotonic()
