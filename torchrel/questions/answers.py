"""What the questions give back. Each answer is a view of a result, and is stored as that result."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from scipy import special

from torchrel import options
from torchrel.driver import Result
from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.questions.family import answering
from torchrel.runtime.estimate import Estimate, problem_of
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.execution import RUN_ARGUMENTS, Execution
from torchrel.runtime.results.record import Status
from torchrel.runtime.results.summary import as_html, as_text, run_rows
from torchrel.runtime.results.target import in_words
from torchrel.runtime.run import Run

T = TypeVar("T")
_UNKNOWN = "not yet estimated"


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """``result`` is the last estimate that was made, and counts the whole question's calls."""

    result: Result
    _kind: ClassVar[str]

    @property
    def n_calls(self) -> int:
        return self.result.n_calls

    @property
    def n_rounds(self) -> int:
        return self.result.n_rounds

    @property
    def status(self) -> Status:
        return self.result.status

    @property
    def warnings(self) -> list[str]:
        return self.result.warnings

    def save(self, directory: str | PathLike[str]) -> None:
        self.result.save(directory)

    @classmethod
    def load(cls, directory: str | PathLike[str]) -> Self:
        if type(answer := answer_in(Result.load(directory))) is not cls:
            raise InputError(f"{directory} holds no {cls._kind}. Open it with Result.load.")
        return answer

    @property
    def _found(self) -> dict[str, Any]:
        return dict(self.result.details["answer"])

    def rows(self) -> list[tuple[str, str]]:
        """The answer itself, as labels and texts."""
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self.rows() + run_rows(self.result))

    def _repr_html_(self) -> str:
        return as_html(self.result, self.rows() + run_rows(self.result))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({': '.join(self.rows()[0])}, status='{self.status}')"


class Quantile(Answer):
    """The threshold at which a problem has a given pf."""

    _kind = "quantile"

    @property
    def value(self) -> float:
        return _number(self._found["value"])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for ``value``. It is unbounded where nothing can be said."""
        found, bounds = self._found, self.result.interval(level)
        if found.get("bracket"):
            return found["bracket"][0], found["bracket"][1]
        if not found.get("slope") or bounds[0] == 0:
            return -math.inf, math.inf
        shifts = (special.ndtri(bounds) - special.ndtri(self.result.pf)) / found["slope"]
        return self.value + float(shifts.min()), self.value + float(shifts.max())

    def rows(self) -> list[tuple[str, str]]:
        low, high = self.interval()
        return [
            ("threshold", f"{_shown(self.value)}  for {in_words(self._found['target'])}"),
            ("95% interval", f"{low:.6g} to {high:.6g}" if math.isfinite(low) else "none"),
        ]


class Fragility(NamedTuple):
    """``pf = Phi(log(value / median) / dispersion)``. A falling curve's dispersion is negative."""

    median: float
    dispersion: float


class Curve(Answer):
    """pf against a parameter. The band from ``low`` to ``high`` holds all of it with 95%."""

    _kind = "curve"

    @property
    def parameter(self) -> str:
        return str(self._found["parameter"])

    @property
    def values(self) -> list[float]:
        return self._column("values")

    @property
    def pf(self) -> list[float]:
        return self._column("pf")

    @property
    def low(self) -> list[float]:
        return self._column("low")

    @property
    def high(self) -> list[float]:
        return self._column("high")

    def fragility(self) -> Fragility:
        """The lognormal curve that fits best, by least squares on the reliability index."""
        values, pf = np.array(self.values), np.array(self.pf)
        usable = (pf > 0) & (pf < 0.99)
        if values.min() <= 0 or len(np.unique(values[usable])) < 2:
            raise InputError(
                "A fragility curve needs positive values, and two with a pf between 0 and 0.99."
            )
        scores = special.ndtri(pf[usable])
        # Near 1 a small error in pf is a large one in the index.
        weights = np.minimum(np.exp(-(scores**2) / 2) / pf[usable], 2)
        slope, intercept = np.polyfit(np.log(values[usable]), scores, 1, w=weights)
        return Fragility(math.exp(-intercept / slope), float(1 / slope))

    def _column(self, name: str) -> list[float]:
        return [_number(value) for value in self._found[name]]

    def rows(self) -> list[tuple[str, str]]:
        points = zip(self.values, self.pf, self.low, self.high, strict=True)
        rows = [("curve", f"pf against {self.parameter}, with a 95% band")]
        rows += [
            (
                f"{value:.6g}",
                _UNKNOWN
                if math.isnan(pf)
                else f"{pf:.3e}  ({low:.3e} to {high:.3e})  beta {-special.ndtri(pf):.3f}",
            )
            for value, pf, low, high in points
        ]
        if self._found.get("fragility"):
            with suppress(InputError):  # too few points so far
                rows.append(
                    ("fragility", "median {:.5g}, dispersion {:.4g}".format(*self.fragility()))
                )
        return rows


