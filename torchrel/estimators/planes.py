"""The probability beyond the tangent planes at some design points, and what is said of them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.niching.design_points import DesignPoints
from torchrel.problem.problem import Problem
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.sampling.differences import Differentiator
from torchrel.sampling.hlrf import DesignPoint

_NEGLIGIBLE_SHARE = 0.01


@dataclass(frozen=True)
class Correction:
    """A factor on a half-space's probability, what to record of it, and why it may be wrong."""

    factor: float = 1.0
    details: dict[str, Any] | None = None
    doubt: str | None = None


def planes_estimate(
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
    entries = []
    doubts = []
    for rank, i in enumerate(order, 1):
        point = found.points[i]
        correction = corrections[i]
        entry = _entry(problem, point, importance[i], origin_fails=found.origin_fails)
        entries.append(entry | {"share": shares[i]} | (correction.details or {}))
        doubt = correction.doubt if point.converged else _NOT_A_DESIGN_POINT
        if doubt and shares[i] > _NEGLIGIBLE_SHARE:
            doubts.append(f"Mode {rank}: {doubt}")
    details = {
        "design_points": entries,
        "importance_factors": by_name(problem, shares @ importance),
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
        "x": by_name(problem, problem.to_physical(point.u[None])[0]),
        "u": point.u,
        "alpha": sign * point.direction,
        "importance_factors": by_name(problem, importance),
    }


def by_name(problem: Problem, values: Tensor) -> dict[str, float]:
    return dict(zip(problem.inputs.names, values.tolist(), strict=True))


def importance_factors(problem: Problem, point: DesignPoint) -> Tensor:
    """Each input's share of the linearised margin's variance."""
    return problem.inputs.sensitivities(point.u, point.direction).square()
