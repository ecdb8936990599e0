"""A run's latest calls, among which a value is judged or guessed."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.numerics.clusters import nearest
from torchrel.numerics.regression import slopes
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem

_MOST_POINTS, _MOST_NUMBERS = 256, 3_000_000


class Sample(NamedTuple):
    """Points in both spaces, with the solver's values and their margins.

    Attributes:
        missing: The points with no result, other than collapses.
        problems: Each point's own, since a question varies it.
    """

    u: Tensor
    x: Tensor
    values: Tensor
    g: Tensor
    missing: Tensor
    problems: list[Problem]


class Recent:
    """A few hundred points. Of a large batch it keeps the lowest margins, and some of the rest."""

    def __init__(self, dim: int) -> None:
        self._most, self._size = max(16, min(_MOST_POINTS, _MOST_NUMBERS // dim)), 0
        self._batches: deque[tuple[Problem, tuple[Tensor, ...]]] = deque()
        self.n_seen = 0

    def add(self, problem: Problem, u: Tensor, x: Tensor, solved: Solved, g: Tensor) -> None:
        batch: tuple[Tensor, ...] = (u, x, solved.values, g, solved.unanswered)
        self.n_seen += (n := len(u))
        if n > self._most:
            lowest = g.topk(self._most // 4, largest=False).indices
            spread = torch.arange(0, n, -(-4 * n // (3 * self._most)), device=g.device)
            rows = torch.cat([lowest, spread]).unique()
            batch = tuple(tensor[rows] for tensor in batch)
        self._batches.append((problem, batch))
        self._size += len(batch[0])
        while self._size - len(self._batches[0][1][0]) >= self._most:
            self._size -= len(self._batches.popleft()[1][0])

    def sample(self) -> Sample | None:
        if not self._batches:
            return None
        # A batch with no result has one column, until some call has shown how many there are.
        width = self._batches[-1][1][2].shape[1]
        batches = [(problem, b) for problem, b in self._batches if b[2].shape[1] == width]
        u, x, values, g, missing = map(torch.cat, zip(*(b for _, b in batches), strict=True))
        return Sample(u, x, values, g, missing, [p for p, b in batches for _ in range(len(b[0]))])

    def guessed(self, u: Tensor, solved: Solved, lost: Tensor) -> Solved:
        """The batch with each lost row as the nearest one, moved along the trend of them all."""
        values, stride = solved.values, 1 + len(u) // (8 * self._most)
        points, known = u[::stride], values[::stride]
        if (sample := self.sample()) is not None and sample.values.shape[1] == values.shape[1]:
            points, known = torch.cat([points, sample.u]), torch.cat([known, sample.values])
        if not (answered := ~known.isnan().any(1)).any():
            return solved
        points, known = points[answered], known[answered]
        guesses = known[sources := nearest(u[lost], points)]
        if not solved.logic.labelled and (finite := known.isfinite().all(1)).any():
            guesses = guesses + (u[lost] - points[sources]) @ slopes(
                points[finite], known[finite], 1e-3
            )
        return replace(solved, values=values.index_put((lost,), guesses))
