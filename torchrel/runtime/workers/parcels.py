"""What travels to a worker and back."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

from torchrel.errors import InputError
from torchrel.problem.model import CannotCall, invoke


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


def perform(function: Parcel | _Arrived, task: Parcel | _Arrived) -> Parcel:
    call = _unpack_once(function._packed) if isinstance(function, _Arrived) else function.value
    return Parcel(call(task.value))
