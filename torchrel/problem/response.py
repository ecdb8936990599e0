"""What a limit state's numbers mean: a margin for each component, and one for the whole."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel.problem.logic import Logic

#: The names of states that are not failures, in any letter case, unless a problem has its own.
SAFE_STATES = ("safe", "ok", "success")


@dataclass(frozen=True)
class Response:
    """The answer for a batch of points. A margin is at most 0 on failure, and NaN for no result.

    Attributes:
        margins: One for each column of ``logic``, in its own units.
        observed: The value of each piece of evidence, which a point with no result may still have.
        outputs: The raw numbers that were paid for, from which all the rest follows.
        states: For each state that was named, the points it applies to.
        scales: The size of each column, if their units are so unlike that ``g`` divides by it.
    """

    margins: Tensor
    logic: Logic
    observed: Tensor
    outputs: Tensor
    states: dict[str, Tensor]
    scales: Tensor | None = None
    _lost: Tensor | None = None

    @property
    def lost(self) -> Tensor:
        """The points ``(n,)`` whose job was lost and skipped. They say nothing of the structure."""
        return torch.zeros_like(self.margins[:, 0]).bool() if self._lost is None else self._lost

    @cached_property
    def g(self) -> Tensor:
        """The margin of the whole. It is just -1 or 1 if any component gives only labels."""
        if self.logic.width == 1:
            return self.margins[:, 0]
        g = self.logic.combine(self.margins if self.scales is None else self.margins / self.scales)
        return (1 - 2 * (g <= 0).double()).where(g.isfinite(), g) if self.labelled else g

    @property
    def labelled(self) -> bool:
        return self.logic.labelled

    @property
    def tags(self) -> dict[str, Tensor]:
        """For each state or named component, the points where it holds or has failed."""
        return self.logic.failed_parts(self.margins) | self.states


def margins_of(leaf: Logic, values: Tensor, threshold: float, *, above: bool) -> Tensor:
    """One component's margins, if failure is on that side of the threshold."""
    if leaf.event is not None:
        low, high, inside = leaf.event
        # fmax, since an infinite response less an infinite bound is NaN.
        distance = torch.fmax(low - values, values - high)
        return distance if inside else -distance
    # A tensor is subtracted even if it is 0, for the sake of its gradient.
    if leaf.labelled or (isinstance(threshold, float) and threshold == 0 and not above):
        return values
    return threshold - values if above else values - threshold
