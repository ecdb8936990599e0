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
from torchrel.numerics.half_spaces import moved_beyond, own_shares
from torchrel.numerics.special import ndtr
from torchrel.runtime.results.error_bars import Count
from torchrel.sampling.differences import Differentiator
from torchrel.sampling.hlrf import HLRF, DesignPoint
from torchrel.sampling.points import Margin, Points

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

    def sampled_range(self, differentiator: Differentiator) -> tuple[float, float]:
        """Rough bounds on the failure probability that assume nothing of the surface's shape.

        With niches, it is ``P(H) P(F | H) / P(H | F)`` for the union ``H``: a few calls give the
        first ratio, and the niches' chains the second. Without, a few lines measure the surface.
        """
        run = differentiator.run
        niches = self.niches
        n = run.affordable(_CHECK_DRAWS)
        if self.origin_fails:
            return _failing_share(differentiator.margin, draws.normal(run.generator, n, run.dim))
        if niches is None:
            return self._by_lines(differentiator)
        rows = draws.resample(run.generator, self.masses, n)
        noise = draws.normal(run.generator, n, run.dim), 1 - draws.uniform(run.generator, n)
        u = moved_beyond(*noise, self.directions[rows], self.distances[rows])
        failing = _failing_share(differentiator.margin, u)
        bounds = niches.bounds
        share = float(self._held_shares(niches) @ bounds / bounds.sum())
        held = Count(round(share * _INDEPENDENT_STATES), _INDEPENDENT_STATES).interval(0, 0.95)
        union = float(self.masses.sum())
        return union * failing[0] / held[1], min(union * failing[1] / max(held[0], 1e-300), 1.0)

    def _by_lines(self, differentiator: Differentiator) -> tuple[float, float]:
        """From lines at right angles to the planes, each with its root by two secant steps."""
        generator = differentiator.run.generator
        dim = differentiator.run.dim
        rows = draws.resample(generator, self.masses, _CHECK_LINES)
        along = self.directions[rows]
        planes = self.distances[rows]
        feet = draws.normal(generator, len(rows), dim)
        feet -= (feet * along).sum(1, keepdim=True) * along
        slopes = planes.new_tensor([point.steepness for point in self.points])[rows]
        roots = planes
        g = differentiator.margin(feet + planes[:, None] * along)
        for last in (False, False, True):
            steps = (g / slopes).nan_to_num(0.0).clamp(-1.5, 1.5)
            roots = roots + steps
            if last or steps.abs().max() < 0.02:
                break
            before = g
            g = differentiator.margin(feet + roots[:, None] * along)
            secants = ((before - g) / steps).nan_to_num(0.0)
            slopes = secants.where((secants > slopes / 10) & (steps.abs() > 0.01), slopes)
        ratios = ndtr(-roots) / ndtr(-planes)
        mean = float(ratios.mean())
        error = 2.5 * float(ratios.std()) / len(rows) ** 0.5
        # So few lines seldom meet the largest ratios, so the range is longer above.
        union = float(self.masses.sum())
        return union * mean * math.exp(-error / mean), min(union * (mean + 2 * error), 1.0)

    def _held_shares(self, niches: Niches) -> Tensor:
        beyond = [c.states.u @ self.directions.T >= self.distances for c in niches.chains]
        return torch.stack([rows.any(-1).double().mean() for rows in beyond])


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
    origin = _origin(differentiator)
    origin_fails = bool(origin.failed)
    solve = HLRF(differentiator, origin_fails, tolerance, max_iterations)
    first = solve(origin)
    yield DesignPoints(first, origin_fails)
    if search is False:
        return

    # By symmetry, the first search may have ended on a saddle. From a nudge it will slide off.
    doubtful = [p for p in first if search is not None or not p.converged or _symmetric(p)]
    starts = [p.u + _NUDGE * draws.directions(run.generator, 1, run.dim) for p in doubtful]
    niches = None
    known = origin[:0]
    if origin_fails:  # the other searches look for failure, and here it is safety that is sought
        u = 2 * draws.normal(run.generator, _SAFE_STARTS // 2, run.dim)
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
    yield DesignPoints(_distinct(found, solve.tolerance), origin_fails, niches)


def _symmetric(point: DesignPoint) -> bool:
    """Whether two inputs count alike, or one not at all."""
    sizes = torch.cat([point.direction.new_zeros(1), point.direction.abs().sort().values])
    return bool((sizes.diff() < 1e-3 / len(sizes)).any())


def _with_wide_starts(solve: HLRF, found: list[DesignPoint]) -> list[DesignPoint]:
    """Search on from widely spread failures that no plane accounts for, the nearest first."""
    differentiator = solve.differentiator
    dim = differentiator.run.dim
    device = differentiator.run.device
    horizon = min(min((p.distance for p in found), default=5.0), 7.0) + 1
    size = _WIDE_POINTS * (3 if dim <= 3 else 1)
    # The same points for each component of a system, so that they are paid for once.
    seeded = torch.Generator(device).manual_seed(differentiator.run.generator.initial_seed())
    whole = differentiator.column is None
    u = (0.8 * (horizon if whole else 5.5) * draws.Sobol(seeded, dim).normal(4 * size)).clamp(-7, 7)
    wide = Points.at((u[_unexplained(u, found)] if whole else u)[:size], differentiator.margin)
    waiting = wide[wide.failed & wide.g.isfinite()]
    waiting = waiting[waiting.u.norm(dim=1).argsort()]
    if not len(waiting) and not found:
        waiting = wide[wide.g.argsort()[:2]]
    budget = differentiator.run.n_calls + max(_CALLS_TO_SEARCH, 10 * dim)
    while (
        len(waiting := waiting[_unexplained(waiting.u, found)])
        and differentiator.run.n_calls < budget
    ):
        start = waiting[:1]
        waiting = waiting[1:]
        found = found + replace(solve, max_iterations=min(solve.max_iterations, 12))(start, found)
        waiting = waiting[torch.cosine_similarity(waiting.u, start.u) < 0.9]
    return found


def _unexplained(u: Tensor, found: list[DesignPoint]) -> Tensor:
    """The points that are clear of every known plane, which a curved surface may come short of."""
    clear = [u @ point.direction < 0.7 * point.distance for point in found]
    return torch.stack([torch.ones_like(u[:, 0]).bool(), *clear]).all(0)


def _failing_share(margin: Margin, u: Tensor) -> tuple[float, float]:
    return Count(int((margin(u) <= 0).sum()), len(u)).interval(0, 0.95)


def _origin(differentiator: Differentiator) -> Points:
    """The origin, or a point next to it if the model has no finite value there, as with 0 / 0."""
    run = differentiator.run
    origin = Points.at(run.origin, differentiator.margin)
    if origin.g.isfinite():
        return origin
    return Points.at(1e-6 * draws.directions(run.generator, 1, run.dim), differentiator.margin)


def _distinct(points: list[DesignPoint], tolerance: float) -> list[DesignPoint]:
    kept: list[DesignPoint] = []
    for point in sorted(points, key=lambda p: (not p.converged, p.distance)):
        # Two searches may end a few tolerances apart in angle.
        same = _SAME + point.distance * min((4 * tolerance) ** 2 / 2, 0.1)
        if all(point.u @ other.direction < other.distance - same for other in kept):
            kept.append(point)
    return kept
