"""Every design point of a problem: one search from the origin, then more from far and wide."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from torchrel.niching.initial import Niches, NichingInitialSampling, as_search
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import own_shares
from torchrel.numerics.special import ndtr
from torchrel.runtime.results.error_bars import Count
from torchrel.runtime.run import Run, random_points
from torchrel.sampling.differences import Differentiator
from torchrel.sampling.hlrf import HLRF, DesignPoint
from torchrel.sampling.points import Points

#: An initial sampling or its options, or ``False`` for no further search.
SearchSpec = Annotated[Any, lambda _, spec: spec if spec is False else as_search(spec)]

STEP = 1e-3
TOLERANCE = 1e-3
MAX_ITERATIONS = 50

_NUDGE = 0.3
_SAFE_STARTS = 8
_STARTS_A_NICHE = 3  # besides its centre and generators: one niche can hold several design points
# A point this close to another's half-space is the same point, or is hidden behind it.
_SAME = 0.01
_CHECK_DRAWS = 100
_CHECK_LINES = 20
# So many points find a flat mode that matters with a chance of 97%.
_WIDE_POINTS = 32
# No further search starts once those from wide points have taken this many calls.
_CALLS_TO_SEARCH = 120


@dataclass(frozen=True)
class DesignPoints:
    """Distinct design points. Their half-spaces fail, or are safe if the origin fails.

    Attributes:
        niches: What the initial sampling found, if it ran and found any.
    """

    differentiator: Differentiator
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

    def sampled_range(self) -> tuple[float, float]:
        """Rough bounds on the failure probability that assume nothing of the surface's shape.

        They come from lines at right angles to the planes, each with its root by two secant steps.
        If the origin fails, they come from a count of failures.
        """
        run = self.differentiator.run
        n = run.affordable(_CHECK_DRAWS)
        if self.origin_fails:
            return failing_share(run, random_points(run, n))
        rows = draws.resample(run.generator, self.masses, _CHECK_LINES)
        points = [self.points[row] for row in rows]
        along = self.directions[rows]
        planes = self.distances[rows]
        feet = draws.normal(run.generator, *along.shape)
        feet -= (feet * along).sum(1, keepdim=True) * along

        def margins(heights: Tensor) -> Tensor:
            every = run.respond(feet + heights[:, None] * along).margins
            return every[range(len(points)), [point.column for point in points]]

        slopes = planes.new_tensor([point.steepness for point in points])
        roots = planes
        g = margins(roots)
        for last in (False, False, True):
            steps = (g / slopes).nan_to_num(0.0).clamp(-1.5, 1.5)
            roots = roots + steps
            if last or steps.abs().max() < 0.02:
                break
            before = g
            g = margins(roots)
            secants = ((before - g) / steps).nan_to_num(0.0)
            slopes = secants.where((secants > slopes / 10) & (steps.abs() > 0.01), slopes)
        ratios = ndtr(-roots) / ndtr(-planes)
        mean = float(ratios.mean())
        error = 2.5 * float(ratios.std()) / len(rows) ** 0.5
        # So few lines seldom meet the largest ratios, so the range is longer above.
        union = float(self.masses.sum())
        return union * mean * math.exp(-error / mean), min(union * (mean + 2 * error), 1.0)


def find_design_points(
    differentiator: Differentiator,
    search: NichingInitialSampling | Literal[False] | None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Iterator[DesignPoints]:
    """What the search from the origin finds, and then, unless ``search`` is False, what all do.

    The further ones start in the niches of an initial sampling, or with None, at wide points.
    """
    run = differentiator.run
    margin = differentiator.margin
    origin = Points.at(run.origin, margin)
    if not origin.g.isfinite():  # as with 0 / 0
        origin = Points.at(1e-6 * draws.directions(run.generator, 1, run.dim), margin)
    origin_fails = bool(origin.failed)
    solve = HLRF(differentiator, origin_fails, tolerance, max_iterations)
    first = solve(origin)
    yield DesignPoints(differentiator, first, origin_fails)
    if search is False:
        return

    # By symmetry, the first search may have ended on a saddle. From a nudge it will slide off.
    doubtful = [p for p in first if search is not None or not p.converged or _symmetric(p)]
    starts = [p.u + _NUDGE * draws.directions(run.generator, 1, run.dim) for p in doubtful]
    niches = None
    known = origin[:0]
    if origin_fails:  # the other searches look for failure, and here it is safety that is sought
        u = 2 * random_points(run, _SAFE_STARTS // 2)
        starts += [u, -u]
    elif search is not None and (niches := search(run) or None):
        starts.append(niches.centres)
        ends = [chains.states[-1, -_STARTS_A_NICHE:] for chains in niches.chains]
        known = Points.cat([niches.generators, *ends])
    found = solve(Points.cat([known, Points.at(torch.cat([origin.u[:0], *starts]), margin)]))
    nearest = min((p.distance for p in found if p.converged), default=torch.inf)
    found += [p for p in first if p not in doubtful or p.distance < nearest - _SAME]
    if search is None and not origin_fails:
        found = _with_wide_starts(solve, found)
    yield DesignPoints(differentiator, _distinct(found, solve.tolerance), origin_fails, niches)


def _symmetric(point: DesignPoint) -> bool:
    """Whether two inputs count alike, or one not at all."""
    sizes = torch.cat([point.direction.new_zeros(1), point.direction.abs().sort().values])
    return bool((sizes.diff() < 1e-3 / len(sizes)).any())


def _with_wide_starts(solve: HLRF, found: list[DesignPoint]) -> list[DesignPoint]:
    """Search on from widely spread failures that no plane accounts for, the nearest first."""
    differentiator = solve.differentiator
    run = differentiator.run
    horizon = min(min((p.distance for p in found), default=5.0), 7.0) + 1
    size = _WIDE_POINTS * (3 if run.dim <= 3 else 1)
    # The same points for each component of a system, so that they are paid for once.
    seeded = torch.Generator(run.device).manual_seed(run.generator.initial_seed())
    whole = differentiator.column is None
    u = (0.8 * (horizon if whole else 5.5) * draws.Sobol(seeded, run.dim).normal(4 * size)).clamp(
        -7, 7
    )
    wide = Points.at((u[_unexplained(u, found)] if whole else u)[:size], differentiator.margin)
    waiting = wide[wide.failed & wide.g.isfinite()]
    waiting = waiting[waiting.u.norm(dim=1).argsort()]
    if not len(waiting) and not found:
        waiting = wide[wide.g.argsort()[:2]]
    budget = run.n_calls + max(_CALLS_TO_SEARCH, 10 * run.dim)
    while len(waiting := waiting[_unexplained(waiting.u, found)]) and run.n_calls < budget:
        start = waiting[:1]
        waiting = waiting[1:]
        found = found + replace(solve, max_iterations=min(solve.max_iterations, 12))(start, found)
        waiting = waiting[torch.cosine_similarity(waiting.u, start.u) < 0.9]
    return found


def _unexplained(u: Tensor, found: list[DesignPoint]) -> Tensor:
    """The points that are clear of every known plane, which a curved surface may come short of."""
    clear = [u @ point.direction < 0.7 * point.distance for point in found]
    return torch.stack([u.new_ones(len(u)).bool(), *clear]).all(0)


def failing_share(run: Run, u: Tensor) -> tuple[float, float]:
    """The 95% interval of the share of points like these that fail."""
    return Count(int((run.evaluate(u) <= 0).sum()), len(u)).interval(0, 0.95)


def _distinct(points: list[DesignPoint], tolerance: float) -> list[DesignPoint]:
    kept: list[DesignPoint] = []
    for point in sorted(points, key=lambda p: (not p.converged, p.distance)):
        # Two searches may end a few tolerances apart in angle.
        same = _SAME + point.distance * min((4 * tolerance) ** 2 / 2, 0.1)
        if all(point.u @ other.direction < other.distance - same for other in kept):
            kept.append(point)
    return kept
