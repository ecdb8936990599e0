"""A family of expensive problems, which share their calls and their surrogates."""

import math
from collections.abc import Iterable, Sequence
from itertools import product

import torch

from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.loop import Loop
from torchrel.methods.auto import by_sampler
from torchrel.numerics import draws
from torchrel.questions.family import Family, Part, Sample
from torchrel.questions.parameters import Point, Space, is_threshold
from torchrel.questions.sketch import SurrogateSketch
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run

# A parameter's range spans this far either way, about as an input's likely values do.
_HALF_RANGE = 2.5
# Of an error that would be harmless to a survey.
_EXACT = 0.25
_MOST_SURVEYS = 3
_SURPRISES_KEPT = 3


class SurrogateFamily(Family):
    """It makes its first calls at once, over the inputs and the parameters together."""

    def __init__(self, run: Run, space: Space) -> None:
        super().__init__(run, space)
        self._reaching = [name for name in space.ranges if self._reaches_solver(name)]
        self.calls = Calls(run, len(self._reaching))
        self._lessons = 1 + min(self.calls.rank // 4 + (len(self._reaching) > 1), 2)
        # Earlier runs are of the problem as it was given.
        self._loop = Loop(self.event({} if len(run.earlier()[0]) else space.centre), by_sampler)
        self._refuse_labels()
        if self._reaching:
            points = space.spread(run.affordable(6 + 6 * len(self._reaching)))
            u = 1.5 * draws.normal(run.generator, len(points), 1, self.calls.u.shape[1])
            self.calls.solve(list(zip(map(self.event, points), u, strict=True)))

    @property
    def sketchable(self) -> bool:
        return not (self.run.labelled or self.run.problem.given)

    def event(self, point: Point, part: Part = None) -> Event:
        problem = super().event(point).problem
        shares = [self.space.ranges[n].share(problem.inputs.parameter(n)) for n in self._reaching]
        setting = _HALF_RANGE * (2 * self.calls.u.new_tensor(shares) - 1)
        negligible = self.negligible.get(part, 0.0)
        return Event(problem, self.calls, setting, negligible, part=part, units=self._units)

    def sample(self) -> Sample:
        calls = self.calls
        return Sample(calls.u, self.event({}).own_margins(calls.u, calls.outputs), calls.logic)

    def sketch(self, point: Point, part: Part = None, *, sharp: bool = False) -> SurrogateSketch:
        return SurrogateSketch(self._loop, self.event(point, part), self.event, sharp)

    def survey(self, points: Sequence[Point], parts: Iterable[Part], size: int) -> None:
        """Rounds of about so many calls over the whole range, until the surrogate foretells one."""
        cases = list(product(points, parts))
        for _ in range(_MOST_SURVEYS if self.sketchable else 0):
            sketches = [self.sketch(*case) for case in cases]
            each = math.ceil(min(size, self.run.remaining / 4) / len(cases))
            errors = self._test([(s, s.survey_points(max(each, 1))) for s in sketches])
            worst = sorted(range(len(cases)), key=lambda i: -errors[i])[:_SURPRISES_KEPT]
            self.surprises = [cases[i][0] for i in worst if errors[i] > 1]
            if not self.surprises:
                self.smooth = True
                self._lessons = 0
                return

    def is_exact(self, point: Point, part: Part) -> bool:
        """Whether the surrogate foretells a few calls at the limit state all but exactly."""
        sketch = self.sketch(point, part) if self.sketchable else None
        if sketch is None or sketch.doubtful or not sketch.telling:
            return False
        return self._test([(sketch, sketch.picks(self.run.affordable(8)))])[0] < _EXACT

    def learn(self, sketches: Iterable[SurrogateSketch]) -> bool:
        """Spend a round where some sketches are in doubt. Returns whether none was."""
        # A surrogate that has seen few calls near a limit state is sure for no reason.
        doubtful = [s for s in sketches if s.doubtful or (s.telling and self._lessons > 0)]
        self._lessons -= bool(doubtful)
        size = self.run.affordable(10 + min(self.calls.rank + len(self._reaching), 20))
        self.calls.solve([(s.event, s.picks(math.ceil(size / len(doubtful)))) for s in doubtful])
        return not doubtful

    def prepare(self, points: Sequence[Point], parts: Iterable[Part]) -> None:
        """Learn first, since a check that finds an untaught surrogate wrong grows wary and long."""
        cases = list(product(points, parts))
        for _ in range(self._lessons if self.sketchable else 0):
            self.learn([self.sketch(*case) for case in cases])

    def _estimates(
        self, cases: Sequence[tuple[Point, Part]], target_cov: float
    ) -> Iterable[list[Estimate]]:
        return self._loop.estimates([self.event(*case) for case in cases], target_cov)

    def _test(self, batches: list[tuple[SurrogateSketch, torch.Tensor]]) -> list[float]:
        """One round of calls, and how much they surprise each sketch."""
        solved = self.calls.solve([(sketch.event, u) for sketch, u in batches])
        return [s.surprise(u, points.g) for (s, u), points in zip(batches, solved, strict=True)]

    def _reaches_solver(self, name: str) -> bool:
        problem = self.run.problem
        taken = self.run.caller.table.names
        if is_threshold(problem, name):
            return False
        if name in problem.inputs.constants:
            return taken is None or name in taken
        own = problem.inputs.coordinates_of([name.rpartition(".")[0]])
        return bool((own.to(self.run.device) & self.run.expensive).any())
