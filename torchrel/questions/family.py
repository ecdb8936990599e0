"""The problems that differ only in some parameters, as the questions see them."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from torchrel.errors import InputError
from torchrel.estimators.events import Event, estimates_by
from torchrel.numerics.special import hazard
from torchrel.problem.logic import Logic
from torchrel.questions.beta import index_of
from torchrel.questions.parameters import Point, Space, is_threshold
from torchrel.questions.sketch import SurrogateSketch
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


@dataclass(frozen=True, eq=False)
class Reading:
    """The reliability indices at a point. A sketch's have no ``estimates``, and an infinite CoV.

    Attributes:
        slopes: Those of each index by the point's place, where a descent has taken them.
    """

    point: Point
    betas: dict[Part, float]
    estimates: dict[Part, Estimate] = field(default_factory=dict)
    target_cov: float = math.inf
    slopes: dict[Part, Any] = field(default_factory=dict)

    @staticmethod
    def of(point: Point, estimates: dict[Part, Estimate], target_cov: float) -> "Reading":
        betas = {part: index_of(estimate.pf) for part, estimate in estimates.items()}
        return Reading(point, betas, estimates, target_cov)

    @property
    def whole(self) -> Estimate:
        """The estimate for the whole problem, and not for one component."""
        return self.estimates[None]

    @property
    def beta(self) -> float:
        """The whole problem's index."""
        return self.betas[None]

    def error(self, part: Part) -> float:
        """The standard error of an index."""
        cov = self.estimates[part].cov if self.estimates else None
        return (cov or 0.0) / max(float(hazard(self.betas[part])), 0.1)


class Sample(NamedTuple):
    """Some points about the medians, and the margin of each component there."""

    u: Tensor
    margins: Tensor
    logic: Logic


class Family:
    """Gives ``read`` for the numbers that an answer rests on, and ``sketch`` to find the way.

    A sketch is a quick view of an event, with no search of its own. Each route has a subclass.
    Those with nothing to learn leave the steps for that empty.

    Attributes:
        smooth: Whether sketches are true enough over the whole range to lead.
        negligible: For some parts, a pf under which it need not be known closely.
        surprises: The points at which sketches were most wrong.
        watch: Is told of the latest readings, finished or not, to keep an answer up to date. It
            may return the estimate that goes with that answer.
    """

    def __init__(self, run: Run, space: Space) -> None:
        self.run = run
        self.space = space
        self.smooth = False
        self.surprises: list[Point] = []
        self.negligible: dict[Part, float] = {}
        self.watch: Callable[[list[Reading]], Estimate | None] = lambda readings: None
        self._units: list[Tensor] = []

    @property
    def sketchable(self) -> bool:
        """Whether it has ``sketch``. If it is ``smooth``, it has ``sketched`` in any case."""
        return False

    def event(self, point: Point, part: Part = None) -> Event:
        problem = self.run.problem.varied(point) if point else self.run.problem
        return Event(problem, part=part, units=self._units)

    def sample(self) -> Sample:
        """Its margins are at a threshold of 0, if that is the only parameter."""
        raise NotImplementedError

    def sketch(self, point: Point, part: Part = None, *, sharp: bool = False) -> SurrogateSketch:
        raise NotImplementedError

    def sketched(self, point: Point, parts: Iterable[Part], *, sharp: bool = False) -> Reading:
        return Reading(point, {part: self.sketch(point, part, sharp=sharp).beta for part in parts})

    def survey(self, points: Sequence[Point], parts: Iterable[Part], size: int) -> None:
        """Test sketches over the whole range by about so many calls, to set ``smooth``."""

    def is_exact(self, point: Point, part: Part) -> bool:
        """Whether a sketch's slope here can be trusted."""
        return False

    def learn(self, sketches: Iterable[Any]) -> bool:
        """Spend a round where some of its sketches are in doubt. Returns whether none was."""
        return True

    def prepare(self, points: Sequence[Point], parts: Iterable[Part]) -> None:
        """Learn about some points before they are read."""

    def preview(self, point: Point, part: Part, estimate: Estimate) -> Estimate:
        """Give a sketch's estimate as the answer so far, which is unchecked."""
        estimate = estimate.with_details(at=point)
        return self.watch([Reading.of(point, {part: estimate}, math.inf)]) or estimate

    def read(
        self, points: Sequence[Point], parts: Iterable[Part], target_cov: float
    ) -> Steps[list[Reading]]:
        """Whole estimates, side by side, each with its own search and check."""
        parts = list(parts)
        readings = list[Reading]()
        cases = list(product(points, parts))
        for found in self._estimates(cases, target_cov) if cases else ():
            rest = iter(found)
            readings = [
                Reading.of(
                    point, {part: next(rest).with_details(at=point) for part in parts}, target_cov
                )
                for point in points
            ]
            own = [estimate for reading in readings for estimate in reading.estimates.values()]
            yield self.watch(readings) or next((e for e in own if e.pf), own[0])
        return readings

    def _estimates(
        self, cases: Sequence[tuple[Point, Part]], target_cov: float
    ) -> Iterable[list[Estimate]]:
        """Ever better estimates of all the cases. This makes them one after another."""
        found = [Estimate(0.0)] * len(cases)
        for i, (point, part) in enumerate(cases):
            for estimate in self._estimates_of(point, part, target_cov):
                found[i] = estimate
                yield found
        yield found

    def _estimates_of(self, point: Point, part: Part, target_cov: float) -> Iterator[Estimate]:
        raise NotImplementedError

    def _refuse_labels(self) -> None:
        """Call this after the first round, which shows whether the model gives only labels."""
        thresholds = [name for name in self.space.ranges if is_threshold(self.run.problem, name)]
        if self.run.labelled and thresholds:
            raise InputError("The model gives only labels, so it has no threshold. Return a value.")


class MethodFamily(Family):
    """The user's method makes each estimate on its own, to its own ``target_cov``."""

    def __init__(self, run: Run, space: Space, method: Estimator) -> None:
        super().__init__(run, space)
        self._method = method

    def _estimates_of(self, point: Point, part: Part, target_cov: float) -> Iterator[Estimate]:
        return estimates_by(self._method, self.run, self.event(point, part))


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
