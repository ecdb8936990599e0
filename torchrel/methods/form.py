"""The first-order reliability method (Kinnear 2.1.3), with every design point."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from torchrel.estimators.plane_systems import SampledRange, system_estimate
from torchrel.estimators.planes import planes_estimate
from torchrel.models.configured import Fraction, Whole
from torchrel.niching.design_points import (
    MAX_ITERATIONS,
    STEP,
    TOLERANCE,
    DesignPoints,
    SearchSpec,
    find_design_points,
)
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run
from torchrel.sampling.differences import Differentiator
from torchrel.sampling.hlrf import DesignPoint

# How far the answer may lie outside the sampled range before it is called into doubt.
_TOLERATED_FACTOR = 1.3


class FORM(Estimator):
    """The first-order reliability method lays a plane at each design point. It has no CoV.

    ``details["design_points"]`` lists the points, with their importance factors. A system has a
    search for each component, and ``details["components"]``.

    Source: Kinnear's thesis, section 2.1.3.

    Example::

        print(tr.estimate(problem, tr.FORM(search=False)).details["importance_factors"])

    Args:
        search: Where further searches start. With None, at widely spread failures. With an initial
            sampling or its options, in each niche, at thousands of calls. With ``False`` there is
            one search, from the origin.
        step: The least step of a finite difference, in standard deviations.
        tolerance: The distance from the limit state, and the angle from its normal, to reach.
        max_iterations: The most iterations of one search.
    """

    name = "form"
    needs_order = True
    needs_values = True

    search: SearchSpec = None
    step: Fraction = STEP
    tolerance: Fraction = TOLERANCE
    max_iterations: Whole = MAX_ITERATIONS

    def corrected(self, found: DesignPoints, point: DesignPoint) -> DesignPoint:
        """What a method of higher order makes of one converged design point."""
        return point

    def forward(self, run: Run) -> Iterator[Estimate]:
        origin = run.origin
        # The origin may have no value, as with 0 / 0, and a run's first round must have one.
        response = run.respond(torch.cat([origin, origin + 1e-6]))
        shared = {origin.numpy(force=True).tobytes(): response.margins[:1]}
        logic = response.logic
        if logic.width == 1:
            for found in self._searches(Differentiator(run, self.step, None, shared)):
                yield _unfinished(planes_estimate(found))
            found = self._all_corrected(found)
            estimate = planes_estimate(found)
            sampled_range: SampledRange = found.sampled_range
        else:
            components = []
            for column, name in enumerate(logic.names):
                *_, found = self._searches(Differentiator(run, self.step, column, shared))
                own = [replace(p, column=column, details={"component": name}) for p in found.points]
                components.append(self._all_corrected(replace(found, points=own)))
            estimate, sampled_range = system_estimate(logic, components)
            yield _unfinished(estimate)
        if self.search is not False and estimate.converged:
            estimate = _checked(estimate, *sampled_range())
        yield estimate

    def _searches(self, differentiator: Differentiator) -> Iterator[DesignPoints]:
        return find_design_points(differentiator, self.search, self.tolerance, self.max_iterations)

    def _all_corrected(self, found: DesignPoints) -> DesignPoints:
        points = [self.corrected(found, p) if p.converged else p for p in found.points]
        return replace(found, points=points)


def _unfinished(estimate: Estimate) -> Estimate:
    doubt = (
        "This is a first-order answer, from before all searches and checks had ended. With "
        "search=False the method needs far fewer calls, and finds one design point."
    )
    return estimate.warned(doubt, converged=False)


def _checked(estimate: Estimate, low: float, high: float) -> Estimate:
    if low / _TOLERATED_FACTOR <= estimate.pf <= high * _TOLERATED_FACTOR:
        return estimate
    doubt = (
        f"Samples put pf between about {low:.1e} and {high:.1e}, so the approximation does not "
        "fit the shape of the limit state. Use is or auto."
    )
    return replace(estimate, warnings=(doubt,))
