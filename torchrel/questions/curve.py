"""The probability of failure against a parameter."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import interpolate, special

from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.questions.answers import Curve
from torchrel.questions.family import Family, Reading, Steps, summed_up
from torchrel.questions.fragility import lognormal_through
from torchrel.questions.parameters import Range, Space, read_name, read_values
from torchrel.questions.question import Question
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator

# So many values get a search and a check of their own. Any others are interpolated, and say so.
_MOST_CHECKED = 50


def curve(
    problem: Problem,
    parameter: str,
    values: Iterable[float],
    *,
    method: str | Estimator = "auto",
    target_cov: float = 0.05,
    **run: Any,
) -> Curve:
    """pf at some values of a parameter: a fragility curve, or a design chart.

    Example::

        tr.curve(problem, "load.mean", [180, 200, 220]).pf

    Args:
        parameter: A constant's name, a moment such as ``"load.mean"``, or ``"threshold"``.
        method: A name or an estimator, which then makes each estimate on its own.
        target_cov: That of the pf at each value.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    return Curve(CurveQuestion(parameter, values, target_cov, method).ask(curve, problem, run))


class CurveQuestion(Question):
    name = "curve"

    def __init__(
        self,
        parameter: str,
        values: Iterable[float],
        target_cov: float,
        method: str | Estimator = "auto",
        *,
        fragility: bool = False,
    ) -> None:
        parameter = read_name(parameter)
        values = read_values("values", values)
        super().__init__(Space({parameter: Range.among(values)}), target_cov, method)
        self.parameter = parameter
        self.values = values
        self.fragility = fragility
        if fragility and not 0 < min(values) < max(values):
            raise InputError("A fragility curve needs two values or more, and all above 0.")
        listed = sorted(set(values))
        places = np.linspace(0, len(listed) - 1, min(len(listed), _MOST_CHECKED)).round()
        self._checked = [listed[int(place)] for place in places]
        own = {"parameter": parameter, "values": values, "fragility": fragility}
        self.blank = own | self._columns([])

    def solve(self, family: Family, answer: dict[str, Any]) -> Steps[Estimate]:
        name = self.parameter
        family.watch = lambda readings: answer.update(self._columns(readings))
        points = [{name: value} for value in self._checked]
        if family.sketchable:  # the rarest leads, since its search reaches the furthest
            ends = [family.sketch(point).beta for point in (points[0], points[-1])]
            points = points if ends[0] > ends[1] else points[::-1]
        family.prepare(points[:: math.ceil(len(points) / 3)], [None])
        readings = yield from family.read(points, [None], self.target_cov)
        readings.sort(key=lambda reading: reading.point[name])
        found = {f"At {name} = {r.point[name]:g}": r.whole for r in readings}
        failing = [estimate for estimate in found.values() if estimate.pf] or [*found.values()]
        whole = summed_up(failing[len(failing) // 2], found)
        unchecked = len({*self.values}) - len(self._checked)
        if unchecked:
            doubt = (
                f"{unchecked} of the values are interpolated, with no call of their own: see "
                f"checked. Ask for at most {_MOST_CHECKED} at a time."
            )
            whole = whole.warned(doubt)
        return whole.warned(lognormal_through(answer)[1] if self.fragility else "")

    def _columns(self, readings: list[Reading]) -> dict[str, list[Any]]:
        # Each value may miss on its own, so each interval is wider than the band's 95%.
        level = 0.95 ** (1 / len(self._checked))
        found = {reading.point[self.parameter]: reading.whole for reading in readings}
        rows = {value: (e.pf, *e.interval(level)) for value, e in sorted(found.items())}
        banded = [value for value, row in rows.items() if row[1] > 0]
        known = banded or [value for value, row in rows.items() if row[0] > 0]
        if len(known) > 1:
            columns = [rows[value][: 3 if banded else 1] for value in known]
            scores = special.ndtri(np.clip(columns, 0, 1 - 1e-12))
            between = interpolate.PchipInterpolator(known, scores, extrapolate=False)
            for value in {*self.values} - rows.keys():
                row = special.ndtr(between(value))
                if not math.isnan(row[0]):
                    rows[value] = tuple(row.tolist()) if banded else (row.item(), 0.0, 1.0)
        pf, low, high = zip(*(rows.get(v, (None, 0.0, 1.0)) for v in self.values), strict=True)
        checked = [value in found and found[value].converged for value in self.values]
        return {"pf": [*pf], "low": [*low], "high": [*high], "checked": checked}
