"""A study: one problem, one method, and how to run it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchrel.driver import estimate
from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.registry import as_estimator
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.result import Result
from torchrel.study.config import SWITCHES, Schema, checked, number, path_in
from torchrel.study.executor import check_executor, open_executor
from torchrel.study.problems import build_problem
from torchrel.study.text import readings


class _Settings(Schema):
    problem: Any
    method: str | dict[str, Any] = "auto"
    seed: int | None = None
    max_calls: int | None = None
    device: str | None = None
    journal: str | None = None
    workers: int | None = None
    scheduler: str | None = None
    name: Any = None
    description: Any = None


@dataclass(frozen=True)
class Study:
    """A checked study. ``reference`` is the true probability, if the problem is a benchmark."""

    problem: Problem
    reference: float | None
    estimator: Estimator
    settings: _Settings
    folder: Path

    @staticmethod
    def from_config(config: dict[str, Any], folder: Path) -> "Study":
        """Check and build everything, with no model call. Paths start from ``folder``."""
        if of_a_sweep := sorted({"problems", "studies", "methods", "grid"} & config.keys()):
            raise InputError(
                f"{of_a_sweep[0]} is a key of a sweep, not of a study. Use `torchrel sweep`."
            )
        settings = checked(_Settings, config, "the study")
        check_executor(settings.workers, settings.scheduler)
        method = (
            _options(settings.method)
            if isinstance(settings.method, dict)
            else {"name": settings.method}
        )
        estimator = as_estimator(str(method.pop("name", "auto")).strip().lower(), method)
        return Study(
            *build_problem(settings.problem, folder), estimator, settings, folder.resolve()
        )

    def run(self, **arguments: Any) -> Result:
        """Run it. ``arguments`` go to ``estimate``, in place of the study's own."""
        settings = self.settings
        own = settings.model_dump(include={"seed", "max_calls", "device"})
        own["journal"] = path_in(self.folder, settings.journal) if settings.journal else None
        where = () if "executor" in arguments else (settings.workers, settings.scheduler)
        with open_executor(*where) as executor:
            own["executor"] = executor
            return estimate(self.problem, self.estimator, **own | arguments)


def _options(method: dict[str, Any]) -> dict[str, Any]:
    """The options as a constructor takes them: ``Target CoV: 5%`` is ``target_cov=0.05``."""
    options: dict[str, Any] = {}
    for key, value in method.items():
        name = re.sub(r"[- ]", "_", key.lower())
        if name in options:
            raise InputError(f"In method, {name} is given twice. Keep one.")
        if isinstance(value, str) and readings(value):
            value = number(value, f"In method, {name}")
        elif isinstance(value, str):
            value = SWITCHES.get(value.lower(), value.lower())
        options[name] = _options(value) if isinstance(value, dict) else value
    return options
