"""Hands calls to an executor, and hands them out again when a worker is lost.

Workers import this module, so it imports no torch: one that serves a plain Python model or an
external solver then starts in a fraction of a second.
"""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

from torchrel.errors import InputError, ModelError
from torchrel.runtime.workers import cluster
from torchrel.runtime.workers.local import local_pool
from torchrel.runtime.workers.parcels import Parcel, perform

_MOST_IN_FLIGHT = 4096
_FRUITLESS_LOSSES = 3

_LOST_AGAIN = (
    f"A worker was lost {_FRUITLESS_LOSSES} times running, with no call finished. If the model "
    "itself ends its process or runs out of memory, run it as a Command, whose crashes follow "
    "on_error."
)
_CLOSED = "The executor takes no work ({}). Keep it open."


class Workers:
    """A ``concurrent.futures`` executor or a Dask client, for the length of one run."""

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if isinstance(executor, type) or not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not "
                f"{executor!r}. For 8 local processes, pass ProcessPoolExecutor(8)."
            )
        self._executor = self._given = executor
        self.share_memory = isinstance(executor, ThreadPoolExecutor)
        self._client = cluster.client_of(executor)
        self._sent = list[Parcel]()

    def map(self, function: Parcel, tasks: Iterable[tuple[Any, Any]]) -> Generator[tuple[Any, Any]]:
        """Each task's key with its outcome, in the order in which they finish."""
        cluster.check_connection(self._client)
        if self._client is not None and not function.sent:
            cluster.send_once(self._client, function)
            self._sent.append(function)
        waiting = deque(tasks)
        in_flight: dict[Future[Parcel], tuple[Any, Any]] = {}
        finished: SimpleQueue[Future[Parcel]] = SimpleQueue()
        lost: list[tuple[Any, Any]] = []
        fruitless = 0
        try:
            while waiting or in_flight or lost:
                if finished.empty():
                    cluster.check_connection(self._client)  # without which a task may never end
                if not (waiting or in_flight):
                    fruitless += 1
                    if fruitless >= _FRUITLESS_LOSSES:
                        raise ModelError(_LOST_AGAIN)
                    self._mend()
                    waiting.extend(lost)
                    lost.clear()
                if waiting and len(in_flight) < _MOST_IN_FLIGHT and finished.empty():
                    task = waiting.popleft()
                    try:
                        future = self._executor.submit(perform, function, Parcel(task[1]))
                    except BrokenExecutor:
                        lost.append(task)
                    except RuntimeError as error:
                        raise InputError(_CLOSED.format(error)) from None
                    else:
                        in_flight[future] = task
                        future.add_done_callback(finished.put)
                    continue
                try:
                    future = finished.get(timeout=1)
                except Empty:
                    continue
                task = in_flight.pop(future)
                if _was_lost(future):
                    lost.append(task)
                else:
                    fruitless = 0
                    yield task[0], future.result().value
        finally:
            for future in in_flight:
                future.cancel()

    def close(self) -> None:
        """End the pool that took a broken one's place. The user's own executor stays open."""
        while self._sent:
            cluster.withdraw(self._client, self._sent.pop())
        if self._executor is not self._given:
            self._executor.shutdown(kill_workers=True)

    def _mend(self) -> None:
        """One death breaks a process pool for good, so start another like it."""
        broken = self._executor
        if hasattr(broken, "_processes"):
            self.close()
            self._executor = local_pool(broken._max_workers, broken._initializer, broken._initargs)


def _was_lost(future: "Future[Parcel]") -> bool:
    if future.cancelled():
        return True
    error = future.exception()
    # Dask is optional, so its errors are known by name.
    by_dask = type(error).__name__ in ("KilledWorker", "FutureCancelledError")
    return by_dask or isinstance(error, BrokenExecutor | CancelledError)
