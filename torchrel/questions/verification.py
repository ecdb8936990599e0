"""Whether each component meets a target of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchrel.problem.problem import Problem
from torchrel.questions.aim import Labels, Targets, read_targets
from torchrel.questions.answers import Verification
from torchrel.questions.family import Family, Part, Reading, Steps
from torchrel.questions.parameters import Space
from torchrel.questions.question import Question
from torchrel.runtime.estimate import Estimate, samples_of
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.documents import Json
from torchrel.runtime.results.likeliest import design_point
from torchrel.runtime.results.target import label_of
from torchrel.runtime.run import Run


def verify(
    problem: Problem,
    *,
    pf: Targets = None,
    beta: Targets = None,
    label: Labels = "",
    method: str | Estimator = "auto",
    target_cov: float = 0.05,
    **run: Any,
) -> Verification:
    """A verdict for each component, from an estimate of its own.

    Example::

        tr.verify(problem, beta=2.5).met

    Args:
        beta: The targets, such as ``{"collapse": 3.8, "drift": 1.5}``. Or else ``pf``, likewise.
        label: Text to show beside the targets, such as ``"50 years"``, or a dict by component.
        method: A name or an estimator, which then makes each estimate on its own.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    question = VerifyQuestion(read_targets(pf, beta, label), target_cov, method)
    return Verification(question.ask(verify, problem, run))


class VerifyQuestion(Question):
    name = "verification"

    def __init__(
        self, targets: dict[Part, float], target_cov: float, method: str | Estimator = "auto"
    ) -> None:
        super().__init__(Space({}), target_cov, method)
        self.targets = targets
        self.blank = {"checks": checks_of(targets, {})}

    def solve(self, family: Family, answer: Json) -> Steps[Estimate]:
        family.watch = lambda found: answer.update(
            checks=checks_of(self.targets, found[0].estimates)
        )
        parts = dict.fromkeys([*sorted(self.targets, key=self.targets.__getitem__), None])
        family.prepare([{}], self.targets)
        (reading,) = yield from family.read([{}], parts, self.target_cov)
        return whole_of(reading, family.run)


def checks_of(targets: Mapping[Part, float | None], found: Mapping[Part, Estimate]) -> list[Json]:
    """Each target beside its estimate, as an answer keeps them."""
    checks = []
    for part, pf in targets.items():
        check: Json = {"part": part, "target": pf, "label": label_of(pf)}
        if part in found:
            estimate = found[part]
            interval = estimate.interval()
            check["pf"] = estimate.pf
            check["interval"] = None if interval == (0, 1) else interval
            check["clean"] = estimate.converged and not estimate.warnings
        checks.append(check)
    return checks


def whole_of(reading: Reading, run: Run) -> Estimate:
    """The system's estimate, with the doubts and the design points of its components' own."""
    found = reading.estimates
    whole = found[None]
    doubts = [f"{part}: {doubt}" for part in found if part for doubt in found[part].warnings]
    converged = all(estimate.converged or not estimate.pf for estimate in found.values())
    sampled = [part for part, own in found.items() if part and own.failures and len(own.failures.u)]
    points = {part: _design_point(reading, part, run) for part in sampled}
    # FORM and SORM have solved for each component's point already.
    points |= whole.details.get("components", {})
    details = whole.details | {"components": points} if points else whole.details
    return replace(whole, converged=converged, warnings=(*whole.warnings, *doubts), details=details)


def _design_point(reading: Reading, part: Part, run: Run) -> Json:
    """The point of a component's largest mode, which the system's samples may hardly reach."""
    estimate = reading.estimates[part]
    beta = reading.betas[part]
    samples = samples_of(estimate, run.problem.varied(reading.point), run.device)
    own = replace(run.result(), samples=samples, cov=estimate.cov, details=estimate.details)
    point = design_point(own, samples.mode == 0, beta, given=bool(run.problem.given))
    return {"beta": beta, **point._asdict()}
