"""What a problem asks of its model. Workers import this module, so it imports no torch."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any

from torchrel.errors import InputError, ModelError

#: Each keyword that a model is offered, with its size if it is a vector. None is one array.
Keywords = Mapping[str, int | None] | None


class CannotCall(ModelError):
    """The model could not be started, which says nothing about the point. It ends the run."""


class Model(ABC):
    """A limit state that the library builds: a formula, a command or a system."""

    #: Whether it must be given one point at a time.
    scalar = False

    @abstractmethod
    def __call__(self, /, *array: Any, **inputs: Any) -> Any: ...

    @abstractmethod
    def check(self, keywords: Keywords) -> None:
        """Raise an ``InputError`` unless it can be called with these inputs."""

    @abstractmethod
    def identity(self) -> Any:
        """All that its answers depend on, by which a journal knows it."""


def check_model(model: Any, keywords: Keywords) -> None:
    if isinstance(model, Model):
        return model.check(keywords)
    if not callable(model):
        raise InputError(f"limit_state must be a function, not {model!r}.")
    if (signature := _signature(model)) is None:
        return None
    try:
        signature.bind(None) if keywords is None else signature.bind(**keywords)
    except TypeError as error:
        given = "one (n, d) array" if keywords is None else f"the keywords {', '.join(keywords)}"
        raise InputError(
            f"The model takes {signature}, but these inputs give it {given} ({error}). "
            "Give inputs as a dict whose keys are the function's arguments."
        ) from None
    return None


def named_by(model: Callable[..., Any]) -> Collection[str] | None:
    """The keywords that a function names, or None if it takes any."""
    signature = _signature(model)
    if signature is None or any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        return None
    return set(signature.parameters)


def only(names: Collection[str] | None, offered: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in offered.items() if names is None or name in names}


def _signature(model: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):  # some built-in functions have none
        return None
