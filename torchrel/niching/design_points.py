"""Every design point of a problem: one search from the origin, then more from the niches."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from torchrel.niching.bounds import chain_centres, probability_bounds
from torchrel.niching.initial import Niches, NichingInitialSampling, as_search
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import moved_beyond, own_shares
from torchrel.numerics.special import ndtr
from torchrel.runtime.results.error_bars import Count
from torchrel.runtime.run import Run
from torchrel.sampling.differences import Differentiator
from torchrel.sampling.hlrf import HLRF, DesignPoint
from torchrel.sampling.points import Points

SearchSpec = NichingInitialSampling | dict[str, Any] | Literal[False] | None

STEP, TOLERANCE, MAX_ITERATIONS = 1e-3, 1e-3, 50

_NUDGE = 0.3
_SAFE_STARTS = 8
_STARTS_A_NICHE = 3  # besides its centre and generators: one niche can hold several design points
# A point this close to another's half-space is the same point, or is hidden behind it.
_SAME = 0.01
_CHECK_DRAWS = 100
_INDEPENDENT_STATES = 30  # about what a niche's chains are worth


@dataclass(frozen=True)
class DesignPoints:
    """Distinct design points. Their half-spaces fail, or are safe if the origin fails.

    Attributes:
        niches: What the initial sampling found, if it ran and found any.
    """

    points: list[DesignPoint]
    origin_fails: bool
    niches: Niches | None = None

    @cached_property
    def directions(self) -> Tensor:
        return torch.stack([point.direction for point in self.points])

    @cached_property
    def distances(self) -> Tensor:
        return self.directions.new_tensor([point.distance for point in self.points])

    @cached_property
    def masses(self) -> Tensor:
        """Each half-space's part of the probability of their union."""
        return ndtr(-self.distances) * own_shares(self.directions, self.distances)

    def sampled_range(self, run: Run) -> tuple[float, float]:
        """Rough bounds on the failure probability that assume nothing of the surface's shape.

        For the union ``H``, it is ``P(H) P(F | H) / P(H | F)``. A few model calls give the first
        ratio, and the niches' chains the second. With no niches, the calls are a plain count.
        """
        n, niches = run.affordable(_CHECK_DRAWS), self.niches
        if niches is None:
            return _failing_share(run, draws.normal(run.generator, n, run.dim))
        rows = draws.resample(run.generator, self.masses, n)
        noise = draws.normal(run.generator, n, run.dim), 1 - draws.uniform(run.generator, n)
        u = moved_beyond(*noise, self.directions[rows], self.distances[rows])
        failing = _failing_share(run, u)
        bounds = probability_bounds(niches)
        share = float(self._held_shares(niches) @ bounds / bounds.sum())
        held = Count(round(share * _INDEPENDENT_STATES), _INDEPENDENT_STATES).interval(0, 0.95)
        union = float(self.masses.sum())
        return union * failing[0] / held[1], min(union * failing[1] / max(held[0], 1e-300), 1.0)

    def _held_shares(self, niches: Niches) -> Tensor:
        beyond = [c.states.u @ self.directions.T >= self.distances for c in niches.chains]
        return torch.stack([rows.any(-1).double().mean() for rows in beyond])


def find_design_points(
    differentiator: Differentiator,
    search: NichingInitialSampling | Literal[False],
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Iterator[DesignPoints]:
    """What the search from the origin finds, and then, with a ``search``, what all of them do."""
    run = differentiator.run
    origin = _origin(run)
    origin_fails = bool(origin.failed)
    solve = HLRF(differentiator, origin_fails, tolerance, max_iterations)
    first = solve(origin)
    yield DesignPoints(first, origin_fails)
    if search is False:
        return

    # By symmetry, the first search may have ended on a saddle. From a nudge it will slide off.
    starts = [p.u + _NUDGE * draws.directions(run.generator, 1, run.dim) for p in first]
    niches, known = None, origin[:0]
    if origin_fails:  # the initial sampling looks for failure, and here it is safety that is sought
        u = 2 * draws.normal(run.generator, _SAFE_STARTS // 2, run.dim)
        starts += [u, -u]
    elif niches := search(run) or None:
        starts.append(chain_centres(niches))
        ends = [chains.states[-1, -_STARTS_A_NICHE:] for chains in niches.chains]
        known = Points.cat([niches.generators, *ends])
    found = solve(Points.cat([known, Points.at(torch.cat([origin.u[:0], *starts]), run.evaluate)]))
    nearest = min((p.distance for p in found if p.converged), default=torch.inf)
    lost = [p for p in first if p.distance < nearest - _SAME]
    yield DesignPoints(_distinct(found + lost), origin_fails, niches)


def as_optional_search(spec: SearchSpec) -> NichingInitialSampling | Literal[False]:
    return False if spec is False else as_search(spec)


def _failing_share(run: Run, u: Tensor) -> tuple[float, float]:
    return Count(int((run.evaluate(u) <= 0).sum()), len(u)).interval(0, 0.95)


def _origin(run: Run) -> Points:
    """The origin, or a point next to it if the model has no finite value there, as with 0 / 0."""
    beside = 1e-6 * draws.directions(run.generator, 1, run.dim)
    points = Points.at(torch.cat([0 * beside, beside]), run.evaluate)
    return points[:1] if points.g[0].isfinite() else points[1:]


def _distinct(points: list[DesignPoint]) -> list[DesignPoint]:
    kept: list[DesignPoint] = []
    for point in sorted(points, key=lambda p: (not p.converged, p.distance)):
        if all(point.u @ other.direction < other.distance - _SAME for other in kept):
            kept.append(point)
    return kept
