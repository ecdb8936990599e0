"""What a problem asks of its model. Workers import this module, so it imports no torch."""

import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any

from torchrel.errors import InputError, ModelError
from torchrel.problem.networks import call_with_networks

#: A limit state, a solver or a guide: a function of the user's, or a ``Model``.
Function = Callable[..., Any]
#: What a model is given: the width of one array, or each keyword with its size if it is a vector.
Offered = int | Mapping[str, int | None]
#: The size of a solver's output that only its first call will show.
UNKNOWN_SIZE = sys.maxsize


class CannotCall(ModelError):
    """The model could not be started, which says nothing about the point. It ends the run."""


class Model(ABC):
    """A limit state that the library builds: a formula, a command or a system."""

    #: Whether it must be given one point at a time.
    scalar = False
    #: The keywords that it reads, or None if it may read any.
    names: Collection[str] | None = None
    #: Whether it is sure to treat each point alone, and always alike.
    pointwise = False

    @abstractmethod
    def __call__(self, /, *array: Any, **inputs: Any) -> Any: ...

    @abstractmethod
    def check(self, offered: Offered) -> None:
        """Raise an ``InputError`` unless it can be called with these inputs."""

    @abstractmethod
    def identity(self) -> Any:
        """All that its answers depend on, by which a journal knows it."""


def invoke(model: Function, arguments: Any) -> Any:
    """The model's output for a dict of keywords, or for one array."""
    if isinstance(arguments, dict):
        return call_with_networks(model, (), arguments)
    return call_with_networks(model, (arguments,), {})


def by_name(offered: Offered) -> Mapping[str, int | None]:
    """Where names are needed, inputs that are given as a list are the vector ``x``."""
    return {"x": offered} if isinstance(offered, int) else offered


def declared_outputs(solver: object) -> dict[str, int | None]:
    """The outputs that a solver is known to give, each with its size if it is a vector."""
    sizes = getattr(solver, "outputs", None)
    return sizes if isinstance(sizes, dict) else {}


def with_outputs(offered: Offered, outputs: Mapping[str, int | None]) -> dict[str, int | None]:
    """All that a limit state may name after a solver."""
    for name in outputs.keys() & by_name(offered):
        raise InputError(f"{name} is both an input and an output. Rename one.")
    return {**by_name(offered), **outputs}


def is_pointwise(model: object) -> bool:
    """Whether it is a formula, or a system of them."""
    return isinstance(model, Model) and model.pointwise


def check_model(model: Any, offered: Offered) -> None:
    if isinstance(model, Model):
        model.check(offered)
    elif signature := _signature(model):
        whole = isinstance(offered, int)
        try:
            signature.bind(None) if whole else signature.bind(**by_name(offered))
        except TypeError as error:
            given = "one (n, d) array" if whole else f"the keywords {', '.join(by_name(offered))}"
            raise InputError(
                f"The model takes {signature}, but these inputs give it {given} ({error}). "
                "Give inputs as a dict whose keys are the function's arguments."
            ) from None


def named_by(model: Function) -> Collection[str] | None:
    """The keywords that a function names, or None if it takes any."""
    signature = _signature(model)
    if signature is None or any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        return None
    return set(signature.parameters)


def read_by(model: Function) -> Collection[str] | None:
    """``named_by``, and for a formula, a command or a system, the names inside it."""
    return model.names if isinstance(model, Model) else named_by(model)


def optional_in(model: Function) -> set[str]:
    """The arguments that have a default."""
    signature = None if isinstance(model, Model) else _signature(model)
    parameters = () if signature is None else signature.parameters.values()
    return {p.name for p in parameters if p.default is not p.empty or p.kind is p.VAR_POSITIONAL}


def only(names: Collection[str] | None, offered: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in offered.items() if names is None or name in names}


def _signature(model: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(model.forward if hasattr(model, "named_modules") else model)
    except (TypeError, ValueError):  # some built-in functions have none
        return None
