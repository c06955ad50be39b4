"""Work that a second core can do while the first compiles or optimizes."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

Result = TypeVar("Result")

# A command sets this once two threads that need one program can wait for each other.
in_threads = False


def ahead(function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
    """What gives `function(*arguments)`, or raises its error. A thread may begin on it at once.

    Work whose result nobody asks for is a rehearsal: it leaves compiled programs, and no error.
    """
    if not in_threads:
        return functools.partial(function, *arguments)
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    # A run that fails or is interrupted must not wait for it.
    threading.Thread(target=run, daemon=True).start()
    return future.result
