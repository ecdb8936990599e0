"""The evaluations that a run remembers, within a fixed amount of memory."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.numerics.clusters import nearest
from torchrel.numerics.tensors import indices, rows_where, zeros_on
from torchrel.problem.logic import SINGLE
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.results.record import Evaluations

_NUMBERS_KEPT = 3_000_000
_FEWEST_NOTES_KEPT = 1_000_000
# Many small tensors that live long would fragment the heap, by gigabytes in a wide run.
_MOST_NOTES_APART = 32
_MOST_NEIGHBOURS = 20_000


class _Points(NamedTuple):
    u: Tensor
    g: Tensor
    variant: object = None

    def rows(self, kept: Tensor) -> "_Points":
        return _Points(self.u[kept], self.g[kept], self.variant)


class _Notes(NamedTuple):
    """How some points failed. They are known by their hashes, which take far less room."""

    keys: Tensor
    tags: dict[str, Tensor]
    first_steps: Tensor


class Archive:
    """The latest evaluations, and older failures for as long as they fit.

    Attributes:
        logic: That of the system or the ``any_of``, once a point has had a result.
    """

    def __init__(self, dim: int, device: torch.device) -> None:
        self._none = zeros_on(device, 0, dim)
        self._capacity = _NUMBERS_KEPT // (dim + 1)
        self._latest = _Batches()
        self._older_failures = _Batches()
        self._notes: list[_Notes] = []
        self.logic = SINGLE

    @property
    def empty(self) -> bool:
        return not self._latest.batches

    def add(self, problem: Problem, u: Tensor, response: Response) -> None:
        """Keep a batch whose margins have the error policy applied, less its lost jobs."""
        if response.logic.parts or response.logic.steps:
            self.logic = response.logic
        if self._notes or response.states or self.logic is not SINGLE:
            self._note(problem, u, response)
        batch = _Points(u, response.g, _variant(problem))
        if problem.on_error == "skip":
            batch = batch.rows(~response.lost)
        capacity = self._capacity
        if len(batch.g) > capacity:
            batch = batch.rows(batch.g.argsort(stable=True)[:capacity].sort().values)
        self._latest.push(batch)
        while self._latest.size > capacity and len(self._latest.batches) > 1:
            old = self._latest.pop()
            failed = (old.g <= 0).nonzero()[: capacity // 2, 0]
            if len(failed):
                self._older_failures.push(old.rows(failed))
        while self._older_failures.size > capacity // 2:
            self._older_failures.pop()

    def evaluations(self, problem: Problem | None = None) -> Evaluations:
        """All, or those of one among a question's problems: the others' margins are not its own."""
        batches = [*self._older_failures.of(problem), *self._latest.of(problem)]
        batches = batches or [_Points(self._none, self._none[:, 0])]
        return Evaluations(torch.cat([b.u for b in batches]), torch.cat([b.g for b in batches]))

    def tagged(
        self, problem: Problem, samples: Tensor, weights: Tensor, margins: Tensor | None
    ) -> tuple[dict[str, Tensor], list[float]]:
        """The failure samples that each tag applies to, and the weight that fails by each step.

        A sample with no ``margins`` that the model did not evaluate is taken to be like the nearest
        failure that it did.
        """
        logic = self.logic
        tags = {}
        steps = None
        noted = {tag for notes in self._notes for tag in notes.tags}
        if len(samples) and self._notes and (margins is None or noted - logic.named().keys()):
            known = self._joined_notes()
            rows, found = self._sources(problem, samples, known.keys)
            if found.any():
                tags = {tag: mask[rows] & found for tag, mask in known.tags.items()}
                steps = known.first_steps[rows]
        if margins is not None:
            # A sample on the very limit state is given to the component that is nearest to failing.
            margins = margins - logic.combine(margins).clamp(min=0)[:, None]
            tags = tags | logic.failed_parts(margins)
            steps = logic.first_failure(margins)
        by_step = [0.0] * logic.steps
        if logic.steps and steps is not None:
            first = steps.nan_to_num(0.0).clamp(0, logic.steps - 1).long()
            # On CUDA these sums would not repeat.
            totals = first.cpu().bincount(weights.cpu(), logic.steps).cumsum(0)
            by_step = (totals / totals[-1]).tolist()
        return tags, by_step

    def _note(self, problem: Problem, u: Tensor, response: Response) -> None:
        rows = rows_where(response.g <= 0)
        if not len(rows):
            return
        margins = response.margins[rows]
        tags = response.logic.failed_parts(margins)
        tags |= {state: mask[rows] for state, mask in response.states.items()}
        steps = response.logic.first_failure(margins)
        self._notes.append(_Notes(_hashes(problem, u[rows]), tags, steps))
        if len(self._notes) > _MOST_NOTES_APART:
            self._notes = [self._joined_notes()]

    def _joined_notes(self) -> _Notes:
        """The latest, as many as are kept."""
        parts = self._notes
        most = max(_FEWEST_NOTES_KEPT, 2 * self._capacity) + len(parts[-1].keys)
        tags = {}
        for tag in sorted({tag for part in parts for tag in part.tags}):
            masks = [
                own[tag] if tag in own else torch.zeros_like(keys).bool() for keys, own, _ in parts
            ]
            tags[tag] = torch.cat(masks)[-most:]
        keys, _, steps = zip(*parts, strict=True)
        return _Notes(torch.cat(keys)[-most:], tags, torch.cat(steps)[-most:])

    def _sources(self, problem: Problem, samples: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's row among the keys, or else a near failure's, and whether there is one."""
        keys, order = keys.sort(stable=True)

        def places(wanted: Tensor) -> Tensor:
            return torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)

        wanted = _hashes(problem, samples)
        others = keys[places(wanted)] != wanted
        if others.any():
            kept = self.evaluations(problem)
            failures = kept.u[kept.g <= 0]
            if len(failures):
                near = failures[:: 1 + len(failures) // _MOST_NEIGHBOURS]
                wanted[others] = _hashes(problem, near)[nearest(samples[others], near)]
        at = places(wanted)
        return order[at], keys[at] == wanted


def _variant(problem: Problem) -> object:
    return problem.inputs.changes, problem.threshold


def _hashes(problem: Problem, u: Tensor) -> Tensor:
    """One whole number for each point, from the bits of its coordinates and from its problem."""
    bits = u.double().view(torch.int64)
    odd = 2 * indices(u.T) + 1
    return (bits >> 31).bitwise_xor_(bits).mul_(odd).sum(1) + hash(_variant(problem))


class _Batches:
    """A queue of batches that knows how many points it holds."""

    def __init__(self) -> None:
        self.batches: deque[_Points] = deque()
        self.size = 0

    def of(self, problem: Problem | None) -> list[_Points]:
        return [own for own in self.batches if problem is None or own.variant == _variant(problem)]

    def push(self, batch: _Points) -> None:
        self.batches.append(batch)
        self.size += len(batch.g)

    def pop(self) -> _Points:
        batch = self.batches.popleft()
        self.size -= len(batch.g)
        return batch
