"""Hands calls to an executor, and hands them out again when a worker is lost.

Workers import this module, so it imports no torch: one that serves a plain Python model or an
external solver then starts in a fraction of a second.
"""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import cached_property, lru_cache
from queue import SimpleQueue
from typing import Any

from torchrel.errors import InputError, ModelError
from torchrel.problem.model import CannotCall, invoke

_MOST_IN_FLIGHT = 4096
_FRUITLESS_LOSSES = 3
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Raised:
    """What stands in for the output of a model that raised. The error stays in its process."""

    def __init__(self, reason: str, error: Exception | None = None) -> None:
        self.reason, self.error = reason, error

    def __reduce__(self) -> tuple[Any, ...]:
        return Raised, (self.reason,)


def attempt(model: Callable[..., Any], arguments: Any) -> Any:
    try:
        return invoke(model, arguments)
    except CannotCall:
        raise
    except Exception as error:
        return Raised(f"{type(error).__name__}: {error}", error)


class Parcel:
    """A value that any executor can carry, even if it holds a lambda. It is packed only once."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @cached_property
    def _packed(self) -> bytes:
        import cloudpickle

        try:
            return bytes(cloudpickle.dumps(self.value))
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to another process ({error}). Open files, locks and "
                "connections inside the function, or use a ThreadPoolExecutor."
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arrived, (self._packed,)


class _Arrived:
    """A parcel in another process. It opens inside the task, where a fault cannot break a pool."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    @property
    def value(self) -> Any:
        return _unpack(self._packed)


def _unpack(packed: bytes) -> Any:
    import cloudpickle

    try:
        return cloudpickle.loads(packed)
    except Exception as error:
        raise CannotCall(
            f"A worker cannot load the model ({type(error).__name__}: {error}). Give the workers "
            "the same packages and files as this process."
        ) from None


_unpack_once = lru_cache(maxsize=4)(_unpack)


def _perform(function: Parcel | _Arrived, task: Parcel | _Arrived) -> Parcel:
    call = _unpack_once(function._packed) if isinstance(function, _Arrived) else function.value
    return Parcel(call(task.value))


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

    def map(
        self, function: Parcel, tasks: Iterable[tuple[int, Any]]
    ) -> Generator[tuple[int, Any], None, None]:
        """Each task's key with its outcome, in the order in which they finish."""
        fruitless = 0
        while True:
            lost: list[tuple[int, Any]] = []
            for outcome in self._pass(function, tasks, lost):
                fruitless = 0
                yield outcome
            if not lost:
                return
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
        if self._executor is not self._given:
            self._executor.shutdown(kill_workers=True)

    def _pass(
        self, function: Parcel, tasks: Iterable[tuple[int, Any]], lost: list[tuple[int, Any]]
    ) -> Iterator[tuple[int, Any]]:
        """Offer each task once. Those whose worker died go to ``lost``."""
        waiting = deque(tasks)
        in_flight: dict[Future[Parcel], tuple[int, Any]] = {}
        finished: SimpleQueue[Future[Parcel]] = SimpleQueue()
        try:
            while waiting or in_flight:
                if waiting and len(in_flight) < _MOST_IN_FLIGHT and finished.empty():
                    task = waiting.popleft()
                    future = self._submit(function, task[1])
                    in_flight[future] = task
                    future.add_done_callback(finished.put)
                    continue
                task = in_flight.pop(future := finished.get())
                if _was_lost(future):
                    lost.append(task)
                else:
                    yield task[0], future.result().value
        finally:
            for future in in_flight:
                future.cancel()

    def _submit(self, function: Parcel, task: Any) -> "Future[Parcel]":
        try:
            return self._executor.submit(_perform, function, Parcel(task))  # type: ignore[no-any-return]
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
