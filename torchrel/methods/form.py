"""The first-order reliability method (Kinnear 2.1.3), with every design point."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrel import options
from torchrel.niching.design_points import (
    MAX_ITERATIONS,
    STEP,
    TOLERANCE,
    DesignPoints,
    SearchSpec,
    as_optional_search,
    find_design_points,
)
from torchrel.problem.problem import Problem
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run
from torchrel.sampling.differences import Differentiator
from torchrel.sampling.hlrf import DesignPoint

_NEGLIGIBLE_SHARE = 0.01
# How far the answer may lie outside the sampled range before it is called into doubt.
_TOLERATED_FACTOR = 1.3


@dataclass(frozen=True)
class Correction:
    """A factor on a half-space's probability, what to record of it, and why it may be wrong."""

    factor: float = 1.0
    details: dict[str, Any] | None = None
    doubt: str | None = None


class FORM(Estimator):
    """The first-order reliability method: a tangent plane at each design point. It has no CoV.

    ``details["design_points"]`` lists the points, with their importance factors.

    Args:
        search: The initial sampling that finds further design points, or its options. With
            ``False`` there is one search, from the origin, at a few tens of calls.
        step: The step of a finite difference, in standard deviations. Raise it for a noisy model.
        tolerance: The distance from the limit state, and the angle from its normal, to reach.
        max_iterations: The most iterations of one search.
    """

    name = "form"
    needs_values = True

    def __init__(
        self,
        search: SearchSpec = None,
        step: float = STEP,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        super().__init__()
        self.search = as_optional_search(search)
        self.step = options.fraction("step", step)
        self.tolerance = options.fraction("tolerance", tolerance)
        self.max_iterations = options.count("max_iterations", max_iterations)

    def correction(
        self, differentiator: Differentiator, point: DesignPoint, *, origin_fails: bool
    ) -> Correction:
        """What a method of higher order makes of one converged design point."""
        return Correction()

    def forward(self, run: Run) -> Iterator[Estimate]:
        differentiator = Differentiator(run, self.step)
        stages = find_design_points(
            differentiator, self.search, self.tolerance, self.max_iterations
        )
        for found in stages:
            yield _unfinished(
                _estimate(differentiator, found, [Correction() for _ in found.points])
            )
        corrections = [
            self.correction(differentiator, point, origin_fails=found.origin_fails)
            if point.converged
            else Correction()
            for point in found.points
        ]
        estimate = _estimate(differentiator, found, corrections)
        if self.search and estimate.converged:
            estimate = _checked(estimate, *found.sampled_range(run))
        yield estimate


def _estimate(
    differentiator: Differentiator, found: DesignPoints, corrections: list[Correction]
) -> Estimate:
    if not found.points:
        doubt = "The origin fails and no safe point was found, so pf is taken as 1. Check with mc."
        return Estimate(1.0, warnings=(doubt,)) if found.origin_fails else Estimate(0.0)
    problem = differentiator.run.problem
    masses = found.masses * found.masses.new_tensor([c.factor for c in corrections])
    shares = masses.clamp(min=1e-300) / masses.clamp(min=1e-300).sum()
    order = shares.argsort(descending=True, stable=True).tolist()
    importance = torch.stack([importance_factors(problem, point) for point in found.points])
    entries, doubts = [], []
    for rank, i in enumerate(order, 1):
        point, correction = found.points[i], corrections[i]
        entry = _entry(problem, point, importance[i], origin_fails=found.origin_fails)
        entries.append(entry | {"share": shares[i]} | (correction.details or {}))
        doubt = correction.doubt if point.converged else _NOT_A_DESIGN_POINT
        if doubt and shares[i] > _NEGLIGIBLE_SHARE:
            doubts.append(f"Mode {rank}: {doubt}")
    details = {
        "design_points": entries,
        "importance_factors": _by_name(problem, shares @ importance),
        "gradients": "autograd" if differentiator.uses_autograd else "differences",
    }
    u = torch.stack([point.u for point in found.points])
    failures = Failures(u, shares.log(), torch.arange(len(u), device=u.device))
    beyond = min(float(masses.sum()), 1.0)
    pf = 1 - beyond if found.origin_fails else beyond
    return Estimate(pf, None, None, not doubts, failures, None, (*doubts[:3],), details)


_NOT_A_DESIGN_POINT = (
    "the search found no point of the limit state with a tangent plane that faces the origin, so "
    "the nearest point that it saw stands in and pf may be far off. The limit state may have a "
    "corner, a jump or noise: raise step or max_iterations, or use auto."
)


def _entry(
    problem: Problem, point: DesignPoint, importance: Tensor, *, origin_fails: bool
) -> dict[str, Any]:
    sign = -1 if origin_fails else 1
    return {
        "beta": sign * point.distance,
        "converged": point.converged,
        "x": _by_name(problem, problem.to_physical(point.u[None])[0]),
        "u": point.u,
        "alpha": sign * point.direction,
        "importance_factors": _by_name(problem, importance),
    }


def _by_name(problem: Problem, values: Tensor) -> dict[str, float]:
    return dict(zip(problem.inputs.names, values.tolist(), strict=True))


def importance_factors(problem: Problem, point: DesignPoint) -> Tensor:
    """Each input's share of the linearised margin's variance: ``alpha**2`` if they are independent.

    With dependent inputs ``alpha`` would change with their order. The slope in each physical
    input, times that input's standard deviation, does not (Der Kiureghian 2005).
    """
    slopes = point.direction
    if problem.inputs.dependent:
        steps = 1e-4 * torch.eye(problem.dim, dtype=slopes.dtype, device=slopes.device)
        moves = problem.to_physical(point.u + steps) - problem.to_physical(point.u - steps)
        moves = moves.nan_to_num(0, 0, 0)
        slopes = torch.linalg.pinv(moves / moves.norm(dim=0).clamp(min=1e-300)) @ slopes
    return slopes.square() / slopes.square().sum()


def _unfinished(estimate: Estimate) -> Estimate:
    doubt = (
        "This is a first-order answer, from before all searches and checks had ended. With "
        "search=False the method needs far fewer calls, and finds one design point."
    )
    return replace(estimate, converged=False, warnings=(*estimate.warnings, doubt))


def _checked(estimate: Estimate, low: float, high: float) -> Estimate:
    if low / _TOLERATED_FACTOR <= estimate.pf <= high * _TOLERATED_FACTOR:
        return estimate
    doubt = (
        f"Samples put pf between about {low:.1e} and {high:.1e}, so the approximation does not "
        "fit the shape of the limit state. Use is or auto."
    )
    return replace(estimate, warnings=(doubt,))
