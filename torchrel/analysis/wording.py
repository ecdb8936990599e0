"""States a problem's limit state for a report. A formula is shown, and code is only named."""

import hashlib
import inspect
import textwrap
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from torchrel.problem.evidence import Measured
from torchrel.problem.formula import Formula
from torchrel.problem.problem import Problem
from torchrel.problem.solvers.by_hand import ByHand
from torchrel.problem.solvers.command import Command
from torchrel.problem.systems import AnyOf, Interval, System

_DIGITS_OF_A_DIGEST = 12


def as_written(problem: Problem) -> str:
    lines = [_written(problem.limit_state)]
    if problem.solver is not None:
        lines.append(f"with the solver: {_written(problem.solver)}")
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
            count = {len(model.parts): "all", 1: "any"}.get(model.k, model.k)
            parts = (f"{name or 'part'}: {_written(part)}" for name, part in model.parts)
            return f"{count} of these failing:\n" + textwrap.indent("\n".join(parts), "  ")
        case AnyOf():
            return f"any of {_written(model.functions[0])}"
        case Interval(event=(low, high, inside)):
            side = "between" if inside else "outside"
            return f"{_written(model.functions[0])} {side} {low:g} and {high:g}"
        case Command():
            paths = [*model._scripts.values(), *model._template_files]
            files = map(_file, filter(Path.is_file, paths))
            # What is written as KEY=value is no program, and its value may be a secret.
            program = Path(model._words[0].partition("=")[0]).name
            return ", with ".join([f"the program {program}", *files])
        case ByHand():
            return "jobs that are run by hand"
        case partial():
            return _written(model.func)
        case nn.Module():
            weights = list(model.parameters())
            stored = b"".join(w.double().numpy(force=True).tobytes() for w in weights)
            count = sum(w.numel() for w in weights)
            return f"{_code(type(model))}, with {count:,} weights {_digest(stored)}"
    return _code(inspect.unwrap(model))


def _code(code: Any) -> str:
    code = code if hasattr(code, "__name__") else type(code)
    try:
        line = f", at line {code.__code__.co_firstlineno}" if inspect.isfunction(code) else ""
        return f"{code.__name__} in {_file(Path(inspect.getfile(code)))}{line}"
    except (OSError, TypeError):  # It is built in, or was typed into a notebook.
        return str(code.__name__)


def _file(path: Path) -> str:
    return f"{path.name} {_digest(path.read_bytes())}"


def _digest(content: bytes) -> str:
    return f"(SHA-256 {hashlib.sha256(content).hexdigest()[:_DIGITS_OF_A_DIGEST]})"
