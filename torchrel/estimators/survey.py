"""The default method's first half: which coordinates matter, and where in them failure lies."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.discovery.anchors import Anchors, find_anchors
from torchrel.discovery.boundary import sloping
from torchrel.discovery.directions import Directions
from torchrel.discovery.search import Search
from torchrel.estimators.screened import ScreenedSampler
from torchrel.estimators.subset import level_estimate, mean_of
from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.kernels import PCN
from torchrel.sampling.levels import Level, subset_levels
from torchrel.sampling.points import Points

#: Up to this many inputs are searched as they are, at once or when a subspace has served badly.
_MOST_DIRECT, _MOST_DIRECT_AT_NEED = 10, 20
#: In so few dimensions widely spread points lie close together. Calls are then too few to spare any
#: on anchors, and a plane within a larger space needs none.
_FEW = 3
_WIDE_POINTS, _MORE_WIDE_BATCHES, _ENOUGH_WIDE_FAILURES = 512, 3, 20
_WIDE_FAILURES_KEPT = 100
_LEVELS, _SUBSET_RUNS, _SUBSET_COV = 14, 4, 0.35


@dataclass
class Survey:
    """What is known of a problem before it is measured.

    Attributes:
        decisions: What was chosen and why, in sentences for the user.
        seen: The evaluations so far that a screen can learn from.
        subset: An estimate by subset simulation, if that was needed to reach the failure region.
    """

    run: Run
    directions: Directions
    decisions: list[str] = field(default_factory=list)
    seen: list[Points] = field(default_factory=list)
    subset: Estimate | None = None

    @staticmethod
    def of(run: Run) -> "Survey":
        survey = Survey(run, _directions(run, run.dim if run.dim <= _MOST_DIRECT else 0))
        if survey.reduced:
            survey._reduce()
        return survey

    @property
    def reduced(self) -> bool:
        return self.directions.basis.shape[1] < self.run.dim

    def keep(self, u: Tensor) -> Tensor:
        """The margins at some points, which are kept to learn from."""
        self.seen.append(Points.at(u, self.run.evaluate))
        return self.seen[-1].g

    def sampler(self) -> ScreenedSampler | None:
        """A sampler that starts from every failure mode found, or None if there is none."""
        if self.run.labelled:
            return self._search()
        if not self.directions.diffuse:
            return self._search() or self._descend_by_levels()
        wide, self.seen = Points.cat(self.seen), []
        if sampler := self._descend_by_levels():
            return sampler
        # The margin leads nowhere, so labels are all there is to go by.
        self.seen = [wide]
        self.directions.explain_failures(wide[wide.failed], most=4)
        return self._search()

    def widened(self, failures: Failures) -> ScreenedSampler | None:
        """A sampler with more directions, from the heaviest failures, or None if they show none."""
        assert failures.log_weights is not None
        if self.run.dim <= _MOST_DIRECT_AT_NEED:
            self.decisions.append("Searched all directions, since a few gave uneven weights.")
            self.directions, self.seen = (
                _directions(self.run, self.run.dim),
                [_failed(failures.u[-100:])],
            )
            return self._search()
        rank, weights = self.directions.subspace.rank, failures.log_weights.softmax(0)
        heaviest = failures.u[(2 * failures.log_weights).argsort(descending=True)]
        self.directions.explain_failures(_failed(heaviest[:24]), most=3, tolerated=0.2)
        if self.directions.diffuse:
            self.directions.add_trend(Points.cat(self.seen))
        if self.directions.subspace.rank == rank:
            return None
        self.decisions.append("Added directions, since the weights were too uneven without them.")
        return self._starting_from(
            failures.u[draws.resample(self.run.generator, weights, 200).unique()]
        )

    def _reduce(self) -> None:
        run, directions = self.run, self.directions
        size = self._share(_WIDE_POINTS, 1 / 6)
        spreads = torch.linspace(1.2, 4, size, dtype=torch.float64, device=run.device)[:, None]
        wide = Points.at(spreads * draws.normal(run.generator, size, run.dim), run.evaluate)
        for _ in range(_MORE_WIDE_BATCHES):
            if wide.failed.sum() >= _ENOUGH_WIDE_FAILURES:
                break
            widest = 4 * draws.normal(run.generator, self._share(size, 1 / 20), run.dim)
            wide = Points.cat([wide, Points.at(widest, run.evaluate)])
        directions.diffuse = directions.radius_explains(wide[wide.failed])
        if not directions.diffuse:
            directions.explain_values(wide)
        if not directions.diffuse or run.labelled:
            directions.explain_failures(wide[wide.failed], most=9)
        self.seen.append(wide)
        found = directions.basis.shape[1]
        directions.diffuse |= not found
        if directions.diffuse:
            self.decisions.append("No few directions explain the model: many inputs act together.")
        else:
            self.decisions.append(
                f"Worked in {found} of {run.dim} directions, which explain the model."
            )

    def _search(self) -> ScreenedSampler | None:
        """A sampler from a search of the subspace alone, if that finds any failure."""
        search = self._searcher()
        search.found = [Points(self.directions.subspace(p.u), p.g) for p in self.seen]
        earlier = [p.u[p.failed][:_WIDE_FAILURES_KEPT] for p in self.seen]
        anchors = self._explore(search, earlier)
        if not search.points.failed.any():
            return None
        return self._sampler(search.points, 0, anchors)

    def _searcher(self) -> Search:
        run, subspace = self.run, self.directions.subspace
        # Finite differences need what the coordinates leave out to stay as it is.
        fixed = draws.normal(run.generator, 1, run.dim)
        return Search(lambda z: run.evaluate(subspace.lift(z, fixed)), run.generator, subspace.rank)

    def _explore(self, search: Search, earlier: list[Tensor]) -> Anchors | None:
        """Look for failures, and anchor them together with some that are known already."""
        run, rank = self.run, search.dim
        batch, descents = (40 + 32 * rank, 2 * rank) if rank <= _FEW else (256, 4 * rank)
        descents = 0 if run.labelled else self._share(descents, 1 / 200)
        failures = search.explore(self._share(batch, 1 / 8), descents)
        for u in earlier:
            again = search.keep(self.directions.subspace(u))
            failures = Points.cat([failures, again[again.failed]])
        if not len(failures) or min(run.dim, rank + 1) <= _FEW or run.remaining < 200 * rank:
            return None
        anchors = find_anchors(search, failures)
        self.decisions.append(f"Anchored the search at {len(anchors.points)} failure point(s).")
        return anchors

    def _descend_by_levels(self) -> ScreenedSampler | None:
        """Reach failure by subset simulation, which needs no directions, and then learn some."""
        run, directions = self.run, self.directions
        size = self._share(max(500, run.dim) if self.reduced else 250, 1 / 12)
        self.seen = []
        self.subset = self._subset(size)
        if self.subset.failures is None or self.subset.pf == 0:
            return None
        self.decisions.append("Reached the failure region by subset simulation.")
        failures = self.subset.failures.u
        failures = failures[draws.permutation(run.generator, len(failures))]
        if not self.reduced:
            return self._starting_from(failures)
        seen = Points.cat(self.seen)
        directions.condense(5)
        directions.diffuse = True
        directions.add_trend(seen)
        directions.add_trend(seen[-size:])
        # Normals from labels cost six times as much, and on a rough limit state say less.
        if sloping(run.evaluate, seen[-8:], run.generator).double().mean() <= 0.5:
            return self._starting_from(failures)
        directions.explain_failures(_failed(failures), self._affordable(13), tolerated=0.15)
        # The levels follow one slope. Another, in other directions, may lead to a mode of its own.
        directions.explain_values(seen[:size], self._affordable(5))
        return self._starting_from(failures, search=True)

    def _affordable(self, gradients: int) -> int:
        return int(min(gradients, self.run.remaining / (3 * self.run.dim)))

    def _subset(self, size: int) -> Estimate:
        """A few runs if one is too uncertain: it may have lost a mode that another keeps."""
        run, estimates = self.run, []
        walker = Walker(self.keep, PCN(), run.generator)
        for _ in range(_SUBSET_RUNS):
            first = Level.first(Points.at(draws.normal(run.generator, size, run.dim), self.keep))
            *_, last = subset_levels(first, walker, 0.1, _LEVELS)
            estimates.append(level_estimate(last, converged=False))
            mean = mean_of(estimates)
            if mean.cov is None or mean.cov < _SUBSET_COV or run.remaining < 40 * size:
                break
        return mean

    def _starting_from(self, failures: Tensor, search: bool = False) -> ScreenedSampler:
        """A sampler whose first density is fitted to failures that are about equally likely."""
        searcher, seen = self._searcher(), Points.cat(self.seen)
        anchors = self._explore(searcher, []) if search else None
        known = Points.cat([seen[:: 1 + len(seen) // 1000], _failed(failures)])
        known = Points(self.directions.subspace(known.u), known.g)
        return self._sampler(Points.cat([*searcher.found, known]), len(failures), anchors)

    def _sampler(self, points: Points, typical: int, anchors: Anchors | None) -> ScreenedSampler:
        """The last ``typical`` points are failures that count as one stage of modest size."""
        weights = torch.zeros_like(points.g)
        weights[len(points) - typical :] = 20 / max(typical, 1)
        subspace = self.directions.subspace
        return ScreenedSampler(self.run, self.keep, subspace, points, weights, anchors)

    def _share(self, wanted: int, most: float) -> int:
        """``wanted``, unless that is over this share of what is left of the budget."""
        return int(max(2, min(wanted, most * self.run.remaining)))


def _directions(run: Run, known: int) -> Directions:
    """Directions that start from so many of the inputs' own axes."""
    axes = torch.eye(run.dim, known, dtype=torch.float64, device=run.device)
    return Directions(run.evaluate, run.generator, axes)


def _failed(u: Tensor) -> Points:
    """Points that are known to fail, and so lie about on the limit state."""
    return Points(u, u.new_zeros(len(u)))
