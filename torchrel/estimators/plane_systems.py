"""A system whose components have each been replaced by their tangent planes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice, product
from typing import Any

import torch
from scipy import special
from torch import Generator, Tensor

from torchrel.estimators.planes import Correction, by_name, planes_estimate
from torchrel.models.densities.mixture import ShiftedNormals
from torchrel.niching.design_points import DesignPoints
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import nearest_in_all
from torchrel.numerics.special import normal_log_prob
from torchrel.problem.logic import Logic
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Count
from torchrel.sampling.differences import Differentiator

# Fixed Sobol points, which give the planes' probability to about 1%.
_POINTS = 2**16
_MOST_CUTS_TRIED = 2000
_MOST_CUTS = 64
_SAMPLES_KEPT = 2000
_CHECK_DRAWS = 40

#: Rough bounds on pf from a few true calls, which are made when it is called.
SampledRange = Callable[[], tuple[float, float]]


@dataclass
class Component:
    differentiator: Differentiator
    found: DesignPoints
    corrections: list[Correction]

    @cached_property
    def estimate(self) -> Estimate:
        return planes_estimate(self.differentiator, self.found, self.corrections)

    @cached_property
    def planes(self) -> tuple[Tensor, Tensor]:
        """It fails where ``normal . u >= offset`` for any of them, at its corrected distance."""
        found = self.found
        run = self.differentiator.run
        if not found.points:
            none = run.origin
            return none, none[:, 0] + (-1 if found.origin_fails else 1)
        factors = [correction.factor for correction in self.corrections]
        tails = special.ndtr(-found.distances.numpy(force=True)) * factors
        offsets = found.distances.new_tensor(-special.ndtri(tails)).clamp(max=38)
        return (
            (-found.directions[:1], -offsets[:1])
            if found.origin_fails
            else (found.directions, offsets)
        )

    def margin(self, u: Tensor) -> Tensor:
        normals, offsets = self.planes
        return (offsets - u @ normals.T).amin(1)


def system_estimate(logic: Logic, components: list[Component]) -> tuple[Estimate, SampledRange]:
    in_series = all(node.k == 1 for node in logic.nodes())
    simple = in_series and not any(c.found.origin_fails for c in components)
    if not any(component.found.points for component in components):
        return components[0].estimate, lambda: (0.0, 1.0)
    estimate, sampled_range = _series(components) if simple else _any_system(logic, components)
    assert estimate.failures is not None
    u = estimate.failures.u
    margins = torch.stack([component.margin(u) for component in components], 1)
    owners = [name for name, c in zip(logic.names, components, strict=True) for _ in c.found.points]
    details = estimate.details | {
        "components": dict(zip(logic.names, map(_listed, components), strict=True))
    }
    entries = [entry for c in components for entry in c.estimate.details.get("design_points", ())]
    owner_of = {tuple(e["u"].tolist()): name for e, name in zip(entries, owners, strict=True)}
    details["design_points"] = [
        entry | {"component": owner_of.get(tuple(entry["u"].tolist()))}
        for entry in details.get("design_points", entries)
    ]
    failures = estimate.failures._replace(margins=margins)
    # Design points divide an overlap between them, but each component fails in all of it.
    names = zip(logic.names, components, strict=True)
    shares = {n: min(1.0, c.estimate.pf / estimate.pf) for n, c in names if simple and estimate.pf}
    return replace(estimate, failures=failures, details=details, _shares=shares), sampled_range


def _listed(component: Component) -> dict[str, Any]:
    """A component alone: its probability, and its likeliest design point."""
    estimate = component.estimate
    problem = component.differentiator.run.problem
    listed = {"pf": estimate.pf, "beta": -float(special.ndtri(estimate.pf))}
    for first in estimate.details.get("design_points", [])[:1]:
        alpha = by_name(problem, problem.inputs.sensitivities(first["u"], first["alpha"]))
        listed |= {"u": first["u"], "x": first["x"], "alpha": alpha}  # type: ignore[dict-item]
    return listed


def _series(components: list[Component]) -> tuple[Estimate, SampledRange]:
    union = DesignPoints([point for c in components for point in c.found.points], False)
    corrections = [correction for c in components for correction in c.corrections]

    def sampled_range() -> tuple[float, float]:
        masses = union.masses.split([len(c.found.points) for c in components])
        shares = [float(own.sum()) for own in masses]
        low = high = 0.0
        # The few that matter most are measured, and the rest are taken as they are.
        for rank, i in enumerate(sorted(range(len(shares)), key=shares.__getitem__, reverse=True)):
            found = components[i].found
            own = (components[i].estimate.pf,) * 2
            if rank < 3 and shares[i] > 0.1 * sum(shares):
                own = found.sampled_range(components[i].differentiator)
            part = shares[i] / float(found.masses.sum()) if shares[i] else 0.0
            low = low + part * own[0]
            high = high + part * own[1]
        return low, high

    return planes_estimate(components[0].differentiator, union, corrections), sampled_range


def _any_system(logic: Logic, components: list[Component]) -> tuple[Estimate, SampledRange]:
    """By importance sampling of the planes, around the joint design point of each way to fail."""
    run = components[0].differentiator.run
    basis = torch.linalg.qr(torch.cat([c.planes[0] for c in components]).T).Q
    joint = [_joint_point(cut) for cut in _cuts(logic, components)]
    centres = (
        torch.stack([point for point in joint if point is not None] or [basis[:, 0] * 0]) @ basis
    )
    centres = centres[centres.norm(dim=1).argsort()[:_MOST_CUTS]]
    density = ShiftedNormals.at(
        centres, (-centres.square().sum(1) / 2).softmax(0) + 0.01 / len(centres)
    )
    generator = Generator(run.device).manual_seed(0)
    modes = draws.resample(generator, density.weights, _POINTS)
    z = centres[modes] + draws.Sobol(generator, basis.shape[1]).normal(_POINTS)
    reduced = [(c.planes[0] @ basis, c.planes[1]) for c in components]
    failed = logic.combine(torch.stack([(b - z @ a.T).amin(1) for a, b in reduced], 1)) <= 0
    if not failed.any():
        doubt = "The components' planes never fail together, so pf means nothing. Use auto."
        return Estimate(0.0, failures=Failures(centres[:0] @ basis.T), warnings=(doubt,)), lambda: (
            0.0,
            1.0,
        )
    z = z[failed]
    modes = modes[failed]
    weights = (normal_log_prob(z) - density.log_prob(z)).exp()
    pf = float(weights.sum()) / _POINTS
    kept = draws.resample(generator, weights, _SAMPLES_KEPT)
    used = modes[kept].unique()
    u = torch.cat([z[kept], centres[used]]) @ basis.T
    # Each way's joint design point weighs nothing, but is its sample nearest the origin.
    log_weights = torch.cat([u.new_zeros(len(kept)), u.new_full((len(used),), -70.0)])
    failures = Failures(u, log_weights, torch.cat([modes[kept], used]))
    names = zip(logic.names, components, strict=True)
    doubts = tuple(f"{name}: {doubt}" for name, c in names for doubt in c.estimate.warnings)[:3]

    def sampled_range() -> tuple[float, float]:
        tried = u[: len(kept) : len(kept) // _CHECK_DRAWS]
        noise = draws.normal(run.generator, *tried.shape)
        hits = int((run.evaluate(tried + noise - noise @ basis @ basis.T) <= 0).sum())
        low, high = Count(hits, len(tried)).interval(0, 0.95)
        return pf * low, pf * high

    return Estimate(pf, None, None, not doubts, failures, None, doubts), sampled_range


_Cut = list[tuple[Tensor, float]]


def _cuts(logic: Logic, components: list[Component]) -> list[_Cut]:
    """The sets of half-spaces whose joint failure makes a system fail."""
    if not logic.parts:
        own = components[logic.columns]
        return [[(a, float(b))] for c in own for a, b in zip(*c.planes, strict=True)]
    parts = [_cuts(part, components) for part in logic.parts]
    parts.sort(key=lambda cuts: min(sum(max(b, 0) ** 2 for _, b in cut) for cut in cuts))
    ways = (way for chosen in combinations(parts, logic.k) for way in product(*chosen))
    return [[plane for cut in way for plane in cut] for way in islice(ways, _MOST_CUTS_TRIED)]


def _joint_point(cut: _Cut) -> Tensor | None:
    normals = torch.stack([normal for normal, _ in cut])
    return nearest_in_all(normals, normals.new_tensor([offset for _, offset in cut]))
