"""Searches that ask for points and are told their margins, so that many can share a round."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from torchrel.sampling.points import Points

T = TypeVar("T")


class Ask(NamedTuple):
    """Points ``(n, dim)``. A ``probe`` is too near another for a surrogate to learn from it."""

    u: Tensor
    probe: bool = False


#: A search as a generator. It is told NaN for a point whose job was lost.
Steps = Generator[Ask, Points, T]


@dataclass(eq=False)
class Stepper(Generic[T]):
    """A search in progress. Once ``ask`` is None it has ended, with its ``result``."""

    steps: Steps[T]
    ask: Ask | None = None
    result: T | None = None

    def __post_init__(self) -> None:
        self.tell(None)

    def tell(self, points: Points | None) -> None:
        try:
            self.ask = next(self.steps) if points is None else self.steps.send(points)
        except StopIteration as end:
            self.ask, self.result = None, end.value
