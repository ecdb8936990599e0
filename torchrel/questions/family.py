"""The problems that differ only in some parameters, and the surrogates that they share."""

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from scipy import special

from torchrel.errors import InputError
from torchrel.estimators.events import estimates_by
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.loop import Loop
from torchrel.numerics import draws
from torchrel.numerics.special import hazard
from torchrel.questions.parameters import Point, Space, is_threshold
from torchrel.questions.sketch import SAFEST, Sketch
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run

T = TypeVar("T")
#: Work that gives estimates as it goes, and in the end something else.
Steps = Generator[Estimate, None, T]
#: A component's name, or None for the whole.
Part = str | None

#: The CoV of an estimate that only has to point the way.
COARSE = 0.15
# A parameter's range spans this far either way, about as an input's likely values do.
_HALF_RANGE = 2.5
# Of an error that would be harmless to a survey.
_EXACT = 0.25
_MOST_SURVEYS, _SURPRISES_KEPT = 3, 3


@dataclass(frozen=True, eq=False)
class Reading:
    """The reliability indices at a point. A sketch's have no ``estimates``, and an infinite CoV."""

    point: Point
    betas: dict[Part, float]
    estimates: dict[Part, Estimate] = field(default_factory=dict)
    target_cov: float = math.inf

    @staticmethod
    def of(point: Point, estimates: dict[Part, Estimate], target_cov: float) -> "Reading":
        betas = {part: index_of(estimate.pf) for part, estimate in estimates.items()}
        return Reading(point, betas, estimates, target_cov)

    def error(self, part: Part) -> float:
        """The standard error of an index."""
        cov = self.estimates[part].cov if self.estimates else None
        return (cov or 0.0) / max(float(hazard(self.betas[part])), 0.1)


