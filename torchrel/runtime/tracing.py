"""Gradients of the margin by autograd, from the same pass as its values."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrel.problem.logic import Logic
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.calls import Caller
from torchrel.runtime.workers.parcels import Parcel, Raised, attempt

#: The number ``(n,)`` to differentiate, from some points and the response there.
Margin = Callable[[Tensor, Response], Tensor]
# The gradients, and a ``Solved``'s values, logic and system, in a form that a journal can note.
_Pass = tuple[Tensor, Tensor, dict[str, Any], bool]


class Tracer:
    """Makes counted passes with autograd. Each gives None if the model cannot be traced."""

    def __init__(self, problem: Problem, caller: Caller) -> None:
        self._problem = problem
        self._caller = caller
        self._parcel = Parcel(partial(attempt, partial(_differentiate, problem)))

    def gradient(
        self, problem: Problem, u: Tensor, column: int | None, scales: Tensor | None
    ) -> Tensor | None:
        """The gradients alone, of the whole margin or of one column."""
        kind = "gradient" if column is None else f"gradient {column}"
        margin = None if column is None else lambda _, response: response.margins[:, column]

        def gradients() -> Tensor | None:
            found = self._pass(problem, u, margin, scales)
            return None if found is None else found[0]

        found = self._noted(kind, u, gradients)
        return None if found is None else _stacked(u, [found])

    def linearise(
        self, problem: Problem, u: Tensor, margin: Margin | None, scales: Tensor | None
    ) -> tuple[Solved, Tensor] | None:
        """The model's numbers and the gradients."""
        # The number tells apart the passes at the same points for other problems or margins.
        kind = f"gradient and values {self._caller.budget.n_calls}"
        found = self._noted(kind, u, partial(self._pass, problem, u, margin, scales))
        if found is None:
            return None
        gradients, values, logic, system = _joined(u, [found])
        solved = self._caller.stacked([Solved(values, Logic.from_json(logic), system=system)])
        self._caller.count(solved)
        return solved, gradients

    def _noted(self, kind: str, u: Tensor, compute: Callable[[], Any]) -> Any:
        """Count a pass, and take what it gives from the journal, or else put it there."""
        if self._problem.call != "torch":
            return None
        budget = self._caller.budget
        journal = self._caller.journal
        budget.check_time()
        budget.charge(len(u))
        if journal and (known := journal.remembered(kind, u)):
            return known[0]
        found = compute()
        if journal:
            journal.remember(kind, budget.n_calls - len(u), u, found)
        return found

    def _pass(
        self, problem: Problem, u: Tensor, margin: Margin | None, scales: Tensor | None
    ) -> _Pass | None:
        def task(points: Tensor) -> dict[str, object]:
            return {
                "u": points.clone(),
                "varied": None if problem is self._problem else problem,
                "margin": margin,
                "scales": None if scales is None else scales.to(points),
            }

        found = {}
        with closing(self._caller.pieces.map(self._parcel, u, [range(len(u))], task)) as outcomes:
            for piece, output, _ in outcomes:
                # A model that cannot be traced raises in ways of its own. Real faults show when
                # it is evaluated.
                if isinstance(output, Raised):
                    return None
                found[piece[0]] = output
        return _joined(u, [found[start] for start in sorted(found)])


def traced(problem: Problem, u: Tensor, scales: Tensor | None) -> tuple[Solved, Response]:
    """The model's numbers and what they mean, with their graph."""
    x = problem.to_physical(u[:, : problem.dim])
    solved = problem.parse(problem.invoke(x.clone()), len(x), x.device).only(problem.outputs)
    return solved, replace(problem.judge(lambda: x, solved), scales=scales)


def _differentiate(
    problem: Problem,
    u: Tensor,
    varied: Problem | None,
    margin: Margin | None,
    scales: Tensor | None,
) -> _Pass:
    with torch.enable_grad():
        solved, response = traced(varied or problem, u.requires_grad_(), scales)
        g = response.g if margin is None else margin(u, response)
        (gradients,) = torch.autograd.grad(g.sum(), u)
    return gradients, solved.values.detach(), asdict(solved.logic), solved.system


def _joined(u: Tensor, passes: list[_Pass]) -> _Pass:
    gradients, values, logics, systems = zip(*passes, strict=True)
    return _stacked(u, gradients), _stacked(u, values), logics[0], systems[0]


def _stacked(u: Tensor, parts: Iterable[Any]) -> Tensor:
    """A journal gives lists, and a worker gives tensors on the CPU."""
    return torch.cat([torch.as_tensor(part, dtype=u.dtype, device=u.device) for part in parts])
