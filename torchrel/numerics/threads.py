"""Keeps a method's own arithmetic on one thread, and gives the solver the user's setting.

A sum's last bit depends on the number of threads. A method would then choose other points, and a
resumed run would pay for them again.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.RLock()
_methods_at_work = 0
_saved: list[tuple[Any, int]] = []


@contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        if not _methods_at_work:
            sizes = ((pool, pool.get_num_threads()) for pool in _pools())
            _saved[:] = [(pool, size) for pool, size in sizes if size and size > 1]
        _count(1)
    try:
        yield
    finally:
        _count(-1)


@contextmanager
def users_threads() -> Iterator[None]:
    """A pause in ``one_thread``."""
    paused = _methods_at_work > 0
    _count(-paused)
    try:
        yield
    finally:
        _count(paused)


def side_by_side(function: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """Each piece's result, on the threads that ``one_thread`` has left idle.

    One thread works out a whole piece, so the results do not depend on the number of threads.
    """
    idle = dict(_saved).get(torch, 1) if _methods_at_work else 1
    if idle == 1 or len(pieces) == 1:
        return [function(piece) for piece in pieces]
    with ThreadPoolExecutor(idle, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        return list(pool.map(function, pieces))


def _count(change: int) -> None:
    global _methods_at_work
    with _lock:
        _methods_at_work += change
        for pool, size in _saved if change else ():
            pool.set_num_threads(1 if _methods_at_work else size)


@cache
def _pools() -> list[Any]:
    import scipy.linalg  # noqa: F401  (so that its BLAS is loaded, and is found)
    from threadpoolctl import ThreadpoolController

    return [torch, *ThreadpoolController().select(user_api="blas").lib_controllers]
