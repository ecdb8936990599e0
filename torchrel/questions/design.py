"""The parameters at which a problem meets its targets, and the cheapest such."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.questions.aim import Aim, Labels, Targets, read_targets
from torchrel.questions.answers import Design
from torchrel.questions.beta import index_of
from torchrel.questions.family import COARSE, Family, Part, Reading, Steps
from torchrel.questions.optimum import Optimum
from torchrel.questions.parameters import FEW, Point, Space, of_point, read_ranges
from torchrel.questions.question import Question
from torchrel.questions.roots import Root
from torchrel.questions.verification import checks_of, whole_of
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.documents import Json
from torchrel.runtime.results.target import in_words

_MOST_PARAMETERS = 1000
_MOST_COMBINATIONS = 300
_SCANNED = 9
_SURVEY_CALLS = 18
_SHARPER = 0.6
# A design is loosely set if the target is still met this far away: in its range, and in its value.
_LOOSE_SHARE = 0.01
_LOOSE_VALUE = 0.03
_LOOSE = (
    "pf hardly changes with {} here, so a leaner design may meet the target too. Lower target_cov, "
    "or look at its curve: a mode that it does not affect may use up most of the target."
)


def design(
    problem: Problem,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    *,
    choices: Mapping[str, Iterable[float]] | None = None,
    pf: Targets = None,
    beta: Targets = None,
    label: Labels = "",
    cost: Callable[..., float] | None = None,
    constraints: Sequence[Callable[..., float]] = (),
    failure_cost: float | None = None,
    target_cov: float = 0.05,
    **run: Any,
) -> Design:
    """The value of one parameter that just meets a target, or the cheapest values of several.

    Example::

        tr.design(problem, {"strength.mean": (250, 500)}, beta=3.8).values

    Args:
        bounds: Each parameter's lowest and highest value. A parameter is a constant's name, a
            moment such as ``"load.mean"``, or ``"threshold"``. Over ten need a cheap torch model.
        choices: For other parameters, the only values that each may take.
        pf: The target, or a dict with one for each component. Or else ``beta``, likewise.
        label: Text to show beside the targets, such as ``"50 years"``, or a dict by component.
        cost: A function of the parameters: by their names, or in their order, or as one dict.
        constraints: More such functions, none of which may be negative.
        failure_cost: With this it minimises ``cost + failure_cost * pf``, and needs no target.
        target_cov: That of the last estimate, which verifies the design.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    free = failure_cost is not None and pf is None and beta is None
    targets = {} if free else read_targets(pf, beta, label)
    question = DesignQuestion(bounds, targets, cost, target_cov, choices, constraints, failure_cost)
    return Design(question.ask(design, problem, run))


