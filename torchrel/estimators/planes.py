"""The probability beyond the tangent planes at some design points, and what is said of them."""

import torch

from torchrel.niching.design_points import DesignPoints
from torchrel.numerics.tensors import indices, named_values
from torchrel.runtime.estimate import Estimate, Failures

_NEGLIGIBLE_SHARE = 0.01
_NOT_A_DESIGN_POINT = (
    "the search found no point of the limit state with a tangent plane that faces the origin, so "
    "the nearest point that it saw stands in and pf may be far off. The limit state may have a "
    "corner, a jump or noise: raise step or max_iterations, or use auto."
)


def planes_estimate(found: DesignPoints) -> Estimate:
    """The probability of the union of the half-spaces, each with its second-order correction."""
    if not found.points:
        doubt = "The origin fails and no safe point was found, so pf is taken as 1. Check with mc."
        return Estimate(1.0, warnings=(doubt,)) if found.origin_fails else Estimate(0.0)
    problem = found.differentiator.run.problem
    names = problem.inputs.names
    masses = found.masses * found.masses.new_tensor([point.factor for point in found.points])
    shares = masses.clamp(min=1e-300)
    shares /= shares.sum()
    sign = -1 if found.origin_fails else 1
    entries = []
    doubts = []
    mean_importance = torch.zeros_like(found.directions[0])
    for rank, i in enumerate(shares.argsort(descending=True, stable=True), 1):
        point = found.points[i]
        # Each input's share of the variance of the linearised margin.
        importance = problem.inputs.sensitivities(point.u, point.direction).square()
        mean_importance += shares[i] * importance
        entry = {
            "beta": sign * point.distance,
            "converged": point.converged,
            "x": named_values(names, problem.to_physical(point.u[None])[0]),
            "u": point.u,
            "alpha": sign * point.direction,
            "importance_factors": named_values(names, importance),
            "share": shares[i],
        }
        entries.append(entry | point.details)
        doubt = point.doubt if point.converged else _NOT_A_DESIGN_POINT
        if doubt and shares[i] > _NEGLIGIBLE_SHARE:
            doubts.append(f"Mode {rank}: {doubt}")
    u = torch.stack([point.u for point in found.points])
    beyond = min(float(masses.sum()), 1.0)
    return Estimate(
        1 - beyond if found.origin_fails else beyond,
        converged=not doubts,
        failures=Failures(u, shares.log(), indices(u)),
        warnings=tuple(doubts[:3]),
        details={
            "design_points": entries,
            "importance_factors": named_values(names, mean_importance),
            "gradients": "autograd" if found.differentiator.uses_autograd else "differences",
        },
    )
