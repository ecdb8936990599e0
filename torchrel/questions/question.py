"""What the questions have in common: each runs as a method does."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torchrel import options
from torchrel.driver import Result, estimate
from torchrel.errors import InputError
from torchrel.estimators.events import serving
from torchrel.methods.auto import Auto
from torchrel.problem.problem import Problem
from torchrel.questions.aim import check_parts
from torchrel.questions.answers import VERSION
from torchrel.questions.family import Family, MethodFamily, Part, Steps
from torchrel.questions.parameters import FEW, Space
from torchrel.questions.sampled import NEEDS_GRADIENT, SampledFamily
from torchrel.questions.surrogate import SurrogateFamily
from torchrel.registry import as_estimator
from torchrel.runtime.estimate import Estimate, problem_of
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.execution import RUN_ARGUMENTS
from torchrel.runtime.results.documents import Json
from torchrel.runtime.run import Run


class Question(Estimator):
    """Each of its estimates carries the answer so far, since a run may end after any call.

    Attributes:
        method: What makes each estimate, or None for the default method.
        blank: The answer before anything is known.
        targets: Each component's pf, or the whole's under None.
    """

    serves_evidence = True
    blank: Json

    def __init__(self, space: Space, target_cov: float, method: str | Estimator = "auto") -> None:
        super().__init__()
        self.space = space
        self.targets: dict[Part, float] = {}
        self.target_cov = options.positive("target_cov", target_cov)
        own = as_estimator(method, {})
        if isinstance(method, str) and hasattr(own, "target_cov"):
            own = as_estimator(method, {"target_cov": target_cov})
        if isinstance(own, Auto):
            self.target_cov = own.target_cov
        self.method = None if isinstance(own, Auto) and not own.has_own_parts else own

    def posed(self, problem: Problem) -> Problem:
        """The problem that it runs on."""
        return problem

    def check(self, problem: Problem) -> None:
        """Refuse what cannot be asked of a problem, before any call."""
        self.space.check(problem)
        check_parts(problem, self.targets)
        serving(problem, self._underlying())

    def space_of(self, problem: Problem) -> Space:
        """The parameters that it varies."""
        return self.space

    def solve(self, family: Family, answer: Json) -> Steps[Estimate]:
        """Estimates on the way, with ``answer`` kept up to date, and in the end the final one."""
        raise NotImplementedError

    def forward(self, run: Run) -> Iterator[Estimate]:
        # The problem's own values may be placeholders, outside the ranges.
        run.timed_problem = run.problem.varied(self.space.centre)
        answer = {"kind": self.name, "version": VERSION, **self.blank}
        latest = Estimate(0.0)
        steps = None
        try:
            while True:
                details = latest.details | {"answer": answer | {"finished": False}}
                yield replace(latest, converged=False, details=details)
                # A family makes calls at once, so the blank answer goes before it.
                steps = steps or self.solve(self._family(run), answer)
                latest = next(steps)
        except StopIteration as end:
            answer["doubts"] = [*end.value.warnings]
            final = end.value.with_details(answer=answer)
        run.try_medians(problem_of(final, run.problem))
        yield final

    def ask(self, function: Any, problem: Problem, run_arguments: dict[str, Any]) -> Result:
        """``function`` is the one that the user called. An unknown keyword's error names it."""
        own = [*inspect.signature(function).parameters][1:-1]
        for key in run_arguments:
            options.one_of(f"argument of {function.__name__}:", key, [*own, *RUN_ARGUMENTS])
        problem = self.posed(problem)
        self.check(problem)
        return estimate(problem, self, **run_arguments)

    def _family(self, run: Run) -> Family:
        """Its problems, by the route that the run takes."""
        space = self.space_of(run.problem)
        if len(space.ranges) > FEW and not (run.problem.call == "torch" and run.cheap):
            raise InputError(f'{NEEDS_GRADIENT} Use call="torch" and expensive=False.')
        if self.method is not None:
            return MethodFamily(run, space, self.method)
        return SampledFamily(run, space) if run.cheap else SurrogateFamily(run, space)

    def _underlying(self) -> Estimator:
        return self.method or self
