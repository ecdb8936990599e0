"""Builds the problem that a study describes."""

from pathlib import Path
from typing import Any, Literal

from torchrel import benchmarks, limits, options
from torchrel.inputs.inputs import Inputs
from torchrel.problem.problem import OnError, Problem
from torchrel.problem.response import SAFE_STATES
from torchrel.study.config import Schema, checked, key_in
from torchrel.study.inputs import InputKeys, input_arguments
from torchrel.study.limit_states import build_evidence, build_guide, build_limit_state, build_solver


class _Benchmark(Schema):
    benchmark: str
    dim: int | None = None
    labels: bool = False
    seed: int | None = None
    expensive: bool | None = None


class _OwnProblem(InputKeys):
    limit_state: Any
    solver: Any = None
    guide: Any = None
    given: list[Any] = []
    threshold: float = 0.0
    failure: Literal["below", "above"] = "below"
    call: Literal["torch", "numpy", "scalar"] = "torch"
    on_error: OnError = "report"
    retries: int = 0
    safe_states: str | list[str] = list(SAFE_STATES)
    expensive: bool | None = None
    reference: float | None = None


def build_problem(config: Any, folder: Path) -> tuple[Problem, float | None]:
    """The problem, and its reference probability if it has one. Paths start from ``folder``."""
    if key_in(config, "benchmark"):
        named = checked(_Benchmark, config, "problem")
        limits.check_dimension(named.dim or 1)
        settings = named.model_dump(exclude={"benchmark"})
        benchmark = benchmarks.get(named.benchmark.lower(), **settings)
        return benchmark.problem, benchmark.reference
    own = checked(_OwnProblem, config, "problem")
    reference = None if own.reference is None else options.fraction("reference", own.reference)
    built = {"limit_state", "solver", "guide", "given", "reference", *InputKeys.model_fields}
    inputs = Inputs(**input_arguments(own, folder))
    solver = None
    offered = inputs.offered
    if own.solver is not None:
        solver, offered = build_solver(own.solver, offered, folder)
    problem = Problem(
        build_limit_state(own.limit_state, offered, folder),
        inputs,
        solver=solver,
        guide=None if own.guide is None else build_guide(own.guide, inputs.offered, folder),
        given=[build_evidence(evidence, offered, folder) for evidence in own.given],
        **own.model_dump(exclude=built),
    )
    return problem, reference
