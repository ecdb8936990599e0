"""A study: one problem, one method, and how to run it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchrel.driver import estimate
from torchrel.errors import InputError
from torchrel.options import count, positive
from torchrel.problem.problem import Problem
from torchrel.questions.question import Question
from torchrel.runtime.callbacks import Callback
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.result import Result
from torchrel.study.config import Config, Schema, checked, path_in
from torchrel.study.executor import check_executor, open_executor
from torchrel.study.method import build_method
from torchrel.study.problems import build_problem
from torchrel.study.questions import QUESTIONS, build_question, build_targets

#: The arguments of ``estimate`` that a sweep gives each of its cases.
SHARED_KEYS = {"max_calls", "max_seconds", "batch", "device"}


class RunSettings(Schema):
    """The keys that a study and a sweep have in common."""

    max_calls: int | None = None
    max_seconds: float | None = None
    batch: int | None = None
    device: str | None = None
    workers: int | None = None
    scheduler: str | None = None
    description: Any = None
    target: Any = None


class _Settings(RunSettings):
    problem: Any
    method: str | Config = "auto"
    seed: int | None = None
    journal: str | None = None
    name: Any = None
    data: str | None = None
    quantile: Any = None
    curve: Any = None
    design: Any = None
    bounds: Any = None
    slope: Any = None


@dataclass(frozen=True)
class Study:
    """A checked study. ``reference`` is the true probability, if that is known."""

    problem: Problem
    reference: float | None
    estimator: Estimator
    settings: _Settings
    folder: Path
    target: float | None = None
    question: Question | None = None

    @staticmethod
    def from_config(config: Config, folder: Path) -> "Study":
        """Check and build everything, with no model call. Paths start from ``folder``."""
        if of_a_sweep := sorted({"problems", "studies", "methods", "grid"} & config.keys()):
            raise InputError(
                f"{of_a_sweep[0]} is a key of a sweep, not of a study. Use `torchrel sweep`."
            )
        settings = checked(_Settings, config, "the study")
        check_executor(settings.workers, settings.scheduler)
        if settings.batch is not None:
            count("batch", settings.batch)
        if settings.max_seconds is not None:
            positive("max_seconds", settings.max_seconds)
        estimator = build_method(settings.method, folder)
        problem, reference = build_problem(settings.problem, folder)
        targets = build_targets(settings.target)
        asked = settings.model_dump(include={*QUESTIONS}, exclude_none=True)
        if question := build_question(asked, targets, estimator, problem.inputs.constants):
            question.check(problem := question.posed(problem))
        return Study(
            problem,
            None if asked else reference,
            estimator,
            settings,
            folder.resolve(),
            targets.get(None),
            question,
        )

    def run(self, **arguments: Any) -> Result:
        """Run it. ``arguments`` go to ``estimate``, in place of the study's own."""
        settings = self.settings
        own: Config = settings.model_dump(include={"seed", *SHARED_KEYS})
        for key, file in (("journal", settings.journal), ("data", settings.data)):
            own[key] = path_in(self.folder, file) if file else None
        where = () if "executor" in arguments else (settings.workers, settings.scheduler)
        with open_executor(*where) as executor:
            own["executor"] = executor
            return estimate(self.problem, self.question or self.estimator, **own | arguments)

    def by_hand(self) -> Result:
        """Run it on its journal alone. It raises ``Unanswered`` at the first round not in there."""
        return self.run(
            journal=self.needed_journal(),
            executor=None,
            max_seconds=None,
            progress=False,
            callbacks=[_ByHand()],
        )

    def needed_journal(self) -> Path:
        if not self.settings.journal:
            raise InputError(
                "Calls that are made by hand are kept in a journal. Add journal: run.db."
            )
        return path_in(self.folder, self.settings.journal)


class _ByHand(Callback):
    def on_start(self, run: Any) -> None:
        run.caller.by_hand = True
