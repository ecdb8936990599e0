"""Whether each component meets a target of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchrel.problem.problem import Problem
from torchrel.questions.aim import Targets, check_parts, read_targets
from torchrel.questions.answers import Verification
from torchrel.questions.family import Family, Part, Reading, Steps, interval_of
from torchrel.questions.parameters import Space
from torchrel.questions.question import Question
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run


def verify(
    problem: Problem,
    *,
    pf: Targets = None,
    beta: Targets = None,
    method: str | Estimator = "auto",
    target_cov: float = 0.05,
    **run: Any,
) -> Verification:
    """A verdict for each component, from an estimate of its own.

    Args:
        beta: The targets, such as ``{"collapse": 3.8, "drift": 1.5}``. Or else ``pf``, likewise.
        method: A name or an estimator, which then makes each estimate on its own.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    question = VerifyQuestion(read_targets(pf, beta), target_cov, method)
    return Verification(question.ask(problem, run))


class VerifyQuestion(Question):
    name = "verification"
    asked_by = "verify"

    def __init__(
        self, targets: dict[Part, float], target_cov: float, method: str | Estimator = "auto"
    ) -> None:
        super().__init__(Space({}), target_cov, method)
        self.targets = targets

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_parts(problem, self.targets)

    def blank(self) -> dict[str, Any]:
        return {"checks": checks_of(self.targets, {})}

    def solve(self, run: Run, answer: dict[str, Any]) -> Steps[Estimate]:
        family = Family(run, self.space, self.method)
        family.watch = lambda found: answer.update(
            checks=checks_of(self.targets, found[0].estimates)
        )
        parts = dict.fromkeys([*sorted(self.targets, key=self.targets.__getitem__), None])
        family.prepare([{}], self.targets)
        (reading,) = yield from family.read([{}], parts, self.target_cov)
        return whole_of(reading)


def checks_of(
    targets: Mapping[Part, float], found: Mapping[Part, Estimate]
) -> list[dict[str, Any]]:
    """Each target beside its estimate, as an answer keeps them."""
    checks: list[dict[str, Any]] = [{"part": part, "target": pf} for part, pf in targets.items()]
    for check in checks:
        if (estimate := found.get(check["part"])) is not None:
            interval, clean = interval_of(estimate), estimate.converged and not estimate.warnings
            check.update(
                pf=estimate.pf, interval=None if interval == (0, 1) else interval, clean=clean
            )
    return checks


def whole_of(reading: Reading) -> Estimate:
    """The whole's estimate, with its components' doubts."""
    whole, found = reading.estimates[None], reading.estimates
    doubts = [f"{part}: {doubt}" for part in found if part for doubt in found[part].warnings]
    converged = all(estimate.converged or not estimate.pf for estimate in found.values())
    return replace(whole, converged=converged, warnings=(*whole.warnings, *doubts))
