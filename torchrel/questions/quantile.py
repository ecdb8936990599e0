"""The threshold that has a given probability of failure, or the quantile of an output."""

import copy
import math
from dataclasses import dataclass
from typing import Any

from torchrel import options
from torchrel.errors import InputError
from torchrel.numerics.regression import typical_size
from torchrel.numerics.special import hazard
from torchrel.numerics.tensors import finite_or_zero, norms
from torchrel.problem.formula import Formula
from torchrel.problem.model import declared_outputs
from torchrel.problem.problem import Problem
from torchrel.problem.systems import System
from torchrel.questions.aim import Aim, check_parts
from torchrel.questions.answers import Quantile
from torchrel.questions.beta import index_of
from torchrel.questions.family import Family, Part, Reading, Steps
from torchrel.questions.parameters import Range, Space, is_threshold
from torchrel.questions.question import Question
from torchrel.questions.roots import Root
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.documents import Json
from torchrel.runtime.results.target import label_of, target_pf

# An estimate whose pf is within this share of the target is near enough to follow the slope.
_SLACK = 0.25
_MOST_WIDENINGS = 4
_JUMP = "pf jumps past the target within the interval. The value is its safe end."
_NONE = "No threshold was found that has this pf. Check that the output can vary so far."


def quantile(
    problem: Problem,
    *,
    pf: float | None = None,
    beta: float | None = None,
    of: str | None = None,
    target_cov: float = 0.05,
    **run: Any,
) -> Quantile:
    """The threshold at which a problem has this ``pf`` or ``beta``: a load, a sag or a lifetime.

    Example::

        tr.quantile(problem, pf=1e-6).value

    Args:
        of: A solver's output, or a component. The answer is then the value that this exceeds with
            that probability, whatever the limit state.
        target_cov: That of the pf at the answer.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    return Quantile(
        QuantileQuestion(target_pf(pf, beta), target_cov, of).ask(quantile, problem, run)
    )


def exceeding(problem: Problem, output: str) -> Problem:
    """The problem that fails when an output, or with no solver a component, passes a threshold."""
    if problem.solver is None:
        own = copy.copy(problem)
        own.failure = "above"
        return own
    if not isinstance(output, str) or output in problem.inputs.given:
        raise InputError(f"of must name an output of the solver, not {output!r}.")
    system = problem.limit_state
    known = problem.outputs is None or output in problem.outputs
    if declared := declared_outputs(problem.solver):
        options.one_of("output of the solver:", output, declared)
    elif isinstance(system, System) and output in dict(system.named()) and not known:
        raise InputError(
            f"{output} is a component, and with a solver `of` names one of its outputs. For the "
            "component's quantile, make it the whole limit state and leave `of` out."
        )
    kept = ("call", "on_error", "solver", "given", "retries", "guide", "expensive")
    settings = {key: getattr(problem, key) for key in kept}
    return Problem(Formula(output, [output]), problem.inputs, failure="above", **settings)


@dataclass
class _Exactly(Aim):
    """A quantile has no safe side."""

    def wanted(self, part: Part) -> float:
        return index_of(self.targets[part])

    def met(self, reading: Reading) -> bool:
        return False

    def hit(self, reading: Reading) -> bool:
        miss = abs(self.excess(reading)) * float(hazard(self.wanted(self.binding(reading))))
        return self.precise(reading) and miss <= max(_SLACK, 1.5 * self.target_cov)


class QuantileQuestion(Question):
    name = "quantile"

    def __init__(self, pf: float, target_cov: float, of: str | None = None) -> None:
        super().__init__(Space({"threshold": Range(0.0, 0.0)}), target_cov)
        self.pf = pf
        self.of = of
        self.blank = {"value": None, "target": pf, "label": label_of(pf), "of": of}

    def posed(self, problem: Problem) -> Problem:
        Space({}).check(problem)
        return problem if self.of is None else exceeding(problem, self.of)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_parts(problem, [self._part(problem)])
        if not is_threshold(problem, "threshold"):
            raise InputError("An input is called threshold, which hides the problem's. Rename it.")

    def solve(self, family: Family, answer: Json) -> Steps[Estimate]:
        part = self._part(family.run.problem)
        aim = _Exactly({part: self.pf}, self.target_cov)
        centre, spread = _response(family, part)
        slope = (1 if family.run.problem.failure == "above" else -1) / spread
        start = centre + aim.wanted(part) / slope
        root = Root(aim, (-math.inf, math.inf), slope, family, lambda at: {"threshold": at}, start)

        def note(readings: list[Reading]) -> None:
            excess = aim.excess(readings[0])
            answer.update(value=readings[0].point["threshold"], slope=0.0)
            if abs(excess) < 1:
                answer["value"] -= excess / root.slope
                answer["slope"] = root.slope

        family.watch = note
        yield from root.sketch()
        best = yield from root.find()
        note([best])
        family.watch = lambda readings: None
        doubt = ""
        if not aim.hit(best):
            doubt = _JUMP if root.bracket else _NONE
            answer.update(value=root.place, slope=None, bracket=root.bracket)
        elif len(root.taken) > 2 or not family.is_exact(best.point, part):
            doubt = yield from self._enclose(root, part, answer)
        return best.estimates[part].warned(doubt, converged=doubt != _NONE)

    def _part(self, problem: Problem) -> Part:
        return self.of if problem.solver is None else None

    def _enclose(self, root: Root, part: Part, answer: Json) -> Steps[str]:
        """Where the slope cannot be trusted, true estimates on either side make the interval."""
        value = answer["value"]
        rarer = 4 * root.taken[root.place].error(part) / root.slope
        for _ in range(_MOST_WIDENINGS + 1):
            due = [
                value + way
                for way, side in zip((-rarer, rarer), _sides(root), strict=True)
                if all(abs(place - value) > 1.5 * abs(way) for place in side)
            ]
            if not due:
                break
            yield from root.read(due, 0)
            rarer *= 3
        sides = _sides(root)
        if not all(sides):
            answer.update(slope=None)
            return "pf hardly changes with the threshold here, so the value is poorly set."
        low, high = sorted(min(side, key=lambda place: abs(place - value)) for side in sides)
        answer.update(value=min(max(value, low), high), bracket=[low, high])
        return ""


def _sides(root: Root) -> list[list[float]]:
    """The thresholds whose whole interval lies above the target, and those under it."""
    tests = root.aim.missed, root.aim.under
    return [[place for place, reading in root.taken.items() if test(reading)] for test in tests]


def _response(family: Family, part: Part) -> tuple[float, float]:
    """The median of the limit state's own value, and about its standard deviation."""
    u, margins, logic = family.sample()
    logic = logic if part is None else logic.part(part)
    values = family.run.problem.to_response(logic.combine(margins))
    radii = norms(u)
    nearest = values[radii.argmin()]
    centre = nearest if nearest.isfinite() else values.median()
    spread = typical_size((values - centre) / (radii / u.shape[1] ** 0.5)) * 1.5
    return float(finite_or_zero(centre)), float(spread)
