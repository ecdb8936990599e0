"""Runs a sweep's jobs on other processes, so that even a crash costs only its own job."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from torchrel.errors import ModelError
from torchrel.runtime.workers.cluster import check_connection, client_of
from torchrel.study.executor import open_executor

J = TypeVar("J", bound=Callable[[], Any])

_IN_FLIGHT_ON_DASK = 4096


def outcomes(
    jobs: Iterable[J], workers: int | None, scheduler: str | None
) -> Generator[tuple[J, Any]]:
    """Each job as it ends, with what it returned or raised."""
    waiting = deque(jobs)
    while waiting:
        # One death takes down a whole pool. Running the lost jobs alone shows whose it was.
        for lost in (yield from _until_broken(waiting, workers, scheduler)):
            if (yield from _until_broken(deque([lost]), workers, scheduler)):
                yield lost, ModelError("The run's process died: it crashed or ran out of memory.")


def _until_broken(
    waiting: deque[J], workers: int | None, scheduler: str | None
) -> Generator[tuple[J, Any], None, list[J]]:
    """Work through the queue for as long as one pool lasts. Returns the jobs lost with it."""
    running: dict[Future[Any], J] = {}
    with open_executor(workers, scheduler) as executor, suppress(BrokenExecutor):
        assert executor is not None
        client = client_of(executor)
        while waiting or running:
            check_connection(client)
            while waiting and len(running) < (workers or _IN_FLIGHT_ON_DASK):
                future = executor.submit(waiting[0])
                running[future] = waiting.popleft()
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                check_connection(client)
                if isinstance(error := future.exception(), BrokenExecutor):
                    raise error
                yield running.pop(future), error or future.result()
    return list(running.values())
