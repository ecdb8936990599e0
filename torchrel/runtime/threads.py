"""Keeps a method's own arithmetic on one thread, and gives the solver the user's setting.

A sum's last bit depends on the number of threads. A method would then choose other points, and a
resumed run would pay for them again.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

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
