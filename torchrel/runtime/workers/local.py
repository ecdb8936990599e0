"""A pool of processes on this machine."""

import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from torchrel.problem.platforms import system

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def local_pool(
    size: int, initializer: Callable[..., Any] | None = None, arguments: tuple[Any, ...] = ()
) -> Executor:
    """Local processes of one thread each, which end when this process does."""
    import loky

    class Pool(loky.ProcessPoolExecutor):  # type: ignore[misc]
        def _start_executor_manager_thread(self) -> None:
            # loky would kill all of a worker's descendants, and so a solver and its guard too.
            super()._start_executor_manager_thread()
            workers = self._processes
            self._executor_manager_thread.kill_workers = lambda reason="": _kill(workers)

        def submit(self, *arguments: Any, **keywords: Any) -> Any:
            # On stopping, loky fails every waiting task, and would crash on a cancelled one.
            future = super().submit(*arguments, **keywords)
            fail = future.set_exception
            future.set_exception = lambda error: future.cancelled() or fail(error)
            return future

    threads = {name: os.environ.get(name, "1") for name in _THREAD_SETTINGS}
    start = (os.getpid(), initializer, arguments)
    return Pool(size, initializer=_start_worker, initargs=start, env=threads)


def _kill(workers: dict[int, Any]) -> None:
    while workers:
        pid, worker = workers.popitem()
        system.kill_group(pid)
        if worker.is_alive():  # it may not lead a group yet
            worker.terminate()
        worker.join()


def _start_worker(
    parent: int, initializer: Callable[..., Any] | None, arguments: tuple[Any, ...]
) -> None:
    def end_with_parent() -> None:
        system.wait_for_parent(parent)
        system.kill_group(os.getpid())

    system.lead_a_group()
    # Ctrl-C may reach the whole console, and is the parent's to act on.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=end_with_parent, daemon=True).start()
    if initializer is not None:
        initializer(*arguments)