class Design(Answer):
    """The parameters that meet some targets. ``result`` is the whole problem's at that design."""

    _kind = "design"

    @property
    def values(self) -> dict[str, float]:
        return {name: _number(value) for name, value in self._found["values"].items()}

    @property
    def cost(self) -> float | None:
        return self._found.get("cost")

    def rows(self) -> list[tuple[str, str]]:
        rows = [
            (
                "design",
                ", ".join(f"{name} = {_shown(value)}" for name, value in self.values.items()),
            )
        ]
        rows += [] if self.cost is None else [("cost", f"{self.cost:.6g}")]
        for check in self._found["checks"]:
            reached = _UNKNOWN if check.get("pf") is None else in_words(check["pf"])
            if check.get("interval"):
                reached += ", within {:.2e} to {:.2e}".format(*check["interval"])
            rows.append(
                (check["part"] or "system", f"{reached}; target {in_words(check['target'])}")
            )
        return rows


def answer_in(result: Result) -> Answer | None:
    """The answer that a result holds, if a question made it."""
    found = result.details.get("answer")
    kinds = {kind._kind: kind for kind in (Quantile, Curve, Design)}
    return (
        kinds[found["kind"]](result)
        if isinstance(found, dict) and found.get("kind") in kinds
        else None
    )


class Question(Estimator):
    """Runs as a method does. Each of its estimates carries the answer so far."""

    serves_evidence = True

    def __init__(self, target_cov: float) -> None:
        super().__init__()
        self.target_cov = options.positive("target_cov", target_cov)

    def check(self, problem: Problem) -> None:
        """Refuse what cannot be asked of a problem, before any call."""
        raise NotImplementedError

    def blank(self) -> dict[str, Any]:
        """The answer before anything is known."""
        raise NotImplementedError

    def solve(self, run: Run, answer: dict[str, Any]) -> Generator[Estimate, None, Estimate]:
        """Estimates on the way, with ``answer`` kept up to date, and in the end the final one."""
        raise NotImplementedError

    def forward(self, run: Run) -> Iterator[Estimate]:
        answer = {"kind": self.name, **self.blank()}
        yield answering(Estimate(0.0), dict(answer))
        final = yield from passing(self.solve(run, answer), lambda e: answering(e, dict(answer)))
        run.try_medians(problem_of(final := answering(final, dict(answer), done=True), run.problem))
        yield final

    def ask(self, problem: Problem, run_arguments: dict[str, Any]) -> Result:
        for key in run_arguments:
            options.one_of(f"argument of {self.name}:", key, [*RUN_ARGUMENTS, "target_cov"])
        self.check(problem)
        return Execution(problem, self, **run_arguments).finish()


def _shown(value: float) -> str:
    return _UNKNOWN if math.isnan(value) else f"{value:.6g}"


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def passing(
    steps: Generator[Estimate, None, T], note: Callable[[Estimate], Estimate]
) -> Generator[Estimate, None, T]:
    """``yield from steps``, with each estimate going through ``note``."""
    while True:
        try:
            estimate = next(steps)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        yield note(estimate)
