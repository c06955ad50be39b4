"""Quiet handling of Ctrl-C for the `diffchain` command. Importing diffchain changes no handler."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130
# A swallowed Ctrl-C is repeated so soon that nobody needs to press it again.
_REPEAT_SECONDS = 0.2


def _exit_at_once(*_: object) -> None:
    """End the process on Ctrl-C, without raising an exception.

    Outside a job there is nothing to tidy, and an exception would break or miss an import.
    """
    os.write(2, b"Interrupted.\n")
    os._exit(INTERRUPTED)


def take_over() -> None:
    """Make Ctrl-C end the process quietly, unless whoever started it wants it ignored."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _exit_at_once)


@contextmanager
def unwinding() -> Iterator[None]:
    """Let Ctrl-C leave this block as a `KeyboardInterrupt`, whatever the code inside makes of it.

    Python drops an exception that is raised in a garbage collector's callback, of which JAX has
    one, and an extension module that is being imported turns it into another.
    """
    if signal.getsignal(signal.SIGINT) is not _exit_at_once:
        yield
        return
    pressed, left, report = threading.Event(), threading.Event(), sys.unraisablehook

    def repeat() -> None:
        while not left.wait(_REPEAT_SECONDS):
            _thread.interrupt_main()

    def interrupt(*_: object) -> None:
        if not pressed.is_set():
            pressed.set()
            threading.Thread(target=repeat, daemon=True).start()
        elif left.is_set() or isinstance(sys.exception(), KeyboardInterrupt):
            return  # The first is being dealt with.
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = lambda fault: None if pressed.is_set() else report(fault)
    try:
        yield
    finally:
        left.set()
        if pressed.is_set():
            raise KeyboardInterrupt
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, _exit_at_once)
