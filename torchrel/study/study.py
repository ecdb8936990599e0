"""A study: one problem, one method, and how to run it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchrel.estimators.base import Estimator
from torchrel.estimators.driver import estimate
from torchrel.estimators.registry import as_estimator
from torchrel.problem.problem import Problem
from torchrel.runtime.result import Result
from torchrel.study.config import Schema, checked
from torchrel.study.problems import build_problem


class _Settings(Schema):
    problem: Any
    method: str | dict[str, Any] = "auto"
    seed: int | None = None
    max_calls: int | None = None
    device: str | None = None


@dataclass(frozen=True)
class Study:
    """A checked study. ``reference`` is the true probability, if the problem is a benchmark."""

    problem: Problem
    reference: float | None
    estimator: Estimator
    settings: _Settings

    @staticmethod
    def from_config(config: dict[str, Any], folder: Path) -> "Study":
        """Check and build everything, with no model call. Paths start from ``folder``."""
        settings = checked(_Settings, config, "the study")
        method = {"name": settings.method} if isinstance(settings.method, str) else settings.method
        method_options = {key: value for key, value in method.items() if key != "name"}
        estimator = as_estimator(method.get("name", "auto"), method_options)
        return Study(*build_problem(settings.problem, folder), estimator, settings)

    def run(self, **arguments: Any) -> Result:
        """Run it. ``arguments`` go to ``estimate``."""
        own = self.settings.model_dump(include={"seed", "max_calls", "device"})
        return estimate(self.problem, self.estimator, **own | arguments)