class DesignQuestion(Question):
    name = "design"

    def __init__(
        self,
        bounds: Any,
        targets: dict[Part, float],
        cost: Any,
        target_cov: float,
        choices: Any,
        constraints: Any,
        failure_cost: float | None,
    ) -> None:
        ranges = read_ranges(bounds, choices, _MOST_PARAMETERS)
        self.bounds = ranges
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        limits = [of_point("A constraint", constraint, ranges) for constraint in listed]
        super().__init__(Space(ranges, limits), target_cov)
        self.targets = targets
        values = dict.fromkeys(ranges, math.nan)
        self.blank = {"values": values, "cost": None, "checks": checks_of(targets, {})}
        if cost is None and len(ranges) > 1:
            raise InputError("Many designs of several parameters meet a target. Give a cost.")
        if cost is None and failure_cost is not None:
            raise InputError("failure_cost is weighed against a cost. Give that too.")
        self._combinations = math.prod(len(own.listed) or 1 for own in ranges.values())
        if self._combinations > _MOST_COMBINATIONS:
            raise InputError(
                f"The choices make over {_MOST_COMBINATIONS} combinations. Give some as bounds."
            )
        self._cost = None if cost is None else of_point("cost", cost, ranges)
        self.failure_cost = (
            None if failure_cost is None else options.positive("failure_cost", failure_cost)
        )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self._objective()  # it tries the cost all over the range

    def solve(self, family: Family, answer: Json) -> Steps[Estimate]:
        size = len(self.bounds)
        targets = self.targets
        if len(targets) > 1:  # those that do not bind need only be shown to be clear
            family.negligible = {part: pf / 10 for part, pf in targets.items() if part}
        scan = self.space.scan(_SCANNED if size > FEW else _SCANNED + 4 * (size - 1))
        # Steps along the targets in several parameters learn as they go, and need no survey.
        stepping = size > 1 and bool(self.space.free) and self.failure_cost is None
        if not stepping:
            family.survey(scan, targets or [None], _SURVEY_CALLS * size)
        # With a good surrogate a sharper estimate costs few calls, and allows a leaner design.
        sharp = family.smooth or (stepping and family.sketchable)
        aim = Aim(targets, self.target_cov * (_SHARPER if sharp else 1))
        optimum = Optimum(family, self._objective(), aim, weighed=self.failure_cost is not None)
        watch = family.watch = partial(self._best_so_far, {}, optimum, answer)
        doubt = ""
        if not self.space.free:
            best, doubt = yield from optimum.among_listed()
        elif self._cost is None:
            best, doubt = yield from self._crossing(family, aim)
        else:
            best = yield from self._cheapest(optimum, scan, sharp)
        family.watch = lambda readings: None
        watch([best])
        answer.update(self._answer(best, targets))
        if None not in best.estimates:
            (system,) = yield from family.read([best.point], [None], self.target_cov)
            best = Reading.of(best.point, best.estimates | system.estimates, best.target_cov)
        whole = whole_of(best, family.run)
        if not aim.met(best):
            return whole.warned(_no_design(aim, best), converged=False)
        if self._cost is None and aim.wasteful(best, aim.binding(best)):
            note = "No value that is allowed has just the target's pf. This one is safer."
            whole = whole.with_details(note=note)
        return whole.warned(doubt)

    def _objective(self) -> Callable[[Reading], float]:
        """With no cost, it is the one parameter's value."""
        cost = self._cost or (lambda point: sum(point.values()))
        costs = [cost(point) for point in self.space.scan(32)]
        least = min(costs)
        scale = max(costs) - least or self.failure_cost or 1.0
        return lambda reading: (cost(reading.point) - least + self._risk(reading)) / scale

    def _risk(self, reading: Reading) -> float:
        beta = reading.betas.get(None, math.inf)
        return (self.failure_cost or 0.0) * float(special.ndtr(-beta))

    def _crossing(self, family: Family, aim: Aim) -> Steps[tuple[Reading, str]]:
        """The first value, from the low bound, on the edge between missing and meeting the aim."""
        scan = np.linspace(0, 1, _SCANNED).tolist()
        root = Root(aim, (0, 1), 4.0, family, self.space.along, 0.5, scan)
        while True:
            yield from root.sketch()
            best = yield from root.find()
            loose = aim.met(best) and (yield from self._is_loose(root, best))
            if not ((loose or aim.undecided(best)) and aim.tighten()):
                return best, _LOOSE.format(*self.bounds) if loose else ""

    def _is_loose(self, root: Root, best: Reading) -> Steps[bool]:
        """Whether the margin of safety, small as it is in pf, is large in the parameter."""
        ((name, own),) = self.bounds.items()
        value = best.point[name]
        part = root.aim.binding(best)
        target = index_of(self.targets[part])
        reach = max(_LOOSE_SHARE, abs(own.share(value * (1 + _LOOSE_VALUE)) - own.share(value)))
        short = [
            place - root.place
            for place, reading in root.taken.items()
            if reading is not best and reading.betas[part] < target
        ]
        way = min(short, key=abs, default=-root.slope)
        leaner = root.place + math.copysign(reach, way)
        if not 0 <= leaner <= 1 or (abs(way) <= reach if short else not root.aim.hit(best)):
            return False
        if root.family.smooth and not root.taken.keys() >= {0, 1}:
            return best.betas[part] - abs(root.slope) * reach > target
        yield from root.read([leaner], COARSE / 2)
        return root.taken[leaner].betas[part] > target

    def _cheapest(self, optimum: Optimum, scan: list[Point], sketched: bool) -> Steps[Reading]:
        """From a scan by sketches, and if that will not do, by true estimates."""
        aim = optimum.aim
        if sketched:
            points = self.space.scan(max(len(scan), 3 * self._combinations))
            sketches = [optimum.family.sketched(point, optimum.parts) for point in points]
            best = yield from optimum.find(sketches)
            if aim.met(best):
                return best
        best = yield from optimum.find((yield from optimum.scan(scan)))
        if aim.undecided(best) and aim.tighten():
            return (yield from optimum.find([best]))
        return best

    def _best_so_far(
        self,
        tried: dict[object, Reading],
        optimum: Optimum,
        answer: Json,
        readings: list[Reading],
    ) -> Estimate:
        """Make the best design that was tried the answer, and return the estimate there."""

        def begun(reading: Reading) -> bool:
            return any(estimate.pf for estimate in reading.estimates.values())

        def rank(reading: Reading) -> tuple[bool, float]:
            found = reading.estimates
            doubtful = any(found[part].interval()[1] > pf for part, pf in self.targets.items())
            return doubtful, optimum.merit(reading)

        for reading in readings:
            key = tuple(reading.point.values())
            if math.isfinite(reading.target_cov) and (begun(reading) or key not in tried):
                tried[key] = reading
        best = min(filter(begun, tried.values()), key=rank, default=readings[0])
        targets: Any = self.targets or {None: None}
        others = [self._answer(reading, targets) for reading in tried.values()]
        answer.update(self._answer(best, self.targets), alternatives=others)
        return best.estimates.get(None) or max(best.estimates.values(), key=lambda own: own.pf)

    def _answer(self, reading: Reading, targets: Mapping[Part, float | None]) -> Json:
        cost: Any = self._cost and self._cost(reading.point)
        weighed = self.failure_cost and None in reading.betas
        return {
            "values": reading.point,
            "cost": cost,
            "expected_cost": cost + self._risk(reading) if weighed else None,
            "checks": checks_of(targets, reading.estimates),
        }


def _no_design(aim: Aim, nearest: Reading) -> str:
    part = aim.binding(nearest)
    mend = (
        "Widen the bounds or the choices."
        if aim.missed(nearest)
        else "That is too near to tell. Lower target_cov."
    )
    return (
        "No design that meets the target was found among those allowed. This is the nearest: "
        f"{part or 'it'} has {in_words(nearest.estimates[part].pf)}. {mend}"
    )
