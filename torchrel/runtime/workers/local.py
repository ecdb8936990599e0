"""A pool of processes on this machine."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def local_pool(
    size: int, initializer: Callable[..., Any] | None = None, arguments: tuple[Any, ...] = ()
) -> Executor:
    """Local processes of one thread each, which end when this process does."""
    import loky

    threads = {name: os.environ.get(name, "1") for name in _THREAD_SETTINGS}
    start = (os.getpid(), initializer, arguments)
    return loky.ProcessPoolExecutor(size, initializer=_start_worker, initargs=start, env=threads)  # type: ignore[no-any-return]


def _start_worker(
    parent: int, initializer: Callable[..., Any] | None, arguments: tuple[Any, ...]
) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    # Ctrl-C reaches the whole terminal, and is the parent's to act on.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=end_with_parent, daemon=True).start()
    if initializer is not None:
        initializer(*arguments)
