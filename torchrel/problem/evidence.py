"""What has been seen of a structure: that it survived something, or a measurement of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem.model import Function
from torchrel.problem.systems import Composite


@dataclass(frozen=True)
class Evidence:
    """That ``function`` was above 0."""

    function: Function

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, Composite):
            raise InputError(
                f"Evidence takes a function that gives one number a point, not {self.function!r}."
            )


@dataclass(frozen=True)
class Measured(Evidence):
    """That ``function``, plus a normal error, was ``value``."""

    value: float
    std: float


def survived(margin: Function) -> Evidence:
    """Evidence that ``margin > 0``, such as a proof load that was borne or a crack not found.

    The function names inputs, and a solver's outputs, as a system's component does.
    """
    return Evidence(margin)


def measured(quantity: Function, value: float, std: float) -> Evidence:
    """Evidence that ``quantity`` was seen as ``value``, with a normal error of ``std``."""
    return Measured(quantity, options.number("value", value), options.positive("std", std))


def as_evidence(given: Any) -> tuple[Evidence, ...]:
    listed = [given] if isinstance(given, Evidence) else given or ()
    if not isinstance(listed, Sequence) or not all(isinstance(e, Evidence) for e in listed):
        raise InputError(f"given must list survived(...) and measured(...), not {given!r}.")
    return tuple(listed)


class Observing(Composite):
    """A limit state and the functions of its evidence, which are one call together."""

    def identity(self) -> Any:
        return {"with evidence": self.functions}
