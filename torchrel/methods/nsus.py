"""Niching subset simulation (Kinnear 4.3)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Annotated

from torch import Tensor

from torchrel.estimators.branches import NEGLIGIBLE, Leaf, summed, with_modes
from torchrel.estimators.framework import check_parts
from torchrel.estimators.levels import level_estimate
from torchrel.methods.subset import SubsetSimulation
from torchrel.models.classifiers.named import ClassifierSpec
from torchrel.models.configured import Whole, at_least
from torchrel.niching.graph import Partition, communities, labelled, ridge_free_graph
from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.levels import Level, first_level, reached_failure, subset_levels
from torchrel.sampling.points import Points, Region

_FEWEST_NODES = 2  # of a community that becomes a cell
_EXTRA_LABELS = 400
_LEAST_CELL_SHARE = 0.01


@dataclass(eq=False)
class _Branch:
    """A conditional run: its latest level, those to come, and the cell that confines it."""

    level: Level
    levels: Iterator[Level]
    within: Region | None
    depth: int
    ended: bool = False

    @property
    def leaf(self) -> Leaf:
        return Leaf(self.level, self.level.points.failed)

    @property
    def probability(self) -> float:
        return self.level.genealogy.probability


class NichingSubsetSimulation(SubsetSimulation):
    """Subset simulation that branches wherever a level's samples fall into separate niches.

    It sees only the niches that its levels enter. ``ndsus`` searches further.

    Source: Kinnear's thesis, section 4.3.

    Example::

        print(tr.estimate(problem, tr.NichingSubsetSimulation(level_size=500)).modes)

    Args:
        level_size: The samples of each level of each branch.
        graph_size: The nodes of each level's hill-valley graph, which costs a call a pair.
        classifier: What turns the graph's communities into cells: ``"svm"``, ``"neural"``, a torch
            module or a scikit-learn classifier.
        max_branches: The most branches.

    The other arguments are those of ``SubsetSimulation``.
    """

    name = "nsus"
    needs_order = True
    fixed = ("target_cov",)

    graph_size: Annotated[int, at_least(2 * _FEWEST_NODES)] = 30
    classifier: ClassifierSpec = "svm"
    max_branches: Whole = 8

    def forward(self, run: Run) -> Iterator[Estimate]:
        check_parts(run, self.classifier)
        walker = Walker.of(run, self.kernel)
        branches = [self._branch(walker, first_level(run, self.level_size), None, 0)]
        yield self._estimate(branches)
        while waiting := [branch for branch in self._unfinished(branches) if not branch.ended]:
            # The most probable goes first, so that the others may prove negligible.
            branch = max(waiting, key=lambda branch: branch.probability)
            level = next(branch.levels, None)
            if level is None:
                branch.ended = True
                continue
            branch.level = level
            branch.depth += 1
            run.log(threshold=level.threshold, acceptance=level.acceptance, branches=len(branches))
            yield self._estimate(branches)
            if branch in self._unfinished(branches):
                children = self._split(walker, branch, self.max_branches - len(branches) + 1)
                branches = [other for other in branches if other is not branch] + children
        leaves = [branch.leaf for branch in branches]
        yield with_modes(run.evaluate, self._estimate(branches), leaves)

    def _branch(self, walker: Walker, level: Level, within: Region | None, depth: int) -> _Branch:
        levels = subset_levels(
            level, walker, self.level_probability, self.max_levels - depth, within
        )
        return _Branch(next(levels), levels, within, depth)

    def _unfinished(self, branches: list[_Branch]) -> list[_Branch]:
        """The branches that have not reached failure, and may still hold a share that matters."""
        pf = sum(branch.leaf.probability for branch in branches)
        return [
            branch
            for branch in branches
            if not reached_failure(branch.level, self.level_probability)
            and branch.probability > NEGLIGIBLE * pf
        ]

    def _split(self, walker: Walker, branch: _Branch, most: int) -> list[_Branch]:
        """A branch for each niche of the latest level (Eq. 4.29), or else the branch itself."""
        level = branch.level
        partition = self._partition(walker, level.points, most) if most > 1 else None
        if partition is None:
            return [branch]
        cells = partition(level.points.u)
        children = []
        for cell in cells.unique().tolist():
            within = partial(_in_cell, branch.within, partition, cell)
            first = level.descend(cells == cell, walker, below(level.threshold, within))
            children.append(self._branch(walker, first, within, branch.depth))
        return children

    def _partition(self, walker: Walker, points: Points, most: int) -> Partition | None:
        shuffled = points[draws.permutation(walker.generator, len(points))]
        nodes = shuffled[: self.graph_size]
        extra = shuffled[self.graph_size :][:_EXTRA_LABELS]
        groups = communities(ridge_free_graph(walker.margin, nodes), walker.generator)
        groups = [group for group in groups if len(group) >= _FEWEST_NODES][:most]
        if len(groups) < 2:
            return None
        partition = Partition.fit(self.classifier, *labelled(walker.margin, nodes, groups, extra))
        sizes = partition(points.u).bincount(minlength=len(partition))
        # The cells that are large enough take over the others.
        kept = list(compress(partition.classifiers, sizes >= _LEAST_CELL_SHARE * len(points)))
        return Partition(kept) if len(kept) > 1 else None

    def _estimate(self, branches: list[_Branch]) -> Estimate:
        converged = not self._unfinished(branches)
        estimate = summed([branch.leaf for branch in branches], converged=converged)
        if estimate.pf == 0 or branches[0].depth == 0:  # a plain count says more
            estimate = level_estimate(branches[0].level, converged)
        records = [{"pf": branch.leaf.probability, "levels": branch.depth} for branch in branches]
        return replace(estimate, details={"branches": records})


def _in_cell(parent: Region | None, partition: Partition, cell: int, points: Points) -> Tensor:
    inside = partition(points.u) == cell
    return inside if parent is None else inside & parent(points)