class Family:
    """It makes its first calls at once, over the inputs and the parameters together.

    Args:
        method: Makes each estimate on its own, in place of the default method's loop.

    Attributes:
        smooth: Whether the surrogate foretold the calls of a survey, so that sketches can lead.
        negligible: For some parts, a pf under which it need not be known closely.
        surprises: The points at which it was most wrong.
        watch: Is told of the latest readings, finished or not, to keep an answer up to date. It
            may return the estimate that goes with that answer.
    """

    def __init__(self, run: Run, space: Space, method: Estimator | None = None) -> None:
        self.run, self.space, self._method, self._units = run, space, method, list[torch.Tensor]()
        self._reaching = [name for name in space.ranges if self._reaches_solver(name)]
        self.calls = Calls(run, len(self._reaching))
        self.smooth, self.surprises = False, list[Point]()
        self.negligible: dict[Part, float] = {}
        self._lessons = 1 + min(self.calls.rank // 4 + (len(self._reaching) > 1), 2)
        self.watch: Callable[[list[Reading]], Estimate | None] = lambda readings: None
        if method is not None:
            return
        # Earlier runs are of the problem as it was given.
        self._loop = Loop(self.event({} if len(run.earlier()[0]) else space.centre))
        if run.labelled and any(is_threshold(run.problem, name) for name in space.ranges):
            raise InputError("The model gives only labels, so it has no threshold. Return a value.")
        if self._reaching:
            points = space.spread(run.affordable(6 + 6 * len(self._reaching)))
            u = 1.5 * draws.normal(run.generator, len(points), 1, len(self.calls.expensive))
            self._call(list(zip(map(self.event, points), u, strict=True)))

    @property
    def sketchable(self) -> bool:
        """Whether a surrogate of the values can say anything of these problems."""
        return not (self._method or self.run.labelled or self.run.problem.given)

    def event(self, point: Point, part: Part = None) -> Event:
        problem = self.run.problem.varied(point) if point else self.run.problem
        shares = [self.space.ranges[n].share(problem.inputs.parameter(n)) for n in self._reaching]
        setting = _HALF_RANGE * (2 * self.calls.u.new_tensor(shares) - 1)
        return Event(
            self.calls, problem, setting, part, False, self._units, self.negligible.get(part, 0.0)
        )

    def sketch(self, point: Point, part: Part = None, *, sharp: bool = False) -> Sketch:
        return Sketch.of(self._loop, self.event(point, part), sharp=sharp)

    def sketched(self, point: Point, parts: Iterable[Part], *, sharp: bool = False) -> Reading:
        return Reading(point, {part: self.sketch(point, part, sharp=sharp).beta for part in parts})

    def survey(self, points: Sequence[Point], parts: Iterable[Part], size: int) -> None:
        """Rounds of about so many calls over the whole range, until the surrogate foretells one."""
        cases = [(point, part) for point in points for part in parts]
        for _ in range(_MOST_SURVEYS if self.sketchable else 0):
            sketches = [self.sketch(*case) for case in cases]
            each = math.ceil(min(size, self.run.remaining / 4) / len(cases))
            errors = self._test([(s, s.survey_points(max(each, 1))) for s in sketches])
            worst = sorted(range(len(cases)), key=lambda i: -errors[i])[:_SURPRISES_KEPT]
            self.surprises = [cases[i][0] for i in worst if errors[i] > 1]
            if not self.surprises:
                self.smooth, self._lessons = True, 0
                return

    def is_exact(self, point: Point, part: Part) -> bool:
        """Whether the surrogate foretells a few calls at the limit state all but exactly."""
        sketch = self.sketch(point, part) if self.sketchable else None
        if sketch is None or sketch.doubtful or not sketch.telling:
            return False
        return self._test([(sketch, sketch.picks(self.run.affordable(8)))])[0] < _EXACT

    def learn(self, sketches: Iterable[Sketch]) -> bool:
        """Spend a round where some sketches are in doubt. Returns whether none was."""
        # A surrogate that has seen few calls near a limit state is sure for no reason.
        doubtful = [s for s in sketches if s.doubtful or (s.telling and self._lessons > 0)]
        self._lessons -= bool(doubtful)
        size = self.run.affordable(10 + min(self.calls.rank + len(self._reaching), 20))
        self._call([(s.event, s.picks(math.ceil(size / len(doubtful)))) for s in doubtful])
        return not doubtful

    def prepare(self, points: Sequence[Point], parts: Iterable[Part]) -> None:
        """Learn first, since a check that finds an untaught surrogate wrong grows wary and long."""
        cases = [(point, part) for point in points for part in parts]
        for _ in range(self._lessons if self.sketchable else 0):
            self.learn([self.sketch(*case) for case in cases])

    def preview(self, point: Point, sketch: Sketch) -> Steps[None]:
        """Give a sketch as the answer so far. Its estimate says that no call has checked it."""
        if sketch.telling:
            estimate = at(point, sketch.estimate)
            reading = Reading.of(point, {sketch.event.part: estimate}, math.inf)
            yield self.watch([reading]) or estimate

    def read(
        self, points: Sequence[Point], parts: Iterable[Part], target_cov: float
    ) -> Steps[list[Reading]]:
        """Whole estimates, side by side, each with its own search and its check by true calls."""
        parts, readings = list(parts), list[Reading]()
        events = [self.event(point, part) for point in points for part in parts]
        for found in self._estimates(events, target_cov) if events else ():
            rest = iter(found)
            readings = [
                Reading.of(point, {part: at(point, next(rest)) for part in parts}, target_cov)
                for point in points
            ]
            own = [estimate for reading in readings for estimate in reading.estimates.values()]
            yield self.watch(readings) or next((e for e in own if e.pf), own[0])
        return readings

    def _estimates(self, events: list[Event], target_cov: float) -> Iterable[list[Estimate]]:
        if self._method is None:
            yield from self._loop.estimates(events, target_cov)
            return
        found = [Estimate(0.0)] * len(events)
        for i, event in enumerate(events):
            for estimate in estimates_by(self._method, event):
                found[i] = estimate
                yield found
        yield found

    def _call(self, batches: list[tuple[Event, torch.Tensor]]) -> list[torch.Tensor]:
        """One round, to learn from. Returns the margins."""
        responses = self.calls.solve(batches) if batches else []
        return [e.take(u, response).g for (e, u), response in zip(batches, responses, strict=True)]

    def _test(self, batches: list[tuple[Sketch, torch.Tensor]]) -> list[float]:
        margins = self._call([(sketch.event, u) for sketch, u in batches])
        return [sketch.surprise(u, g) for (sketch, u), g in zip(batches, margins, strict=True)]

    def _reaches_solver(self, name: str) -> bool:
        problem, taken = self.run.problem, self.run.caller.table.names
        if is_threshold(problem, name):
            return False
        if name in problem.inputs.constants:
            return taken is None or name in taken
        own = problem.inputs.coordinates_of([name.rpartition(".")[0]])
        return bool((own.to(self.run.device) & self.run.expensive).any())


def at(point: Point, estimate: Estimate) -> Estimate:
    """An estimate that says which of the problems it is of."""
    return replace(estimate, details=estimate.details | {"at": point})


def index_of(pf: float) -> float:
    return min(max(-float(special.ndtri(pf)), -SAFEST), SAFEST)


def interval_of(estimate: Estimate, level: float = 0.95) -> tuple[float, float]:
    return estimate.uncertainty.interval(estimate.pf, level)


def summed_up(shown: Estimate, others: dict[str, Estimate]) -> Estimate:
    """An estimate with the doubts of all that an answer rests on, each under its label."""
    doubts = [
        f"{label}: {doubt}"
        for label, estimate in others.items()
        for doubt in estimate.warnings or _unfinished(estimate)
    ]
    doubts[5:] = [f"There are {len(doubts) - 5} more such doubts."] * (len(doubts) > 5)
    converged = all(estimate.converged for estimate in (shown, *others.values()))
    own = () if any(shown is estimate for estimate in others.values()) else shown.warnings
    return replace(shown, converged=converged, warnings=(*own, *doubts))


def _unfinished(estimate: Estimate) -> list[str]:
    if not estimate.pf:
        return ["no failure was found."]
    return [] if estimate.converged else ["the estimate did not reach its target_cov."]


def warned(estimate: Estimate, doubt: str, *, converged: bool = True) -> Estimate:
    return replace(
        estimate, converged=converged and estimate.converged, warnings=(*estimate.warnings, doubt)
    )
