"""One call at the medians, shown in full, so that a study can be checked before it is paid for."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from torchrel.errors import Collapse, ModelError
from torchrel.inputs.listing import list_dependence, list_inputs
from torchrel.problem.model import CannotCall
from torchrel.problem.problem import Problem
from torchrel.problem.solvers.command import Command
from torchrel.problem.systems import leaves_of
from torchrel.runtime.guide import Guide

_LINES_OF_A_DECK = 200
_NUMBERS_SHOWN = 24


def check(problem: Problem) -> Iterator[str]:
    """Lines of text. Those before the call come before it is made, since it may fail."""
    x = problem.to_physical(problem.origin)
    yield "Inputs"
    for row in list_inputs(problem.inputs):
        moments = [
            f"{k} {row[k]:.5g}" for k in ("mean", "std") if math.isfinite(row.get(k, math.nan))
        ]
        words = "; ".join([row["distribution"], *moments])
        words = words.replace("constant; mean", "constant")
        yield f"  {row['name']}: {words} {row.get('unit', '')}".rstrip()
    yield from (f"  {line}" for line in list_dependence(problem.inputs))
    given = problem.expensive_inputs(x)
    named = given if isinstance(given, dict) else {"x": given}
    yield "\nThe call, at the medians"
    point = {}
    for name, values in named.items():
        own = problem.unordered.get(name)
        value: Any = values.flatten().tolist() if values.ndim > 1 else values.item()
        point[name] = own.item(value) if own else value
        yield f"  {name} = {own.label(value) if own else _numbers(values)}"
    for model in leaves_of(problem.paid_model):
        for heading, text in model.filled(point).items() if isinstance(model, Command) else ():
            yield f"\n{heading}"
            yield from (f"  | {line}" for line in _shortened(text.splitlines()))
    try:
        output = problem.invoke(x)
    except CannotCall:
        raise
    except Collapse as collapse:
        yield f"\nThe model marks the medians as a collapse: {str(collapse) or 'FAILED'}"
        return
    except Exception as error:
        raise ModelError(f"The model raised {type(error).__name__}: {error}") from error
    solved = problem.parse(output, 1, x.device)
    if problem.solver is not None:
        yield "\nOutputs"
        yield from (f"  {name} = {_numbers(values[0])}" for name, values in solved.named().items())
    used = solved.only(problem.outputs)
    response = problem.judge(lambda: x, used)
    if response.margins.isnan().any():
        raise ModelError("The model gave no result at the medians: it returned NaN or None.")
    yield "\nMargins (failure is at 0 and below)"
    for name, part in {**response.logic.named(), "overall": response.logic}.items():
        margin = float(part.combine(response.margins))
        value = "" if part.labelled else f"{margin:.6g}, "
        yield f"  {name}: {value}{'safe' if margin > 0 else 'FAILED'}"
    yield from (
        f"  evidence {i + 1} is {value:.6g}" for i, value in enumerate(response.observed[0])
    )
    if problem.guide is not None:
        guide = Guide(problem.guiding(), x.device, None)
        outputs = guide.outputs(problem, problem.origin)
        yield f"\nThe guide gives {_numbers(outputs)}"
        guide.true_logic = used.logic
        guide.check_against(used.values)


def _numbers(values: torch.Tensor) -> str:
    numbers = [f"{value:.7g}" for value in values.flatten().tolist()]
    return ", ".join(numbers[:_NUMBERS_SHOWN]) + ", ..." * (len(numbers) > _NUMBERS_SHOWN)


def _shortened(lines: list[str]) -> list[str]:
    """A deck's placeholders are seldom in its mesh, which is the long part, and comes first."""
    if len(lines) <= _LINES_OF_A_DECK:
        return lines
    return [
        *lines[:40],
        f"... {len(lines) - _LINES_OF_A_DECK:,} lines ...",
        *lines[40 - _LINES_OF_A_DECK :],
    ]
