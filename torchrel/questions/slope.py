"""The derivative of the probability of failure by a parameter, such as a size."""

import math
from contextlib import suppress
from typing import Any

from torchrel import options
from torchrel.errors import InputError
from torchrel.numerics.special import hazard
from torchrel.problem.problem import Problem
from torchrel.questions.answers import Slope
from torchrel.questions.family import Family, Reading, Steps, summed_up
from torchrel.questions.parameters import Range, Space, describe, own_value, read_name
from torchrel.questions.question import Question
from torchrel.questions.sampled import SampledFamily
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.documents import Json
from torchrel.training.surface import NoGradient

# As shares of the parameter's value, or of 1 if that is 0.
_FIRST_STEP = 0.05
_LONGEST_STEP = 0.25
# The index should change by about this either way: far more than its error, and yet little.
_RISE = 0.2
_MOST_TRIES = 3
# A slope is in doubt under so many standard errors.
_CLEAR = 3
_LOST = "The slope is lost in its error. Lower target_cov, or give a longer step."
_BENDS = "The slope differs on the two sides, and this is their mean. Give a shorter step."


def slope(
    problem: Problem,
    parameter: str,
    *,
    step: float | None = None,
    target_cov: float = 0.05,
    **run: Any,
) -> Slope:
    """``d pf / d parameter`` at the problem's own value, with its standard error.

    On a cheap model it comes from autograd, if that is right. Otherwise, and if a ``step`` is
    given, it comes from estimates on either side.

    Example::

        tr.slope(problem, "load.mean").value

    Args:
        parameter: A constant's name, a moment such as ``"load.mean"``, or ``"threshold"``.
        step: How far to either side. If None, as far as changes beta by about 0.2.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    return Slope(SlopeQuestion(parameter, target_cov, step).ask(slope, problem, run))


class SlopeQuestion(Question):
    name = "slope"

    def __init__(self, parameter: str, target_cov: float, step: float | None = None) -> None:
        super().__init__(Space({}), target_cov)
        self.parameter = read_name(parameter)
        self.step = None if step is None else options.positive("step", step)
        self.blank = {"parameter": self.parameter, "value": None, "error": None}

    def check(self, problem: Problem) -> None:
        super().check(problem)
        value, longest = self._around(problem)
        Space({self.parameter: Range(value, value)}).check(problem)
        try:
            self.space_of(problem).check(problem)
        except InputError as error:
            raise InputError(f"{error} The slope needs a step shorter than {longest:g}.") from None

    def space_of(self, problem: Problem) -> Space:
        value, longest = self._around(problem)
        return Space({self.parameter: Range(value - longest, value + longest)})

    def solve(self, family: Family, answer: Json) -> Steps[Estimate]:
        problem = family.run.problem
        value, longest = self._around(problem)
        estimate = None
        if isinstance(family, SampledFamily) and problem.call == "torch" and not self.step:
            with suppress(NoGradient):
                estimate = yield from self._by_gradient(family, value, answer)
        estimate = estimate or (yield from self._by_differences(family, value, longest, answer))
        lost = abs(answer["value"]) < _CLEAR * (answer["error"] or 0)
        return estimate.warned(_LOST if lost else "")

    def _by_gradient(self, family: SampledFamily, value: float, answer: Json) -> Steps[Estimate]:
        point = {self.parameter: value}
        (reading,) = yield from family.read([point], [None], self.target_cov)
        estimate = reading.whole
        if not estimate.cov:
            raise NoGradient("Either nothing or everything fails.")
        gradient, values = family.gradient(point, None, self.target_cov)
        slope = estimate.pf * float(gradient.by(values))
        error = math.hypot(estimate.pf * float(gradient.errors([values])[0]), slope * estimate.cov)
        if not error:
            raise NoGradient("The parameter may act by jumps.")
        answer.update(value=slope, error=error)
        return estimate

    def _by_differences(
        self, family: Family, value: float, longest: float, answer: Json
    ) -> Steps[Estimate]:
        name = self.parameter
        step = self.step or longest * _FIRST_STEP / _LONGEST_STEP
        if family.sketchable and not self.step:
            family.learn([family.sketch({name: value})])
            moved = {name: value + 1e-3 * step}
            step = _rescaled(step, 1e3 * family.sketch({name: value}).rise(moved), longest)
        for _ in range(_MOST_TRIES):
            points = [{name: value + way * step} for way in (0, -1, 1)]
            readings = yield from family.read(points, [None], self.target_cov)
            own, below, above = readings
            estimate = own.whole
            rise = (above.beta - below.beta) / 2
            error = math.hypot(above.error(None), below.error(None)) / 2
            # The index is far straighter than pf, so it is the index that is differenced.
            density = estimate.pf * float(hazard(own.beta))
            error = math.hypot(error, rise * (estimate.cov or 0))
            answer.update(value=-density * rise / step, error=density * error / step, step=step)
            better = _rescaled(step, rise, longest)
            if self.step or 0.4 < better / step < 2.5:
                break
            step = better
        whole = summed_up(estimate, {describe(r.point): r.whole for r in readings})
        if not all(reading.whole.pf for reading in readings):
            answer.update(value=answer["value"] or 0.0, error=None)
        elif _bends(*readings):
            return whole.warned(_BENDS)
        return whole

    def _around(self, problem: Problem) -> tuple[float, float]:
        """The parameter's value, and the longest step."""
        value = own_value(problem, self.parameter)
        return value, self.step or _LONGEST_STEP * (abs(value) or 1.0)


def _rescaled(step: float, rise: float, longest: float) -> float:
    return min(step * _RISE / max(abs(rise), 1e-9), longest)


def _bends(own: Reading, below: Reading, above: Reading) -> bool:
    left = own.beta - below.beta
    right = above.beta - own.beta
    noise = math.hypot(below.error(None), 2 * own.error(None), above.error(None))
    return abs(right - left) > 3 * noise + 0.2 * abs(right + left)
