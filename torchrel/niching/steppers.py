"""Searches that ask for points and are told their margins, so that many can share a round."""

from collections.abc import Generator
from contextlib import suppress
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchrel.sampling.points import Points

T = TypeVar("T")


class Ask(NamedTuple):
    """Points ``(n, dim)``. A ``probe`` is too near another for a surrogate to learn from it."""

    u: Tensor
    probe: bool = False


#: A search as a generator. It is told NaN for a point whose job was lost.
Steps = Generator[Ask, Points, T]


class Steppers:
    """The searches in progress."""

    def __init__(self) -> None:
        self._asks: dict[Steps[object], Ask] = {}

    def __len__(self) -> int:
        return len(self._asks)

    def begin(self, steps: Steps[object]) -> None:
        with suppress(StopIteration):
            self._asks[steps] = next(steps)

    def clear(self) -> None:
        while self._asks:
            self._asks.popitem()[0].close()

    def asks(self) -> list[Tensor]:
        return [ask.u for ask in self._asks.values()]

    def probes(self) -> list[int]:
        """The rows of the asks that a surrogate should not learn from."""
        flags = [ask.probe for ask in self._asks.values() for _ in range(len(ask.u))]
        return [row for row, probe in enumerate(flags) if probe]

    def tell(self, points: Points) -> Points:
        """A round's points, with the asks first. Returns the others."""
        for steps, ask in list(self._asks.items()):
            own, points = points[: len(ask.u)], points[len(ask.u) :]
            try:
                self._asks[steps] = steps.send(own)
            except StopIteration:
                del self._asks[steps]
        return points
