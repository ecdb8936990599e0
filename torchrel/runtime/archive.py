"""The evaluations that a run remembers, within a fixed amount of memory."""

from collections import deque

import torch
from torch import Tensor

from torchrel.numerics.clusters import nearest
from torchrel.problem.response import Response
from torchrel.runtime.results.record import Evaluations

NO_RESULT = "no result"

_NUMBERS_KEPT = 3_000_000


class Archive:
    """The latest evaluations, and older failures for as long as they fit."""

    def __init__(self, dim: int, device: torch.device) -> None:
        self._none = torch.empty(0, dim, dtype=torch.float64, device=device)
        self._capacity = _NUMBERS_KEPT // (dim + 1)
        self._latest, self._older_failures = _Batches(), _Batches()

    @property
    def empty(self) -> bool:
        return not self._latest.batches

    def add(self, u: Tensor, response: Response) -> None:
        """Keep a batch whose margins have the error policy applied."""
        self._latest.push(u, response)
        while self._latest.size > self._capacity and len(self._latest.batches) > 1:
            u, old = self._latest.pop()
            if (failed := old.g <= 0).any():
                tags = {tag: mask[failed] for tag, mask in old.tags.items()}
                self._older_failures.push(u[failed], Response(old.g[failed], tags=tags))
        while self._older_failures.size > self._capacity // 2:
            self._older_failures.pop()

    def evaluations(self) -> Evaluations:
        u, response = self._joined()
        return Evaluations(u, response.g)

    def shares(self, samples: Tensor, weights: Tensor) -> dict[str, float]:
        """For each tag, the weight of the failure samples that it applies to.

        A sample that the model did not evaluate, such as a surrogate's, takes the tags of the
        nearest failure that it did.
        """
        if not len(samples) or not any(response.tags for _, response in self._all()):
            return {}
        u, response = self._joined()
        failed = (response.g <= 0).nonzero()[:, 0]
        if not len(failed):
            return {}
        sources = failed[nearest(samples, u[failed])]
        return {tag: float(weights[mask[sources]].sum()) for tag, mask in response.tags.items()}

    def _all(self) -> list[tuple[Tensor, Response]]:
        return [*self._older_failures.batches, *self._latest.batches]

    def _joined(self) -> tuple[Tensor, Response]:
        batches = self._all() or [(self._none, Response(self._none[:, 0]))]
        return torch.cat([u for u, _ in batches]), Response.join([r for _, r in batches])


class _Batches:
    """A queue of batches that knows how many points it holds."""

    def __init__(self) -> None:
        self.batches: deque[tuple[Tensor, Response]] = deque()
        self.size = 0

    def push(self, u: Tensor, response: Response) -> None:
        self.batches.append((u, response))
        self.size += u.shape[0]

    def pop(self) -> tuple[Tensor, Response]:
        u, response = self.batches.popleft()
        self.size -= u.shape[0]
        return u, response
