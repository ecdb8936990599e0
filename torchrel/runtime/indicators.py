"""Refuses a model that returns 1 for failure and 0 for safety, which would be read backwards."""

from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response

_POINTS_TO_JUDGE_BY = 16
_MOSTLY = 0.75

_REFUSAL = (
    "The model gives only 0 and 1, and mostly 0, which as a margin means failure. If 1 marks a "
    "failure, return a boolean, as in R < S and not int(R < S), or set threshold=0.5 and "
    'failure="above". If 0 does, set threshold=0.5.'
)


class Indicators:
    """Watches the margins for as long as any component has given only 0 and 1.

    One that is mostly 1 is a true margin, such as a count of spare members, and is let pass.
    """

    def __init__(self, problem: Problem) -> None:
        self._watching = problem.threshold == 0 and problem.failure == "below"
        self._binary: Tensor | None = None
        self._zeros: Tensor | int = 0
        self._n = 0

    def add(self, problem: Problem, response: Response) -> None:
        """Note a batch, before the error policy gives margins to its points with no result."""
        if not self._watching or problem.threshold != 0:
            return
        margins = response.margins[~response.margins[:, 0].isnan()]
        if not len(margins):
            return
        binary = ((margins == 0) | (margins == 1)).all(0)
        for leaf in response.logic.leaves():
            if leaf.labelled or leaf.event is not None:
                binary[leaf.columns] = False
        self._binary = binary if self._binary is None else binary & self._binary
        self._watching = bool(self._binary.any())
        # Later points are drawn towards failure, so only the first show what is usual.
        if self._n < _POINTS_TO_JUDGE_BY:
            self._n += len(margins)
            self._zeros = self._zeros + (margins == 0).sum(0)
            mostly_zero = self._zeros > _MOSTLY * self._n
            if self._n >= _POINTS_TO_JUDGE_BY and (self._binary & mostly_zero).any():
                raise ModelError(_REFUSAL)

    def finish(self, pf: float) -> None:
        if self._watching and self._binary is not None and self._binary.all() and pf > 0.5:
            raise ModelError(_REFUSAL)
