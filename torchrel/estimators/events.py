"""Lets any method estimate one event of a run: at other parameters, or given some evidence."""

import copy
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.estimators import evidence
from torchrel.numerics import draws
from torchrel.numerics.regression import typical_size
from torchrel.numerics.special import log_ndtr
from torchrel.problem.evidence import Measured
from torchrel.problem.logic import SINGLE, Logic
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.archive import Archive
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.result import Result
from torchrel.runtime.run import Run

# So many draws show the usual size of each margin, which lets unlike ones be combined.
_SIZING_POINTS = 16
# Planes at a design point cannot follow the thin band that agrees with a measurement.
_WITHOUT_SAMPLES = ("form", "sorm")


@dataclass(frozen=True, eq=False)
class Event:
    """That a problem, or one ``part`` of its system, fails and that its evidence is seen.

    Its points have the problem's coordinates, and then one for the error of each measurement.

    Attributes:
        evidence_alone: Whether failure is left out.
        units: Holds the usual size of each column, once it is known. Events may share it.
    """

    problem: Problem
    _: KW_ONLY
    part: str | None = None
    evidence_alone: bool = False
    units: list[Tensor] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return self.problem.dim + sum(isinstance(seen, Measured) for seen in self.problem.given)

    @property
    def whole(self) -> bool:
        """Whether the event is just the failure of its problem."""
        return self.part is None and not self.problem.given

    def columns(self, u: Tensor, response: Response) -> Tensor:
        """A margin for each component and then for each piece of evidence, in their own units."""
        errors = iter(u[:, self.problem.dim :].T)
        columns = [response.margins]
        for given, seen in zip(self.problem.given, response.observed.T, strict=True):
            if isinstance(given, Measured):
                # It is seen with a chance in proportion to its likelihood (Straub 2011).
                allowed = (-2 * log_ndtr(next(errors))).sqrt()
                columns.append((seen - given.value).abs() / given.std - allowed)
            else:
                columns.append(-seen.where(seen != 0, -1e-300))
        no_result = math.inf if self.problem.on_error == "safe" else -math.inf
        stacked = torch.column_stack(columns)
        # What could not be seen at a point with no result is on the side that the run has put it.
        stacked = stacked.where(~stacked.isnan(), response.margins[:, :1])
        return stacked.nan_to_num(no_result, math.inf, -math.inf)

    def learn_units(self, u: Tensor, columns: Tensor) -> None:
        """Take each column's usual size from some points."""
        central = columns[u.norm(dim=1).argmin()].abs().nan_to_num(posinf=0.0)
        self.units.append(torch.stack([typical_size(g) for g in columns.T]).maximum(central))

    def join(self, columns: Tensor, logic: Logic) -> Tensor:
        """The event's one margin, from columns that have been divided by their units."""
        components, seen = columns.tensor_split([logic.width], 1)
        if self.evidence_alone:
            return seen.amax(1)
        failure = (logic if self.part is None else logic.part(self.part)).combine(components)
        return seen.amax(1).maximum(failure) if self.problem.given else failure

    def margin_of(self, u: Tensor, response: Response) -> Tensor:
        """The event's one margin, from its problem's response."""
        if self.whole or not len(u):
            return response.g
        return self.join(self.columns(u, response) / self.units[0], response.logic)


