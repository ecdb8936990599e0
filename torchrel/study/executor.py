"""Opens the executor that a study or a sweep asks for."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.runtime.workers.local import local_pool

_SECONDS_TO_CONNECT = 10


def check_executor(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("Give workers (local processes) or scheduler (Dask), and not both.")
    if workers is not None:
        size = options.count("workers", workers)
        limits.check("workers", size, limits.WORKERS, "For more, use a Dask scheduler.")


@contextmanager
def open_executor(
    workers: int | None = None, scheduler: str | None = None
) -> Iterator[Executor | None]:
    """Local processes, or the workers of a Dask scheduler. None means to work in this process.

    Leaving the block ends the local processes, even in the middle of a task.
    """
    check_executor(workers, scheduler)
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield client.get_executor(pure=False)
    elif workers is None or workers == 1:
        yield None
    else:
        pool: Any = local_pool(int(workers))
        try:
            yield pool
        finally:
            pool.shutdown(kill_workers=True)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install distributed.") from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, and give its address "
            "as tcp://host:port."
        ) from None
