"""The progress bar of a design run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(shown: bool, max_steps: int) -> Iterator[Callable[[int, float], None]]:
    """Yield a function of (step, best value) that draws the bar on standard error."""
    if not shown:
        yield lambda step, value: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
    ) as bar:
        task = bar.add_task("Compiling the objective", total=None)

        def show(step: int, value: float) -> None:
            text = f"Step {step} of at most {max_steps}: {value:.6g}"
            bar.update(task, description=text, completed=step, total=max_steps)

        yield show
