"""The problems that differ only in some parameters, and one surrogate that serves them all."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy import special

from torchrel.errors import InputError
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.loop import Loop
from torchrel.estimators.surrogate.target import Target
from torchrel.numerics import draws
from torchrel.numerics.special import hazard
from torchrel.problem.problem import Problem
from torchrel.problem.systems import Interval
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run

Point = dict[str, float]

# A parameter's range spans this far either way, about as an input's likely values do.
_HALF_RANGE = 2.5
# A surrogate is worth checking once that would take fewer calls than this.
_GOOD_ENOUGH = 40
#: Stands for the index of a problem that never fails.
SAFEST = 12.0


@dataclass(frozen=True)
class Range:
    """A parameter's bounds. It is scaled by its logarithm if it is positive, as sizes are."""

    low: float
    high: float

    def share(self, value: float) -> float:
        if self.low == self.high:
            return 0.5
        if self.low <= 0:
            return (value - self.low) / (self.high - self.low)
        return math.log(max(value, 1e-3 * self.low) / self.low) / math.log(self.high / self.low)

    def value(self, share: float) -> float:
        if share in (0, 1):
            return self.high if share else self.low
        if self.low <= 0:
            return self.low + share * (self.high - self.low)
        return float(self.low * (self.high / self.low) ** share)


def check_parameters(problem: Problem, ranges: Mapping[str, Range]) -> None:
    """Refuse, before any call, a name or a value that the problem cannot take."""
    if not isinstance(problem, Problem):
        hint = " Pass its .problem." if hasattr(problem, "problem") else ""
        raise InputError(f"A question takes a Problem, not a {type(problem).__name__}.{hint}")
    for name, bounds in ranges.items():
        if is_threshold(problem, name) and isinstance(problem.limit_state, Interval):
            raise InputError("between has no threshold to vary. Use a plain limit state.")
        for value in (bounds.low, bounds.high):
            problem.varied({name: value})


def is_threshold(problem: Problem, name: str) -> bool:
    return name == "threshold" and name not in problem.inputs.constants


@dataclass(frozen=True)
class Sketch:
    """What the surrogate alone says of an event, at no cost in calls."""

    point: Point
    target: Target

    @property
    def pf(self) -> float:
        return self.target.plan.above(0.5) if self.target.plan else 0.0

    @property
    def telling(self) -> bool:
        """Whether failure is neither out of sight nor all but certain."""
        return 0 < self.pf < 0.9

    @property
    def beta(self) -> float:
        if self.telling:
            return -float(special.ndtri(self.pf))
        moments = self._by_moments(self.target)
        return min(moments, -1.3) if self.pf else max(moments, SAFEST)

    @property
    def estimate(self) -> Estimate:
        return at(self.point, self.target.estimate)

    def rise(self, other: Target) -> float:
        """How much the index would rise on a small move to another event, by the same samples."""
        own, fit, plan = self.target.fit, other.fit, self.target.plan
        if not (plan and own and fit and self.telling):
            return self._by_moments(other) - self._by_moments(self.target)
        u, weights = plan.pool.u[:4000], plan.pool.weights[:4000]
        margins = own.margin(u)
        # A soft step, narrow beside the depth of the failures.
        width = (-margins[margins <= 0]).median().clamp(min=1e-9) / 4
        before, after = (weights @ (-m / width).sigmoid() for m in (margins, fit.margin(u)))
        return float((before / after).log()) / float(hazard(self.beta))

    @staticmethod
    def _by_moments(target: Target) -> float:
        """Cornell's index, which still has a slope where the probability has none."""
        if target.fit is None:
            return 0.0
        generator = torch.Generator(target.event.run.device).manual_seed(0)
        margins = target.fit.margin(draws.normal(generator, 256, target.event.dim))
        return float((margins.mean() / margins.std()).nan_to_num(0.0).clamp(-1e3, 1e3))