class EventRun:
    """A run as a method sees it, when its failure is an event's. Calls go through the true run."""

    def __init__(self, run: Run, event: Event) -> None:
        self._run = run
        self._event = event
        dim = event.dim
        self._archive = Archive(dim, run.device)
        self.dim = dim
        self.problem = event.problem if dim == run.dim else Problem(abs, dim)
        if event.whole:
            return
        self.expensive = run.expensive.new_ones(dim)
        if not event.units:
            u = draws.normal(run.generator, run.affordable(_SIZING_POINTS), dim)
            event.learn_units(u, event.columns(u, self._solve(u)))

    origin = Run.origin
    evaluate: Any = Run.evaluate

    def __getattr__(self, name: str) -> Any:
        return getattr(self._run, name)

    def respond(self, u: Tensor) -> Response:
        return self._seen(u, self._solve(u))

    def linearise(self, u: Tensor) -> tuple[Response, Tensor] | None:
        found = self._run.linearise(u, self._event.problem, self._event.margin_of)
        return None if found is None else (self._seen(u, found[0]), found[1])

    def judge(self, u: Tensor, outputs: Tensor) -> Response:
        if self._event.whole:
            return self._run.judge(u, outputs, self.problem)
        return _single(outputs[:, 0])

    def gradient(self, u: Tensor, column: int | None = None) -> Tensor | None:
        found = self.linearise(u) if column is None else None
        return None if found is None else found[1]

    def earlier(self) -> tuple[Tensor, Tensor]:
        none = self.origin[:0]
        return none, none[:, :0]

    def result(self) -> Result:
        return replace(self._run.result(), evaluations=self._archive.evaluations())

    def _seen(self, u: Tensor, response: Response) -> Response:
        single = _single(self._event.margin_of(u, response))
        self._archive.add(self.problem, u, single)
        return response if self._event.whole else single

    def _solve(self, u: Tensor) -> Response:
        return self._run._round([(self._event.problem, u[:, : self._run.dim])], stand_ins=True)[0]


def _single(g: Tensor) -> Response:
    column = g[:, None]
    return Response(column, SINGLE, column[:, :0], column, {})


def view(run: Run, event: Event) -> Run:
    """The run whose failure is the event, to give to a method."""
    return cast(Run, EventRun(run, event))


#: Gives ever better estimates of an event, to a share of the CoV that is wanted in the end.
Estimates = Callable[[Event, float], Iterator[Estimate]]


def given_evidence(estimates: Estimates, event: Event) -> Generator[Estimate, None, Estimate]:
    """The estimates of an event, conditional on its problem's evidence. It returns the last."""
    estimate = seen = Estimate(0.0)
    if not event.problem.given:
        for estimate in _shown(event, estimates(event, 1.0)):
            yield estimate
        return estimate
    alone = replace(event, part=None, evidence_alone=True)
    for seen in _shown(alone, estimates(alone, evidence.OF_EVIDENCE)):  # noqa: B007
        yield Estimate(0.0)
    if seen.pf == 0:
        raise InputError(evidence.RULED_OUT)
    for both in _shown(event, estimates(event, evidence.OF_BOTH)):
        estimate = evidence.ratio(both, seen)
        yield estimate
    return estimate


def _shown(event: Event, estimates: Iterator[Estimate]) -> Iterator[Estimate]:
    """Leaves out what is in terms of a margin that the user never wrote."""
    for estimate in estimates:
        if not event.whole:
            failures = estimate.failures
            failures = failures and failures._replace(u=failures.u[:, : event.problem.dim])
            estimate = replace(estimate, failures=failures, model=None, details={})
        yield estimate


def estimates_by(method: Estimator, run: Run, event: Event) -> Generator[Estimate, None, Estimate]:
    """A method's estimates of an event, given its evidence. It returns the last."""

    def estimates(own: Event, share: float) -> Iterator[Estimate]:
        aimed = method
        target_cov = getattr(method, "target_cov", None)
        if share != 1 and isinstance(target_cov, float):
            aimed = copy.copy(method)
            aimed.target_cov = share * target_cov  # type: ignore[assignment]
        yield from aimed(view(run, own))

    return (yield from given_evidence(estimates, event))


class Conditional(Estimator):
    """A sampling method, run once for the evidence and once for failure together with it."""

    serves_evidence = True

    def __init__(self, method: Estimator) -> None:
        super().__init__()
        self.method = method
        self.name = method.name or type(method).__name__  # type: ignore[misc]

    def _underlying(self) -> Estimator:
        return self.method

    def forward(self, run: Run) -> Iterator[Estimate]:
        yield from estimates_by(self.method, run, Event(run.problem))


def serving(problem: Problem, method: Estimator) -> Estimator:
    """The method, made to take a problem's evidence if it does not by itself."""
    if not getattr(problem, "given", ()) or method.serves_evidence:
        return method
    if method.name in _WITHOUT_SAMPLES:
        raise InputError(
            f"{method.name} cannot make pf conditional on evidence (given). Use a sampling method, "
            "such as auto or subset."
        )
    return Conditional(method)
