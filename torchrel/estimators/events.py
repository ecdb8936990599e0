"""Lets any method estimate one event of a run: at other parameters, or given some evidence."""

import copy
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.estimators.surrogate import evidence
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.numerics import draws
from torchrel.problem.logic import SINGLE
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.record import Evaluations
from torchrel.runtime.results.result import Result
from torchrel.runtime.run import Run

# So many draws show the usual size of each margin, which lets unlike ones be combined.
_SIZING_POINTS = 16
# Planes at a design point cannot follow the thin band that agrees with a measurement.
_WITHOUT_SAMPLES = ("form", "sorm")
_NUMBERS_KEPT = 3_000_000


class Conditional(Estimator):
    """A sampling method, run once for the evidence and once for failure together with it."""

    serves_evidence = True

    def __init__(self, method: Estimator) -> None:
        super().__init__()
        self.method, self.name = method, method.name or type(method).__name__  # type: ignore[misc]

    def _underlying(self) -> Estimator:
        return self.method

    def forward(self, run: Run) -> Iterator[Estimate]:
        calls = Calls(run)
        yield from estimates_by(self.method, Event(calls, run.problem, calls.u.new_empty(0)))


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


def estimates_by(method: Estimator, event: Event) -> Generator[Estimate, None, Estimate]:
    """A method's estimates of an event, given its evidence. It returns the last."""
    estimate = seen = Estimate(0.0)
    if not event.problem.given:
        for estimate in _alone(method, event):
            yield estimate
        return estimate
    for seen in _alone(_aiming(method, evidence.OF_EVIDENCE), replace(event, evidence_alone=True)):  # noqa: B007
        yield Estimate(0.0)
    if seen.pf == 0:
        raise InputError(f"{evidence.RULED_OUT} If it is only rare, use auto.")
    for both in _alone(_aiming(method, evidence.OF_BOTH), event):
        yield (estimate := evidence.ratio(both, seen))
    return estimate


def _aiming(method: Estimator, share: float) -> Estimator:
    if isinstance(target_cov := getattr(method, "target_cov", None), float):
        method = copy.copy(method)
        method.target_cov = share * target_cov  # type: ignore[assignment]
    return method


def _alone(method: Estimator, event: Event) -> Iterator[Estimate]:
    view = _EventRun(event)
    for estimate in method(cast(Run, view)):
        if not view.whole:  # the rest is in terms of a margin that the user never wrote
            failures = estimate.failures
            failures = failures and failures._replace(u=failures.u[:, : event.run.dim])
            estimate = replace(estimate, failures=failures, model=None, details={})
        yield estimate


class _EventRun:
    """A run as a method sees it, when its failure is an event's. Calls go through the true run.

    Attributes:
        whole: Whether the event is just the failure of its problem.
    """

    def __init__(self, event: Event) -> None:
        self._event, self._run, self.dim = event, event.run, event.dim
        self.whole, self.problem = event.part is None and not event.problem.given, event.problem
        self._seen = list[tuple[Tensor, Tensor]]()
        if not self.whole:
            self.expensive = torch.ones_like(event.calls.expensive)
            self.problem = self.problem if self.dim == event.run.dim else Problem(abs, self.dim)
        if not (self.whole or len(event.calls)):
            u = draws.normal(self.generator, self.affordable(_SIZING_POINTS), self.dim)
            event.take(u, event.calls.solve([(event, u)])[0])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._run, name)

    def evaluate(self, u: Tensor) -> Tensor:
        return self.respond(u).g

    def respond(self, u: Tensor) -> Response:
        event, run = self._event, self._run
        (response,) = run._round([(event.problem, u[:, : run.dim])], stand_ins=True)
        response = response if self.whole else _single(event.margin_of(u, response))
        if sum(seen.numel() for seen, _ in self._seen[-1000:]) > _NUMBERS_KEPT:
            del self._seen[: len(self._seen) // 2]
        self._seen.append((u, response.g))
        return response

    def judge(self, u: Tensor, outputs: Tensor) -> Response:
        return self._run.judge(u, outputs, self.problem) if self.whole else _single(outputs[:, 0])

    def gradient(self, u: Tensor, column: int | None = None) -> None:
        """Autograd would trace the run's own problem."""

    def earlier(self) -> tuple[Tensor, Tensor]:
        return self._event.calls.u[:0], self._event.calls.outputs[:0]

    def result(self) -> Result:
        evaluations = Evaluations(*map(torch.cat, zip(*self._seen, strict=True)))
        return replace(self._run.result(), evaluations=evaluations)


def _single(g: Tensor) -> Response:
    return Response(g[:, None], SINGLE, g[:, None][:, :0], g[:, None], {})
