"""The run as a method sees it whose failure is some event of the default method's."""

from typing import Any

from torch import Tensor

from torchrel.methods.auto.calls import Event
from torchrel.runtime.run import Run
from torchrel.sampling.points import Points

# The search comes first, so later points add little to what it has ruled out.
_MOST_KEPT = 3000


class EventRun(Run):
    """``first`` holds its first calls, from those of the lower rungs on."""

    def __init__(self, event: Event) -> None:
        self._event, self.dim, self.first = event, event.dim, [event.known()]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._event.run, name)

    def evaluate(self, u: Tensor) -> Tensor:
        points = Points.at(u, self._event.probe)
        if sum(map(len, self.first)) < _MOST_KEPT:
            self.first.append(points)
        return points.g

    def log(self, **metrics: float) -> None:
        self._event.run.log(**metrics)
