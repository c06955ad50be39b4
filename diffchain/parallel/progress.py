"""The display of a sweep's progress."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

# Often enough to show life, and seldom enough for the log of a long run.
LOG_SECONDS = 30.0


@contextlib.contextmanager
def show_progress(done: int, total: int) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows progress: as a bar, or as occasional lines in a job's log."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        with Progress(
            *Progress.get_default_columns(), MofNCompleteColumn(), console=console
        ) as bar:
            task = bar.add_task("Sweep", total=total, completed=done)
            yield lambda done, total: bar.update(task, completed=done)
        return

    logged_at = time.monotonic()

    def log(done: int, total: int) -> None:
        nonlocal logged_at
        if done == total or time.monotonic() - logged_at >= LOG_SECONDS:
            print(f"Sweep: {done:,} of {total:,} points", file=sys.stderr, flush=True)
            logged_at = time.monotonic()

    if done:
        print(f"Sweep: {done:,} of {total:,} points are already on disk", file=sys.stderr)
    yield log
