"""Progress on standard error: a bar on a terminal, and lines in a log."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

# A log's lines come soon at first, to show life, and then seldom enough for a long run.
_FIRST_SECONDS, _MOST_SECONDS = 1.0, 30.0


class Display:
    """A display of progress. This one shows nothing."""

    def announce(self, caption: str) -> None:
        """Show that the work which `caption` describes has begun."""

    def update(self, caption: str, done: int = 0, total: int | None = None) -> None:
        """Show how far that work is. A log leaves out most updates."""


class _Bar(Display):
    def __init__(self, bar: "Progress") -> None:
        self._bar, self._task = bar, bar.add_task("", total=None)

    def announce(self, caption: str) -> None:
        self.update(caption)

    def update(self, caption: str, done: int = 0, total: int | None = None) -> None:
        # The bar cannot be told to go back to an unknown total, and at the total its clock stops.
        self._bar.tasks[self._task].total = None if total is None else total + 1e-6
        self._bar.update(self._task, description=caption, completed=done)


class _Log(Display):
    def __init__(self) -> None:
        self.unsaid, self._said_at, self._pause = "", time.monotonic(), _FIRST_SECONDS

    def announce(self, caption: str) -> None:
        self._say(caption, _FIRST_SECONDS)

    def update(self, caption: str, done: int = 0, total: int | None = None) -> None:
        self.unsaid = caption
        if time.monotonic() - self._said_at >= self._pause:
            self._say(caption, min(2 * self._pause, _MOST_SECONDS))

    def _say(self, line: str, pause: float) -> None:
        print(line, file=sys.stderr, flush=True)
        self.unsaid, self._said_at, self._pause = "", time.monotonic(), pause


@contextlib.contextmanager
def progress_display(shown: bool, *, transient: bool = False) -> Iterator[Display]:
    """Open a display. Unless it is `transient`, its last update stays to be seen."""
    if not shown:
        yield Display()
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield (log := _Log())
        if log.unsaid and not transient:
            log.announce(log.unsaid)
        return
    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=transient,
    ) as bar:
        yield _Bar(bar)


def points_done(caption: str, done: int, total: int) -> str:
    return f"{caption}: {done:,} of {total:,} points"
