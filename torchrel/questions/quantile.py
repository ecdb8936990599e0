"""The threshold that has a given probability of failure."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

from scipy import special

from torchrel.errors import InputError
from torchrel.numerics.regression import typical_size
from torchrel.problem.problem import Problem
from torchrel.questions.answers import Quantile, Question, passing
from torchrel.questions.family import Family, Range, check_parameters, index_of, is_threshold
from torchrel.questions.roots import Readings, Root
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.target import target_pf
from torchrel.runtime.run import Run

# An estimate whose pf is within this share of the target is near enough to follow the slope.
_SLACK = 0.25
_UNBOUNDED = {"threshold": Range(0.0, 0.0)}


def quantile(
    problem: Problem,
    *,
    pf: float | None = None,
    beta: float | None = None,
    target_cov: float = 0.05,
    **run: Any,
) -> Quantile:
    """The threshold at which a problem has this ``pf`` or ``beta``: a load, a sag or a lifetime.

    Args:
        target_cov: That of the pf at the answer.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    return Quantile(QuantileQuestion(target_pf(pf, beta), target_cov).ask(problem, run))


class QuantileQuestion(Question):
    name = "quantile"

    def __init__(self, pf: float, target_cov: float) -> None:
        super().__init__(target_cov)
        self.pf = pf

    def check(self, problem: Problem) -> None:
        check_parameters(problem, _UNBOUNDED)
        if not is_threshold(problem, "threshold"):
            raise InputError("An input is called threshold, which hides the problem's. Rename it.")

    def blank(self) -> dict[str, Any]:
        return {"value": None, "target": self.pf}

    def solve(self, run: Run, answer: dict[str, Any]) -> Generator[Estimate, None, Estimate]:
        family, wanted = Family(run, _UNBOUNDED, {}), -float(special.ndtri(self.pf))
        centre, spread = _response(family)
        slope = (1 if run.problem.failure == "above" else -1) / spread
        readings = Readings(wanted, (-math.inf, math.inf), slope)
        root = Root(family, lambda at: {"threshold": at}, None, readings, centre + wanted / slope)

        def noted(estimate: Estimate) -> Estimate:
            near = abs(miss := wanted - index_of(estimate)) < 1
            answer.update(
                value=root.place + near * miss / readings.slope, slope=near * readings.slope
            )
            return estimate

        yield from map(noted, root.sketched())
        steps = root.checked(self.target_cov, _SLACK)
        last, met = yield from passing(steps, noted)
        if met:
            return noted(last)
        bracket = [place for place, _ in readings.bracket]
        doubt = "No threshold was found that has this pf. Check that the output can vary so far."
        if bracket:
            safe_end = max(readings.bracket, key=lambda reading: reading[1])[0]
            answer.update(value=safe_end, bracket=bracket)
            doubt = "pf jumps past the target within the interval. The value is its safe end."
        else:
            answer.update(value=root.place, slope=None)
        return replace(
            last, converged=last.converged and bool(bracket), warnings=(*last.warnings, doubt)
        )


def _response(family: Family) -> tuple[float, float]:
    """The median of the limit state's own value, and about its standard deviation."""
    calls, event = family.calls, family.event({})
    margins = event.own_margins(calls.u, calls.outputs)[:, : calls.logic.width]
    values = family.run.problem.to_response(calls.logic.combine(margins))
    radii = calls.u.norm(dim=1)
    centre = values[radii.argmin()] if values[radii.argmin()].isfinite() else values.median()
    spread = typical_size((values - centre) / (radii / calls.u.shape[1] ** 0.5)) * 1.5
    return float(centre.nan_to_num(0.0, 0.0, 0.0)), float(spread)
