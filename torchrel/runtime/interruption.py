"""Lets Ctrl-C and SIGTERM end a run with its result so far."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_depth = ContextVar("runs in progress", default=0)


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised as Python raises Ctrl-C."""


@contextmanager
def stoppable() -> Iterator[None]:
    """Inside, SIGTERM raises ``Terminated``, unless the program has a use of its own for it."""

    def terminate(*_: object) -> None:
        raise Terminated

    free = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    ours = free and threading.current_thread() is threading.main_thread()
    token = _depth.set(_depth.get() + 1)
    try:
        if ours:
            signal.signal(signal.SIGTERM, terminate)
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        _depth.reset(token)


def is_nested() -> bool:
    """Whether this run serves another, which is then the one to stop."""
    return _depth.get() > 1
