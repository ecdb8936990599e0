"""Gradients of the margin by autograd, from the same pass as its values."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial

import torch
from torch import Tensor

from torchrel.problem.logic import Logic
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.calls import Caller
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.pieces import Pieces
from torchrel.runtime.workers.dispatch import Workers
from torchrel.runtime.workers.parcels import Parcel, Raised, attempt

# Until autograd has traced the model once, so many points go first to show whether it can.
_TRIAL_POINTS = 4

#: The number ``(n,)`` to differentiate, from some points and the response there.
Margin = Callable[[Tensor, Response], Tensor]


class Tracer:
    """Makes counted passes with autograd. Each gives None if the model cannot be traced."""

    def __init__(
        self, problem: Problem, caller: Caller, workers: Workers | None, journal: Journal | None
    ) -> None:
        self._problem = problem
        self._caller = caller
        self._journal = journal
        # A graph takes far more memory than the values, so it has a bound of its own.
        self._pieces = Pieces(problem, workers)
        self._parcel = Parcel(partial(attempt, partial(_differentiate, problem)))
        self._has_traced = False

    def gradient(
        self, problem: Problem, u: Tensor, column: int | None, scales: Tensor | None
    ) -> Tensor | None:
        """The gradients alone, of the whole margin or of one column."""
        if problem.call != "torch":
            return None
        kind = "gradient" if column is None else f"gradient {column}"
        number = self._charge(u)
        if self._journal and (known := self._journal.remembered(kind, u)):
            return None if known[0] is None else u.new_tensor(known[0])
        margin = None if column is None else lambda _, response: response.margins[:, column]
        found = self._pass(problem, u, margin, scales)
        if self._journal:
            self._journal.remember(kind, number, u, found and found[1].tolist())
        return None if found is None else found[1]

    def linearise(
        self, problem: Problem, u: Tensor, margin: Margin | None, scales: Tensor | None
    ) -> tuple[Solved, Tensor] | None:
        """The model's numbers and the gradients."""
        if problem.call != "torch":
            return None
        cuts = [] if self._has_traced or len(u) <= _TRIAL_POINTS else [_TRIAL_POINTS]
        found = []
        for part in u.tensor_split(cuts):
            own = self._journalled_pass(problem, part, margin, scales)
            if own is None:
                return None
            self._has_traced = True
            found.append(own)
        solved, gradients = _joined(found)
        solved = self._caller.joined([(range(len(u)), solved)], len(u))
        self._caller.count(solved)
        return solved, gradients

    def _charge(self, u: Tensor) -> int:
        """Count a pass, and return the number of its first call."""
        budget = self._caller.budget
        budget.check_time()
        budget.charge(len(u))
        return budget.n_calls - len(u)

    def _journalled_pass(
        self, problem: Problem, u: Tensor, margin: Margin | None, scales: Tensor | None
    ) -> tuple[Solved, Tensor] | None:
        number = self._charge(u)
        # The number tells apart the passes at the same points for other problems or margins.
        kind = f"gradient and values {number}"
        if self._journal and (known := self._journal.remembered(kind, u)):
            if known[0] is None:
                return None
            values, logic, system, gradients = known[0]
            solved = Solved(u.new_tensor(values), Logic.from_json(logic), system=system)
            return solved, u.new_tensor(gradients)
        found = self._pass(problem, u, margin, scales)
        if self._journal:
            notes = None
            if found is not None:
                solved, slopes = found
                notes = solved.values.tolist(), asdict(solved.logic), solved.system, slopes.tolist()
            self._journal.remember(kind, number, u, notes)
        return found

    def _pass(
        self, problem: Problem, u: Tensor, margin: Margin | None, scales: Tensor | None
    ) -> tuple[Solved, Tensor] | None:
        def task(points: Tensor) -> dict[str, object]:
            return {
                "u": points.clone(),
                "varied": None if problem is self._problem else problem,
                "margin": margin,
                "scales": None if scales is None else scales.to(points),
            }

        found = {}
        with closing(self._pieces.map(self._parcel, u, [range(len(u))], task)) as outcomes:
            for piece, output, _ in outcomes:
                # A model that cannot be traced raises in ways of its own. Real faults show when
                # it is evaluated.
                if isinstance(output, Raised):
                    return None
                found[piece[0]] = output
        solved, gradients = _joined([found[start] for start in sorted(found)])
        return replace(solved, values=solved.values.to(u)), gradients.to(u)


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
) -> tuple[Solved, Tensor]:
    with torch.enable_grad():
        solved, response = traced(varied or problem, u.requires_grad_(), scales)
        g = response.g if margin is None else margin(u, response)
        (gradients,) = torch.autograd.grad(g.sum(), u)
    return replace(solved, values=solved.values.detach()), gradients


def _joined(parts: list[tuple[Solved, Tensor]]) -> tuple[Solved, Tensor]:
    if len(parts) == 1:
        return parts[0]
    values = torch.cat([solved.values for solved, _ in parts])
    return replace(parts[0][0], values=values), torch.cat([gradients for _, gradients in parts])
