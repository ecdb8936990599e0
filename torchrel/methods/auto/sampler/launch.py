"""Starts a screened sampler in a subspace, from a search of it or from known failures."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.methods.auto.sampler.screened import ScreenedSampler
from torchrel.models.densities.subspace import Subspace
from torchrel.niching.anchors import Anchors, find_anchors
from torchrel.niching.wide_search import Search
from torchrel.numerics import draws
from torchrel.runtime.run import Run
from torchrel.sampling.points import Margin, Points

# In so few dimensions widely spread points lie close together, and only a thin region is worth the
# rounds that anchors take. The same goes for a plane within a larger space.
_FEW = 3
_EARLIER_FAILURES = 100


@dataclass(frozen=True)
class Launch:
    """``margin`` is the sampler's door to the model, and ``seen`` all that it may learn from.

    ``leads`` are failures that are anchored before any that a search finds.
    """

    run: Run
    margin: Margin
    subspace: Subspace
    seen: list[Points]
    leads: Tensor
    thin: bool
    decisions: list[str]

    def by_search(self) -> ScreenedSampler | None:
        """A sampler on the modes that a search finds, or None if it finds no failure."""
        search = self._search()
        search.found = [self._projected(points) for points in self.seen]
        anchors = self._explore(search, [p.u[p.failed][:_EARLIER_FAILURES] for p in self.seen])
        return self._sampler(search.points, 0, anchors) if search.points.failed.any() else None

    def from_failures(self, failures: Tensor, *, search_too: bool = False) -> ScreenedSampler:
        """A sampler whose first density is fitted to failures that are about equally likely."""
        search, seen = self._search(), Points.cat(self.seen)
        anchors = self._explore(search, []) if search_too else None
        known = self._projected(
            Points.cat([seen[:: 1 + len(seen) // 1000], on_limit_state(failures)])
        )
        return self._sampler(Points.cat([*search.found, known]), len(failures), anchors)

    def _search(self) -> Search:
        run, subspace = self.run, self.subspace
        # Finite differences need what the coordinates leave out to stay as it is.
        fixed = draws.normal(run.generator, 1, run.dim)
        return Search(lambda z: run.evaluate(subspace.lift(z, fixed)), run.generator, subspace.rank)

    def _explore(self, search: Search, earlier: list[Tensor]) -> Anchors | None:
        """Look for failures, and anchor them together with some that are known already."""
        run, rank = self.run, search.dim
        # In few directions the search is by coverage, which grows with them. Beyond, no batch
        # could cover the space, and descents along the slope do more.
        batch, descents = (40 + 32 * rank, 2 * rank) if rank <= _FEW else (256, 4 * rank)
        descents = 0 if run.labelled else within_budget(run, descents, 1 / (20 * rank + 60))
        if (affordable := within_budget(run, batch, 1 / 8)) < batch:
            self.decisions.append(
                "Cut the search short to fit the budget, so a mode may be missed."
            )
        failures = search.explore(affordable, descents, int(min(6, run.remaining / (6 * batch))))
        if len(self.leads):
            # A lead is often at the medians in all else, which is no typical radius.
            noise = draws.normal(run.generator, *self.leads.shape)
            led = search.keep(self.subspace(self.leads + self.subspace.across(noise - self.leads)))
            failures = Points.cat([led[led.failed], failures])
        for u in earlier:
            again = search.keep(self.subspace(u))
            failures = Points.cat([failures, again[again.failed]])
        waves = int(min(6, run.remaining / (200 * rank)))
        plain = min(run.dim, rank + 1) <= _FEW and not self.thin
        if not len(failures) or plain or not waves:
            return None
        anchors = find_anchors(search, failures, waves)
        self.decisions.append(f"Anchored the search at {len(anchors.points)} failure point(s).")
        return anchors

    def _sampler(self, points: Points, typical: int, anchors: Anchors | None) -> ScreenedSampler:
        """The last ``typical`` points are failures that count as one stage of modest size."""
        weights = torch.zeros_like(points.g)
        weights[len(points) - typical :] = 20 / max(typical, 1)
        return ScreenedSampler(self.run, self.margin, self.subspace, points, weights, anchors)

    def _projected(self, points: Points) -> Points:
        return Points(self.subspace(points.u), points.g)


def within_budget(run: Run, wanted: int, share: float) -> int:
    """``wanted``, unless that is over this share of what is left of the budget."""
    return int(max(2, min(wanted, share * run.remaining)))


def on_limit_state(failures: Tensor) -> Points:
    """Points that are known to fail, with the margin that most such points are close to."""
    return Points(failures, failures.new_zeros(len(failures)))
