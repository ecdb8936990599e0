"""What a limit state's numbers mean: a margin for each component, and one for the whole."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel.problem.logic import Logic
from torchrel.problem.outputs import Solved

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


@dataclass(frozen=True)
class Criterion:
    """What counts as failure: a side of a threshold, or any state but the safe ones.

    Times or places after ``last_step`` are safe.
    """

    threshold: float
    above: bool
    safe_states: frozenset[str]
    last_step: int | None = None

    def apply(self, solved: Solved) -> Response:
        """A point has no margins at all if any of its numbers is missing."""
        values = solved.values
        logic = solved.logic
        if values.shape[1] > 1 and not solved.complete:
            values = values.clone()
            values[values.isnan().any(1), : logic.width] = math.nan
        columns = [self._margins(leaf, values[:, leaf.columns]) for leaf in logic.leaves()]
        margins = columns[0] if len(columns) == 1 else torch.cat(columns, 1)
        if self.last_step is not None:
            later = logic.step_of_columns(margins) > self.last_step
            margins = margins.masked_fill(later & ~margins.isnan(), math.inf)
        return Response(margins, logic, values[:, logic.width :], values, solved.tags)

    def _margins(self, leaf: Logic, values: Tensor) -> Tensor:
        if leaf.event is not None:
            low, high, inside = leaf.event
            # fmax, since an infinite response less an infinite bound is NaN.
            distance = torch.fmax(low - values, values - high)
            return distance if inside else -distance
        # A tensor is subtracted even if it is 0, for the sake of its gradient.
        plain = isinstance(self.threshold, float) and self.threshold == 0 and not self.above
        if leaf.labelled or plain:
            return values
        return self.threshold - values if self.above else values - self.threshold
