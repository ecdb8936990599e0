"""Builds the problem that a study describes."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from torchrel import benchmarks, options
from torchrel.errors import InputError, ModelError
from torchrel.problem.adapters import MARGINALS
from torchrel.problem.formula import Formula
from torchrel.problem.problem import Problem
from torchrel.study.config import Schema, checked


class _Benchmark(Schema):
    benchmark: str
    dim: int | None = None
    labels: bool = False


class _OwnProblem(Schema):
    inputs: Any
    limit_state: Any
    correlation: Any = None
    threshold: float = 0.0
    failure: Literal["below", "above"] = "below"
    call: Literal["torch", "numpy", "scalar"] = "torch"
    on_error: Literal["report", "raise", "fail", "safe"] = "report"


class _PythonModel(Schema):
    python: str


def build_problem(config: Any, folder: Path) -> tuple[Problem, float | None]:
    """The problem, and its reference probability if it has one. Paths start from ``folder``."""
    if isinstance(config, dict) and "benchmark" in config:
        named = checked(_Benchmark, config, "problem")
        benchmark = benchmarks.get(named.benchmark, named.dim, labels=named.labels)
        return benchmark.problem, benchmark.reference
    own = checked(_OwnProblem, config, "problem")
    inputs = _inputs(own.inputs)
    model = _model(own.limit_state, inputs, folder)
    problem = Problem(
        model,
        inputs,
        correlation=_correlation(own.correlation),
        threshold=own.threshold,
        failure=own.failure,
        call="torch" if isinstance(model, Formula) else own.call,
        on_error=own.on_error,
    )
    return problem, None


def _inputs(config: Any) -> Any:
    if isinstance(config, dict):
        return {name: _marginal(name, spec) for name, spec in config.items()}
    if isinstance(config, list):
        return [_marginal(f"x[{i}]", spec) for i, spec in enumerate(config)]
    return config


def _marginal(name: str, spec: Any) -> Any:
    if not isinstance(spec, dict):
        return spec
    parameters = dict(spec)
    try:
        family = options.one_of("dist", parameters.pop("dist", None), MARGINALS)
        return options.construct(MARGINALS[family], family, parameters)
    except InputError as error:
        raise InputError(f"Input {name}: {error}") from None


def _correlation(config: Any) -> Any:
    """A matrix as it is, or pairs from rows of ``[a, b, rho]``."""
    if not isinstance(config, list) or not any(_is_pair(row) for row in config):
        return config
    pairs: dict[tuple[str, str], Any] = {}
    for row in config:
        if not _is_pair(row) or (row[0], row[1]) in pairs:
            raise InputError(f"List each correlated pair once, as [a, b, rho], and not {row!r}.")
        pairs[row[0], row[1]] = row[2]
    return pairs


def _is_pair(row: Any) -> bool:
    return isinstance(row, list) and len(row) == 3 and all(isinstance(n, str) for n in row[:2])


def _model(config: Any, inputs: Any, folder: Path) -> Callable[..., Any]:
    if isinstance(config, dict):
        return _python_function(checked(_PythonModel, config, "limit_state").python, folder)
    if not isinstance(inputs, dict):
        raise InputError(
            "A formula needs named inputs, such as R: {dist: normal, mean: 3, std: 1}."
        )
    return Formula(str(config), inputs)


def _python_function(target: str, folder: Path) -> Callable[..., Any]:
    """The function named by ``file.py:function`` or ``package.module:function``."""
    source, _, name = target.rpartition(":")
    if not source:
        raise InputError(f"Name the model as model.py:function, not {target!r}.")
    path = (folder / source).resolve()
    is_file = source.endswith(".py")
    if is_file and not path.is_file():
        raise InputError(f"There is no file {path}. Paths start from the study's own folder.")
    # So that the model can import the files beside it, as it could if run as a script.
    if (beside := str(path.parent if is_file else folder.resolve())) not in sys.path:
        sys.path.append(beside)
    try:
        module = _load_file(path) if is_file else importlib.import_module(source)
    except Exception as error:
        raise ModelError(f"Importing {source} raised {type(error).__name__}: {error}") from error
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    return functions[options.one_of(f"function in {source}:", name, functions)]  # type: ignore[no-any-return]


def _load_file(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(f"torchrel_model_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
