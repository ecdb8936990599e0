"""A run's latest calls, among which a value is judged or guessed."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.numerics.clusters import nearest
from torchrel.numerics.regression import slopes
from torchrel.numerics.tensors import rows_where
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem

_MOST_POINTS = 256
# What is taken from a larger batch.
_LOWEST = 32
_SPREAD = 96


class Calls(NamedTuple):
    """Points of one problem, with the model's numbers and the margins there."""

    problem: Problem
    u: Tensor
    values: Tensor
    g: Tensor

    def rows(self, kept: Tensor | list[int]) -> "Calls":
        return Calls(self.problem, self.u[kept], self.values[kept], self.g[kept])


class Recent:
    """A few hundred points."""

    def __init__(self) -> None:
        self._batches: deque[Calls] = deque()
        self._size = self.n_seen = 0

    def add(self, calls: Calls) -> None:
        size = len(calls.g)
        if not size:
            return
        self._batches.append(calls)
        self.n_seen += size
        self._size += size
        while self._size - len(self._batches[0].g) >= _MOST_POINTS:
            self._size -= len(self._batches.popleft().g)

    @property
    def latest(self) -> Calls:
        return self._batches[-1]

    def sample(self) -> list[Calls]:
        """Those with finite numbers. Of a large batch, the lowest margins and some of the rest."""
        sample = []
        for calls in self._batches:
            rows = rows_where(calls.values.isfinite().all(1))
            if len(rows) > _MOST_POINTS:
                lowest = rows[calls.g[rows].topk(_LOWEST, largest=False).indices]
                rows = torch.cat([lowest, rows[:: len(rows) // _SPREAD]]).unique()
            if len(rows):
                sample.append(calls.rows(rows))
        return sample

    def guessed(self, u: Tensor, solved: Solved, lost: Tensor) -> Solved:
        """The latest batch with each lost row as the nearest other, moved along their trend."""
        sample = self.sample()
        if not sample or sample[0].values.shape[1] != solved.values.shape[1]:
            return solved
        points = torch.cat([calls.u for calls in sample])
        known = torch.cat([calls.values for calls in sample])
        sources = nearest(u[lost], points)
        guesses = known[sources]
        if not solved.logic.labelled:
            guesses += (u[lost] - points[sources]) @ slopes(points, known, 1e-3)
        return replace(solved, values=solved.values.index_put((lost,), guesses))
