"""Runs a sweep's jobs on local processes or on Dask."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

J = TypeVar("J", bound=Callable[[], Any])


def outcomes(
    jobs: Sequence[J], workers: int, dask: bool | str
) -> Generator[tuple[J, Any], None, None]:
    """Each job as it ends, with what it returned or raised."""
    with _executor(workers, dask) as executor:
        futures = {executor.submit(job): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()


@contextmanager
def _executor(workers: int, dask: bool | str) -> Iterator[Executor]:
    if dask:
        from distributed import Client

        local = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
        with Client(**local, host="127.0.0.1") if dask is True else Client(dask) as client:
            yield client.get_executor(pure=False)
        return
    import loky

    executor = loky.ProcessPoolExecutor(workers, env={"OMP_NUM_THREADS": "1"})
    try:
        yield executor
    finally:
        executor.shutdown(kill_workers=True)
