"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


class Bar:
    """With no `progress` it draws nothing."""

    def __init__(self, progress: Any = None) -> None:
        self.progress = progress

    def advance(self, count: int) -> None:
        if self.progress is not None:
            self.progress.advance(0, count)

    def expect(self, count: int) -> None:
        """There is this much more to do."""
        if self.progress is not None:
            self.progress.update(0, total=self.progress.tasks[0].total + count)


@contextlib.contextmanager
def progress_bar(name: str, total: int, shown: bool) -> Iterator[Bar]:
    """It is drawn only on a terminal or in a notebook."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, emoji=False)
    shown = shown and (console.is_terminal or console.is_jupyter)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
        *columns,
        console=console,
        disable=not shown,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        speed_estimate_period=300,
    ) as bar:
        bar.add_task(name, total=total)
        yield Bar(bar)
