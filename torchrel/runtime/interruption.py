"""Lets Ctrl-C and SIGTERM end a run with its result so far.

SIGTERM is meant for the whole program. So it is only put off, for the result to be saved: the next
run ends the program, and its exit status is the signal's.
"""

import atexit
import gc
import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from torchrel.problem.platforms import system

_depth = ContextVar("runs in progress", default=0)
_put_off = threading.Event()


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised as Python raises Ctrl-C."""


@contextmanager
def stoppable() -> Iterator[None]:
    """Inside, SIGTERM raises ``Terminated``, unless the program has a use of its own for it."""
    if _put_off.is_set() and not _depth.get():
        raise SystemExit(128 + system.TERMINATE)
    free = signal.getsignal(system.TERMINATE) == signal.SIG_DFL
    ours = free and threading.current_thread() is threading.main_thread()
    token = _depth.set(_depth.get() + 1)
    try:
        if ours:
            signal.signal(system.TERMINATE, _terminate)
        yield
    finally:
        if ours:
            signal.signal(system.TERMINATE, signal.SIG_DFL)
        _depth.reset(token)


def is_nested() -> bool:
    """Whether this run serves another, which is then the one to stop."""
    return _depth.get() > 1


def dismiss_sigterm() -> None:
    """For a program that ends now in any case, with an exit status of its own."""
    _put_off.clear()
    atexit.unregister(_die)


def _terminate(*_: object) -> None:
    _put_off.set()
    atexit.register(_die)
    raise Terminated


def _die() -> None:
    """The signal cuts Python's own shutdown short, so do the rest of that first."""
    atexit.unregister(_die)
    atexit._run_exitfuncs()
    for stream in (item for item in gc.get_objects() if issubclass(type(item), io.IOBase)):
        with suppress(Exception):
            stream.flush()
    signal.signal(system.TERMINATE, signal.SIG_DFL)
    signal.raise_signal(system.TERMINATE)
