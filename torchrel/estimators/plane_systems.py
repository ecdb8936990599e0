"""A system whose components have each been replaced by their tangent planes.

A plane is a row that holds a normal and then an offset. It fails where ``normal . u >= offset``.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations, islice, product
from typing import Any

import torch
from scipy import special
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchrel.estimators.importance import log_weights
from torchrel.estimators.planes import planes_estimate
from torchrel.models.densities.mixture import ShiftedNormals
from torchrel.niching.design_points import DesignPoints, failing_share
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import nearest_in_all
from torchrel.numerics.special import beta_of, normal_log_prob
from torchrel.numerics.tensors import named_values, norms
from torchrel.problem.logic import Logic
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.run import Run

# Fixed Sobol points, which give the planes' probability to about 1%.
_POINTS = 2**16
_MOST_CUTS_TRIED = 2000
_MOST_CUTS = 64
_SAMPLES_KEPT = 2000
_CHECK_DRAWS = 40

#: Rough bounds on pf from a few true calls, which are made when it is called.
SampledRange = Callable[[], tuple[float, float]]


def system_estimate(logic: Logic, components: list[DesignPoints]) -> tuple[Estimate, SampledRange]:
    """The probability that the system fails, from the design points of each component."""
    run = components[0].differentiator.run
    union = replace(components[0], points=[p for found in components for p in found.points])
    estimate = planes_estimate(union)
    sampled_range: SampledRange = union.sampled_range
    if not union.points:
        return estimate, sampled_range
    alone = dict(zip(logic.names, map(planes_estimate, components), strict=True))
    planes = [_planes(found) for found in components]
    if any(node.k > 1 for node in logic.nodes()) or any(c.origin_fails for c in components):
        estimate, sampled_range = _any_system(run, logic, planes)
        doubts = [f"{name}: {doubt}" for name, own in alone.items() for doubt in own.warnings]
        warnings = estimate.warnings or tuple(doubts[:3])
        entries = [e for own in alone.values() for e in own.details.get("design_points", ())]
        estimate = replace(
            estimate, converged=not warnings, warnings=warnings, details={"design_points": entries}
        )
    elif estimate.pf:
        # Design points divide an overlap between them, but each component fails in all of it.
        shares = {name: min(1.0, own.pf / estimate.pf) for name, own in alone.items()}
        estimate = replace(estimate, _shares=shares)
    failures = estimate.failures
    failures = failures and failures._replace(margins=_margins(planes, failures.u))
    details = estimate.details | {"components": {n: _listed(run, own) for n, own in alone.items()}}
    return replace(estimate, failures=failures, details=details), sampled_range


def _planes(found: DesignPoints) -> Tensor:
    """A component's planes, each at its corrected distance. It fails beyond any of them."""
    if found.points:
        tails = [special.ndtr(-point.distance) * point.factor for point in found.points]
        offsets = found.distances.new_tensor(-special.ndtri(tails)).clamp(max=38)
        planes = torch.column_stack([found.directions, offsets])
    else:  # With no normal, it keeps the origin's state everywhere.
        planes = pad(found.differentiator.run.origin, (0, 1), value=1)
    return -planes[:1] if found.origin_fails else planes


def _margins(planes: list[Tensor], u: Tensor) -> Tensor:
    """Each component's margin by its planes, ``(n, components)``."""
    return torch.stack([(own[:, -1] - u @ own[:, :-1].T).amin(1) for own in planes], 1)


def _listed(run: Run, estimate: Estimate) -> dict[str, Any]:
    """A component alone: its probability, and its likeliest design point."""
    listed: dict[str, Any] = {"pf": estimate.pf, "beta": beta_of(estimate.pf)}
    for first in estimate.details.get("design_points", [])[:1]:
        alpha = run.problem.inputs.sensitivities(first["u"], first["alpha"])
        listed |= {
            "u": first["u"],
            "x": first["x"],
            "alpha": named_values(run.problem.inputs.names, alpha),
        }
    return listed


def _any_system(run: Run, logic: Logic, planes: list[Tensor]) -> tuple[Estimate, SampledRange]:
    """By importance sampling of the planes, around the joint design point of each way to fail."""
    # Only the span of the normals matters.
    basis = torch.linalg.qr(torch.cat(planes)[:, :-1].T).Q
    planes = [torch.column_stack([own[:, :-1] @ basis, own[:, -1]]) for own in planes]
    joint = [nearest_in_all(cut[:, :-1], cut[:, -1]) for cut in _cuts(logic, planes)]
    centres = torch.stack([point for point in joint if point is not None] or [0 * basis[0]])
    centres = centres[norms(centres).argsort()[:_MOST_CUTS]]
    density = ShiftedNormals.at(centres, normal_log_prob(centres).softmax(0) + 0.01 / len(centres))
    generator = Generator(run.device).manual_seed(0)
    modes = draws.resample(generator, density.weights, _POINTS)
    z = centres[modes] + draws.Sobol(generator, basis.shape[1]).normal(_POINTS)
    failed = logic.combine(_margins(planes, z)) <= 0
    weights = log_weights(density, z).exp() * failed
    pf = float(weights.mean())

    def sampled_range() -> tuple[float, float]:
        tried = u[: _SAMPLES_KEPT : _SAMPLES_KEPT // _CHECK_DRAWS]
        noise = draws.normal(run.generator, *tried.shape)
        low, high = failing_share(run, tried + noise - noise @ basis @ basis.T)
        return pf * low, pf * high

    if not pf:
        doubt = "The components' planes never fail together, so pf means nothing. Use auto."
        return Estimate(0.0, warnings=(doubt,)), sampled_range
    kept = draws.resample(generator, weights, _SAMPLES_KEPT)
    used = modes[kept].unique()
    u = torch.cat([z[kept], centres[used]]) @ basis.T
    # Each way's joint design point weighs nothing, but is its sample nearest the origin.
    logs = pad(u.new_zeros(len(kept)), (0, len(used)), value=-70)
    return Estimate(pf, failures=Failures(u, logs, torch.cat([modes[kept], used]))), sampled_range


def _cuts(logic: Logic, planes: list[Tensor]) -> list[Tensor]:
    """The sets of planes whose joint failure makes a system fail."""
    if not logic.parts:
        return list(torch.cat(planes[logic.columns]).split(1))
    parts = [_cuts(part, planes) for part in logic.parts]
    parts.sort(key=lambda cuts: min(cut[:, -1].relu().norm() for cut in cuts))
    ways = (way for chosen in combinations(parts, logic.k) for way in product(*chosen))
    return [torch.cat(way) for way in islice(ways, _MOST_CUTS_TRIED)]