class Family:
    """Its first calls are made at once, over the inputs and the parameters together."""

    def __init__(self, run: Run, ranges: Mapping[str, Range], start: Point) -> None:
        self.run, self._ranges, self._units = run, ranges, list[torch.Tensor]()
        self._reaching = [name for name in ranges if self._reaches_solver(name)]
        self.calls = Calls(run, len(self._reaching))
        # Earlier runs are of the problem as it was given.
        self._loop = Loop(self.event({} if len(run.earlier()[0]) else start))
        if run.labelled and any(is_threshold(run.problem, name) for name in ranges):
            raise InputError("The model gives only labels, so it has no threshold. Return a value.")
        if self._reaching:
            self._scatter()

    @property
    def sketchable(self) -> bool:
        """Whether a surrogate of the values can say anything of these problems."""
        return not (self.run.labelled or self.run.problem.given)

    def event(self, point: Point, part: str | None = None) -> Event:
        problem = self.run.problem.varied(point) if point else self.run.problem
        shares = [self._ranges[n].share(problem.inputs.parameter(n)) for n in self._reaching]
        setting = _HALF_RANGE * (2 * self.calls.u.new_tensor(shares) - 1)
        return Event(self.calls, problem, setting, part, units=self._units)

    def sketch(self, point: Point, part: str | None = None, *, sharp: bool = False) -> Sketch:
        target = self._loop.target(self.event(point, part), 0.05)
        if (plan := target.sketch()) and sharp:
            plan.sharpen((0.015 * plan.pf) ** 2, 30_000)
        return Sketch(point, target)

    def learn(self, sketch: Sketch) -> bool:
        """Spend a round where a sketch is in doubt. Returns whether it was too good to need one."""
        plan = sketch.target.plan
        if plan is None or plan.call_variance < _GOOD_ENOUGH * (0.05 * plan.pf) ** 2:
            return True
        size = self.run.affordable(10 + min(self.calls.rank + len(self._reaching), 20))
        event, u = sketch.target.event, plan.pick(size)
        event.take(u, *self.calls.solve([(event, u)]))
        return False

    def estimates(
        self, point: Point, part: str | None, target_cov: float
    ) -> Generator[Estimate, None, Estimate]:
        """The default method's, with its search and its checks by true calls."""
        for (found,) in self._loop.estimates([self.event(point, part)], target_cov):
            yield (estimate := at(point, found))
        return estimate

    def _reaches_solver(self, name: str) -> bool:
        problem, taken = self.run.problem, self.run.caller.table.names
        if is_threshold(problem, name):
            return False
        if name in problem.inputs.constants:
            return taken is None or name in taken
        own = problem.inputs.coordinates_of([name.rpartition(".")[0]])
        return bool((own.to(self.run.device) & self.run.expensive).any())

    def _scatter(self) -> None:
        """Points spread over the parameters' ranges too."""
        count, run = len(self._reaching), self.run
        size = run.affordable(6 + 6 * count)
        shares = draws.Sobol(run.generator, count).uniform(size).tolist()
        ranges = [(name, self._ranges[name]) for name in self._reaching]
        events = [
            self.event({n: r.value(s) for (n, r), s in zip(ranges, row, strict=True)})
            for row in shares
        ]
        u = 1.5 * draws.normal(run.generator, size, 1, len(self.calls.expensive))
        batches = list(zip(events, u, strict=True))
        for (event, own), response in zip(batches, self.calls.solve(batches), strict=True):
            event.take(own, response)


def at(point: Point, estimate: Estimate) -> Estimate:
    """An estimate that says which of the problems it is of."""
    return replace(estimate, details=estimate.details | {"at": point})


def index_of(estimate: Estimate) -> float:
    return min(max(-float(special.ndtri(estimate.pf)), -SAFEST), SAFEST)


def answering(estimate: Estimate, answer: dict[str, Any], *, done: bool = False) -> Estimate:
    """An estimate that carries the answer so far, since a run may end after any call."""
    converged = done and estimate.converged
    return replace(estimate, converged=converged, details=estimate.details | {"answer": answer})
