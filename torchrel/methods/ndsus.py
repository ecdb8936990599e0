"""Niching decomposition subset simulation (Kinnear 4.1)."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torchrel.estimators.branches import NEGLIGIBLE, Leaf, summed, with_modes
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.methods.subset import SubsetSimulation
from torchrel.models.configured import Unchecked, Whole
from torchrel.niching.decomposition import NOTABLE_SHARE, Part, Zoom, decompose
from torchrel.niching.initial import Niches, as_search
from torchrel.numerics.tensors import rows_where, squared_norms
from torchrel.problem.problem import Problem
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.run import Run, random_points
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.levels import Level, reached_failure, subset_levels
from torchrel.sampling.points import Margin, Points

_LEAST_SIZE_SHARE = 0.1
_FEWEST_SAMPLES = 100
_LOOSEST_BOUND = 30


class NichingDecomposition(SubsetSimulation):
    """Searches for the failure modes, and then leads a run of subset simulation to each.

    Where hill-valley tests cannot model the failure region, it falls back to plain subset
    simulation. It warns of any mode that it found and its levels did not reach.

    Source: Kinnear's thesis, section 4.1.

    Example::

        print(tr.estimate(problem, tr.NichingDecomposition(level_size=500)).details["parts"])

    Args:
        level_size: The samples of each level on the way to the largest mode. Others get fewer.
        max_levels: The most levels of each conditional run.
        search: The initial sampling, or its options.
        checks: The optimisers that must all reach a mode before its smoothing ends.

    The other arguments are those of ``SubsetSimulation``.
    """

    name = "ndsus"
    needs_order = True
    fixed = ("target_cov",)

    search: Unchecked = None
    checks: Whole = 4

    def __post_init__(self) -> None:
        self.search = as_search(self.search)

    def forward(self, run: Run) -> Iterator[Estimate]:
        if not (yield from check_rarity(run, (self.level_size * self.level_probability) ** -0.5)):
            return
        niches = self.search(run)
        if len(niches):
            yield _rough_estimate(niches)
        parts = decompose(run.evaluate, niches)
        yield from self._plain(run, niches) if parts is None else self._part_by_part(run, parts)

    def _part_by_part(self, run: Run, parts: list[Part]) -> Iterator[Estimate]:
        walker = Walker.of(run, self.kernel)
        leaves: list[Leaf] = []
        taken: list[Zoom] = []
        unreached = []
        records = []
        for index, part in enumerate(parts):
            pf = sum(leaf.probability for leaf in leaves)
            if part.bound < NEGLIGIBLE * pf:
                break
            basin = Zoom(run.evaluate, part.generator)
            size = self._size(part.bound, pf)
            zoom = basin.smoothed_enough(walker, part, self.checks)
            level = self._reach(run, walker, zoom, size)
            if level is None:
                zoom = zoom.smoothed(walker, part.centre) or zoom
                level = self._reach(run, walker, zoom, size)
            if level is None:
                unreached.append(part)
                continue
            counts = _unclaimed(level.points, taken).double() / part.held
            leaves.append(Leaf(level, counts, len(leaves) * self.level_size, part.held_cov))
            taken.append(basin)
            records.append({"pf": leaves[-1].probability, "smoothings": zoom.depth - 1})
            if waiting := parts[index + 1 :]:
                yield _doubting(run, summed(leaves, converged=False), unreached + waiting)
        estimate = with_modes(run.evaluate, summed(leaves, converged=True), leaves)
        yield _doubting(run, replace(estimate, details={"parts": records}), unreached)

    def _size(self, bound: float, pf: float) -> int:
        """A level size for a part. It follows the root of its share, which is only a guess."""
        share = max(math.sqrt(min(bound / pf, 1)) if pf else 1, _LEAST_SIZE_SHARE)
        return max(round(share * self.level_size), min(self.level_size, _FEWEST_SAMPLES))

    def _reach(self, run: Run, walker: Walker, zoom: Zoom, size: int) -> Level | None:
        """The last level of the conditional runs from the widest zoom inwards (Eq. 4.24)."""
        margin: Margin = zoom
        level = Level.first(Points.at(random_points(run, size), zoom))
        within = None
        while True:
            walker = replace(walker, margin=margin)
            *_, level = subset_levels(
                level, walker, self.level_probability, self.max_levels, within
            )
            if not reached_failure(level, self.level_probability):
                return None
            if not isinstance(margin, Zoom):
                return level
            level = level.descend(level.points.failed, walker, below(0.0))
            within = margin.holds
            margin = margin.inner
            points = Points(level.points.u, _at_distinct(margin, level.points.u))
            level = replace(level, points=points, threshold=math.inf)

    def _plain(self, run: Run, niches: Niches) -> Iterator[Estimate]:
        note = "Hill-valley tests gave no model of the failure region, so subset simulation ran."
        for estimate in super().forward(run):
            estimate = estimate.with_details(note=note)
            yield _doubting(run, estimate, _missed(niches, estimate))


def _at_distinct(margin: Margin, u: Tensor) -> Tensor:
    """The margin at chains' states, with one call for all the repeats of each."""
    keys, rows = (u[:, 0] + squared_norms(u)).unique(return_inverse=True)
    return margin(u.new_empty(len(keys), u.shape[1]).index_put((rows,), u))[rows]


def _unclaimed(points: Points, taken: list[Zoom]) -> Tensor:
    """Which points fail, and lie in none of the basins that have been counted."""
    left = points.failed
    for basin in taken:
        left = left.masked_scatter(left, _at_distinct(basin, points.u[left]) > 0)
    return left


def _rough_estimate(niches: Niches) -> Estimate:
    bounds = niches.bounds
    centres = niches.generators.u[niches.sources]
    failures = Failures(centres, bounds.log(), niches.labels[niches.sources])
    doubt = "This is only a rough upper bound, from where the modes lie."
    return Estimate(float(bounds.sum()), failures=failures, warnings=(doubt,))


def _missed(niches: Niches, estimate: Estimate) -> list[Part]:
    """The niches in whose direction the estimate has far less probability than their bound."""
    if not len(niches) or estimate.failures is None:
        return []
    centres = niches.centres
    bounds = niches.bounds
    towards = estimate.failures.u @ centres.T > squared_norms(centres) / 2
    found = estimate.pf * towards.double().mean(0).nan_to_num()
    rows = rows_where(found < bounds / _LOOSEST_BOUND).tolist()
    return [
        Part(niches.generators[[niches.sources[i]]], centres[i], float(bounds[i])) for i in rows
    ]


def _doubting(run: Run, estimate: Estimate, unreached: list[Part]) -> Estimate:
    """The estimate, with a warning if it lacks a known mode that may matter."""
    missing = sum(part.bound for part in unreached)
    if missing <= NOTABLE_SHARE * estimate.pf:
        return estimate
    where = _described(run.problem, max(unreached, key=lambda part: part.bound).generator.u)
    doubt = (
        f"The levels have not reached a known failure mode, near {where}, so pf may be too low by "
        f"up to about {missing:.0e}. Raise max_levels, checks or level_size, or use auto."
    )
    return estimate.warned(doubt, converged=False)


def _described(problem: Problem, u: Tensor) -> str:
    """The inputs that a point ``(1, dim)`` moves furthest."""
    x = problem.to_physical(u)[0]
    columns = u[0].abs().argsort(descending=True)[:3].tolist()
    return ", ".join(f"{problem.inputs.names[i]} = {x[i]:.4g}" for i in sorted(columns))
