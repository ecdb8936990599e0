"""The probability of failure against a parameter."""

import math
from collections.abc import Generator, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.questions.answers import Curve, Question, passing
from torchrel.questions.family import Family, Range, check_parameters
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run

# So many values get a search and a check of their own. The surrogate serves those between.
_MOST_CHECKED = 7
# It does so only where it agreed with both neighbours' checks to this share.
_AGREEMENT = 0.2
_MOST_VALUES = 1000


def curve(
    problem: Problem,
    parameter: str,
    values: Iterable[float],
    *,
    target_cov: float = 0.05,
    **run: Any,
) -> Curve:
    """pf at some values of a parameter: a fragility curve, or a design chart.

    Args:
        parameter: A constant's name, a moment such as ``"load.mean"``, or ``"threshold"``.
        target_cov: That of the pf at each value.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    return Curve(CurveQuestion(parameter, values, target_cov).ask(problem, run))


class CurveQuestion(Question):
    name = "curve"

    def __init__(
        self, parameter: str, values: Iterable[float], target_cov: float, *, fragility: bool = False
    ) -> None:
        super().__init__(target_cov)
        listed = values if isinstance(values, Iterable) and not isinstance(values, str) else ()
        self.parameter, self.values = parameter, [options.number("A value", v) for v in listed]
        if not 0 < len(self.values) <= _MOST_VALUES:
            raise InputError(f"values must list 1 to {_MOST_VALUES} numbers, not {values!r}.")
        self.fragility = fragility
        if fragility and min(self.values) <= 0:
            raise InputError("A fragility curve needs values above 0.")
        self._ranges = {parameter: Range(min(self.values), max(self.values))}

    def check(self, problem: Problem) -> None:
        check_parameters(problem, self._ranges)

    def blank(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "values": self.values,
            "fragility": self.fragility,
            **self._columns({}),
        }

    def solve(self, run: Run, answer: dict[str, Any]) -> Generator[Estimate, None, Estimate]:
        values = sorted(set(self.values))
        family = Family(run, self._ranges, {self.parameter: values[len(values) // 2]})
        places = np.linspace(0, len(values) - 1, min(len(values), _MOST_CHECKED)).round()
        anchors, found = [values[int(place)] for place in places], dict[float, Estimate]()

        def noted(value: float, estimate: Estimate) -> Estimate:
            found[value] = estimate
            answer.update(self._columns(found))
            return estimate

        def checked(value: float) -> Generator[Estimate, None, None]:
            steps = family.estimates({self.parameter: value}, None, self.target_cov)
            noted(value, (yield from passing(steps, partial(noted, value))))

        # The whole curve comes first, roughly, in case the budget ends before its checks do.
        for value in anchors if family.sketchable else ():
            if (estimate := self._sketched(family, value, learn=True)).pf:
                yield noted(value, estimate)
        # The rarest goes first, since its search reaches out far enough for the others.
        for value in sorted(anchors, key=lambda value: found[value].pf if value in found else 0):
            yield from checked(value)
        between = [value for value in values if value not in anchors]
        corrections = [self._correction(family, a, found[a]) for a in anchors if between]
        for value in between:
            right = int(np.searchsorted(anchors, value))
            own = corrections[right - 1 : right + 1]
            sketched = self._sketched(family, value) if max(map(abs, own)) < _AGREEMENT else None
            if sketched is None or not sketched.cov or sketched.cov > 3 * self.target_cov:
                yield from checked(value)
                continue
            ends = anchors[right - 1 : right + 1]
            cov = math.hypot(sketched.cov, max(found[end].cov or 0 for end in ends))
            pf = sketched.pf * math.exp(np.interp(value, ends, own))
            noted(value, Estimate(pf, cov, Spread.from_cov(cov), converged=True))
        return self._whole(found, anchors)

    def _sketched(self, family: Family, value: float, *, learn: bool = False) -> Estimate:
        sketch = family.sketch({self.parameter: value}, sharp=not learn)
        if learn:
            family.learn(sketch)
        return sketch.estimate

    def _correction(self, family: Family, value: float, checked: Estimate) -> float:
        """The logarithm of a checked pf over the surrogate's."""
        sketched = self._sketched(family, value).pf if family.sketchable else 0.0
        return math.log(checked.pf / sketched) if sketched and checked.converged else math.inf

    def _columns(self, found: dict[float, Estimate]) -> dict[str, list[float | None]]:
        # Each checked value may miss on its own, so each interval is wider than the band's 95%.
        level = 0.95 ** (1 / min(len(self.values), _MOST_CHECKED))
        rows = [
            (e.pf, *e.uncertainty.interval(e.pf, level))
            if (e := found.get(value))
            else (None, 0.0, 1.0)
            for value in self.values
        ]
        return dict(zip(("pf", "low", "high"), map(list, zip(*rows, strict=True)), strict=True))

    def _whole(self, found: dict[float, Estimate], anchors: list[float]) -> Estimate:
        """The estimate at the middle value that has one, with the doubts of all."""
        doubts = [
            f"At {self.parameter} = {value:g}: {doubt}"
            for value, estimate in sorted(found.items())
            for doubt in estimate.warnings or ["no failure was found."] * (estimate.pf == 0)
        ]
        failing = [value for value in anchors if found[value].pf] or anchors
        middle = failing[len(failing) // 2]
        converged = all(estimate.converged for estimate in found.values())
        return replace(found[middle], converged=converged, warnings=(*doubts[:5],))
