"""Hands calls to an executor, and hands them out again when a worker is lost.

Workers import this module, so it imports no torch: one that serves a plain Python model or an
external solver then starts in a fraction of a second.
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

from torchrel.errors import InputError, ModelError
from torchrel.runtime.workers import cluster
from torchrel.runtime.workers.local import local_pool
from torchrel.runtime.workers.parcels import Parcel, perform

_MOST_IN_FLIGHT = 4096
_FRUITLESS_LOSSES = 3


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

    def map(
        self, function: Parcel, tasks: Iterable[tuple[Any, Any]]
    ) -> Generator[tuple[Any, Any], None, None]:
        """Each task's key with its outcome, in the order in which they finish."""
        cluster.check_connection(self._client)
        if self._client is not None and not function.sent:
            cluster.send_once(self._client, function)
            self._sent.append(function)
        fruitless = 0
        while True:
            lost: list[tuple[Any, Any]] = []
            for outcome in self._pass(function, tasks, lost):
                fruitless = 0
                yield outcome
            if not lost:
                return
            cluster.check_connection(self._client)
            if (fruitless := fruitless + 1) >= _FRUITLESS_LOSSES:
                raise ModelError(
                    f"A worker was lost {fruitless} times running, with no call finished. If the "
                    "model itself ends its process or runs out of memory, run it as a Command, "
                    "whose crashes follow on_error."
                )
            self._mend()
            tasks = lost

    def close(self) -> None:
        """End the pool that took a broken one's place. The user's own executor stays open."""
        while self._sent:
            cluster.withdraw(self._client, self._sent.pop())
        if self._executor is not self._given:
            self._executor.shutdown(kill_workers=True)

    def _pass(
        self, function: Parcel, tasks: Iterable[tuple[Any, Any]], lost: list[tuple[Any, Any]]
    ) -> Iterator[tuple[Any, Any]]:
        """Offer each task once. Those whose worker died go to ``lost``."""
        waiting = deque(tasks)
        in_flight: dict[Future[Parcel], tuple[Any, Any]] = {}
        finished: SimpleQueue[Future[Parcel]] = SimpleQueue()
        try:
            while waiting or in_flight:
                if waiting and len(in_flight) < _MOST_IN_FLIGHT and finished.empty():
                    task = waiting.popleft()
                    future = self._submit(function, task[1])
                    in_flight[future] = task
                    future.add_done_callback(finished.put)
                    continue
                try:
                    task = in_flight.pop(future := finished.get(timeout=1))
                except Empty:  # a task whose scheduler has gone may never end
                    cluster.check_connection(self._client)
                    continue
                if _was_lost(future):
                    lost.append(task)
                else:
                    yield task[0], future.result().value
        finally:
            for future in in_flight:
                future.cancel()

    def _submit(self, function: Parcel, task: Any) -> "Future[Parcel]":
        cluster.check_connection(self._client)
        try:
            return self._executor.submit(perform, function, Parcel(task))  # type: ignore[no-any-return]
        except BrokenExecutor as error:
            refused: Future[Parcel] = Future()
            refused.set_exception(error)
            return refused
        except RuntimeError as error:
            raise InputError(f"The executor takes no work ({error}). Keep it open.") from None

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
