"""The evaluations that a run remembers, within a fixed amount of memory."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.numerics.clusters import nearest
from torchrel.problem.logic import SINGLE
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.results.record import Evaluations

_NUMBERS_KEPT = 3_000_000
_MOST_NEIGHBOURS = 20_000


class _Batch(NamedTuple):
    """``steps`` has, for a limit state over times or places, each point's first failed one."""

    u: Tensor
    g: Tensor
    tags: dict[str, Tensor]
    steps: Tensor | None
    variant: object = None

    def rows(self, kept: Tensor) -> "_Batch":
        tags = {tag: mask[kept] for tag, mask in self.tags.items()}
        steps = None if self.steps is None else self.steps[kept]
        return _Batch(self.u[kept], self.g[kept], tags, steps, self.variant)


class Archive:
    """The latest evaluations, and older failures for as long as they fit.

    Attributes:
        knows_components: Whether it has been given a point with a result.
    """

    def __init__(self, dim: int, device: torch.device) -> None:
        self._none = torch.empty(0, dim, dtype=torch.float64, device=device)
        self._capacity = _NUMBERS_KEPT // (dim + 1)
        self._latest, self._older_failures = _Batches(), _Batches()
        self._logic, self.knows_components = SINGLE, False

    @property
    def empty(self) -> bool:
        return not self._latest.batches

    def add(self, problem: Problem, u: Tensor, response: Response) -> None:
        """Keep a batch whose margins have the error policy applied, less its lost jobs."""
        if not self.knows_components and response.margins.isfinite().any():
            self._logic, self.knows_components = response.logic, True
        steps = response.logic.first_failure(response.margins) if response.logic.steps else None
        batch = _Batch(u, response.g, response.tags, steps, _variant(problem))
        if problem.on_error == "skip":
            batch = batch.rows(~response.lost)
        if len(batch.g) > self._capacity:
            batch = batch.rows(batch.g.argsort(stable=True)[: self._capacity].sort().values)
        self._latest.push(batch)
        while self._latest.size > self._capacity and len(self._latest.batches) > 1:
            old = self._latest.pop()
            failed = (old.g <= 0).nonzero()[: self._capacity // 2, 0]
            if len(failed):
                self._older_failures.push(old.rows(failed))
        while self._older_failures.size > self._capacity // 2:
            self._older_failures.pop()

    def evaluations(self, problem: Problem | None = None) -> Evaluations:
        """All, or those of one among a question's problems: the others' margins are not its own."""
        batches = self._all(problem)
        return Evaluations(torch.cat([b.u for b in batches]), torch.cat([b.g for b in batches]))

    def tagged(
        self, problem: Problem, samples: Tensor, weights: Tensor, margins: Tensor | None
    ) -> tuple[dict[str, Tensor], list[float]]:
        """The failure samples that each tag applies to, and the weight that fails by each step.

        A sample with no ``margins`` that the model did not evaluate is taken to be like the nearest
        failure that it did.
        """
        logic, tags, steps = self._logic, {}, None
        batches = self._all(problem)
        from_margins = set() if margins is None else logic.named().keys()
        wanted = (
            batch
            for batch in batches
            if batch.tags.keys() - from_margins or (batch.steps is not None and margins is None)
        )
        if len(samples) and any((batch.g <= 0).any() for batch in wanted):
            failures = [batch.rows(batch.g <= 0) for batch in batches]
            sources = _sources(samples, torch.cat([batch.u for batch in failures]))
            for tag in sorted({tag for batch in failures for tag in batch.tags}):
                tags[tag] = torch.cat([b.tags.get(tag, b.g > 0) for b in failures])[sources]
            steps = torch.cat([b.g * 0 if b.steps is None else b.steps for b in failures])[sources]
        if margins is not None:
            # A sample on the very limit state is given to the component that is nearest to failing.
            margins = margins - logic.combine(margins).clamp(min=0)[:, None]
            tags, steps = tags | logic.failed_parts(margins), logic.first_failure(margins)
        by_step = [0.0] * logic.steps
        if logic.steps and steps is not None:
            first = steps.nan_to_num(0.0).clamp(0, logic.steps - 1).long()
            # On CUDA these sums would not repeat.
            totals = first.cpu().bincount(weights.cpu(), logic.steps).cumsum(0)
            by_step = (totals / totals[-1]).tolist()
        return tags, by_step

    def _all(self, problem: Problem | None) -> list[_Batch]:
        batches = [*self._older_failures.batches, *self._latest.batches]
        batches = [b for b in batches if problem is None or b.variant == _variant(problem)]
        return batches or [_Batch(self._none, self._none[:, 0], {}, None)]


def _variant(problem: Problem) -> object:
    return problem.inputs.changes, problem.threshold


def _sources(samples: Tensor, evaluated: Tensor) -> Tensor:
    """Each sample's own row among the evaluated points, or else a near one.

    Sorting finds the first kind, since comparing all pairs of a large run would take minutes.
    """
    keys, order = evaluated[:, 0].sort()
    at = torch.searchsorted(keys, samples[:, 0].contiguous()).clamp(max=len(keys) - 1)
    rows, stride = order[at], 1 + len(evaluated) // _MOST_NEIGHBOURS
    if (others := (evaluated[rows] != samples).any(1)).any():
        rows[others] = stride * nearest(samples[others], evaluated[::stride])
    return rows


class _Batches:
    """A queue of batches that knows how many points it holds."""

    def __init__(self) -> None:
        self.batches: deque[_Batch] = deque()
        self.size = 0

    def push(self, batch: _Batch) -> None:
        self.batches.append(batch)
        self.size += batch.u.shape[0]

    def pop(self) -> _Batch:
        self.size -= (batch := self.batches.popleft()).u.shape[0]
        return batch
