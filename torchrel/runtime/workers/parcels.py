"""What travels to a worker and back."""

import multiprocessing
import re
import secrets
import sys
import threading
import time
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

from torchrel.errors import Collapse, InputError
from torchrel.problem.model import CannotCall, Function, invoke
from torchrel.runtime.workers.modules import edits_seen

_deposits: dict[str, bytes] = {}
_opening = threading.Lock()


class Raised:
    """What stands in for the output of a model that raised. The error stays in its process."""

    def __init__(self, error: Exception) -> None:
        kind = type(error).__name__
        self.reason = f"{kind}: {error}"
        self.collapse = isinstance(error, Collapse)
        # On the CPU, torch raises a plain RuntimeError.
        by_torch = kind == "RuntimeError" and re.search("DefaultCPUAllocator|bad_alloc", str(error))
        self.out_of_memory = (
            isinstance(error, MemoryError) or kind == "OutOfMemoryError" or bool(by_torch)
        )
        # The traceback would keep the tensors that filled the memory.
        self.error = None if self.out_of_memory else error

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"error": None}


def attempt(model: Function, arguments: Any) -> tuple[Any, float]:
    """The model's output, and the seconds that it took."""
    start = time.perf_counter()
    try:
        output = invoke(model, arguments)
    except CannotCall:
        raise
    except Exception as error:
        output = Raised(error)
    return output, time.perf_counter() - start


class Parcel:
    """A value that any executor can carry, even if it holds a lambda. It is packed only once.

    Attributes:
        sent: Whether the workers have it already, so that a task need carry only its ``token``.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        self.sent = False

    @cached_property
    def token(self) -> str:
        """New in each run, so that no worker serves it with what an earlier run left."""
        return f"torchrel-{secrets.token_hex(8)}"

    @cached_property
    def packed(self) -> bytes:
        import cloudpickle

        try:
            return bytes(cloudpickle.dumps(self.value))
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to another process ({error}). Open files, locks and "
                "connections inside the function, or use a ThreadPoolExecutor."
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arrived, (self.token, None if self.sent else self.packed)


@dataclass(frozen=True)
class _Arrived:
    """A parcel in another process. It opens inside the task, where a fault cannot break a pool."""

    token: str
    packed: bytes | None = field(compare=False)

    @property
    def value(self) -> Any:
        return _unpack(self.packed or _deposits[self.token])


def deposit(token: str, packed: bytes | None) -> None:
    """Keep a parcel in this worker, or with None, let it go."""
    if packed is None:
        _deposits.pop(token, None)
    else:
        _deposits[token] = packed


def _unpack(packed: bytes) -> Any:
    import cloudpickle

    try:
        return cloudpickle.loads(packed)
    except Exception as error:
        raise CannotCall(
            f"A worker cannot load the model ({type(error).__name__}: {error}). Give the workers "
            "the same packages and files as this process."
        ) from None


@lru_cache(maxsize=4)
def _opened(function: _Arrived) -> Any:
    # A forked process has its parent's record of OpenMP threads but none of them, and would wait
    # for them for ever.
    forked = type(multiprocessing.current_process()).__name__ == "ForkProcess"
    if forked and "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)
    with _opening, edits_seen():
        return function.value


def perform(function: Parcel | _Arrived, task: Parcel | _Arrived) -> Parcel:
    call = _opened(function) if isinstance(function, _Arrived) else function.value
    return Parcel(call(task.value))
