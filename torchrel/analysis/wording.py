"""A problem's limit state as its author wrote it, as far as that can be recovered."""

import inspect
import textwrap
from typing import Any

from torchrel.problem.evidence import Measured
from torchrel.problem.formula import Formula
from torchrel.problem.model import Model
from torchrel.problem.problem import Problem
from torchrel.problem.systems import AnyOf, Interval, System

_MOST_LINES = 40


def as_written(problem: Problem) -> str:
    lines = [_written(problem.limit_state)]
    if problem.solver is not None:
        lines.append(f"with the solver {_written(problem.solver)}")
    for evidence in problem.given:
        seen = "was above 0"
        if isinstance(evidence, Measured):
            seen = f"was measured as {evidence.value:g}, with a standard error of {evidence.std:g}"
        lines.append(f"given that {_written(evidence.function)} {seen}")
    return "\n".join(lines)


def _written(model: Any) -> str:
    match model:
        case Formula():
            return model.text.strip()
        case System():
            count = (
                "any" if model.k == 1 else "all" if model.k == len(model.parts) else f"{model.k}"
            )
            parts = (f"{name}: " * bool(name) + _written(part) for name, part in model.parts)
            return f"{count} of these failing:\n" + textwrap.indent("\n".join(parts), "  ")
        case AnyOf():
            return f"any of {_written(model.functions[0])}"
        case Interval(event=(low, high, inside)):
            side = "between" if inside else "outside"
            return f"{_written(model.functions[0])} {side} {low:g} and {high:g}"
        case Model():
            return repr(model)
    try:
        lines = textwrap.dedent(inspect.getsource(model)).strip().splitlines()
    except (OSError, TypeError):
        return str(getattr(model, "__qualname__", type(model).__name__))
    return "\n".join(lines[:_MOST_LINES] + ["..."] * (len(lines) > _MOST_LINES))
