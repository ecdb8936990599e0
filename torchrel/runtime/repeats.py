"""Calls that are made again, to see whether the answer stays the same."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torchrel.errors import InputError, ModelError
from torchrel.problem.outputs import Solved
from torchrel.runtime.calls import Caller
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.outliers import gaps, scatter
from torchrel.runtime.screening import HARMLESS_NOISE, RANDOM

# As a share of an output's scatter between points. A solver's rounding stays under it.
_ROUNDING = 2e-3
# A changed solver may agree with the old at a point by chance, and more easily where it is flat.
_WITNESSES, _MORE_IF_FLAT = 3, 4
_REPEATS_FOR_NOISE = _TRIES_FOR_A_LOST_JOB = 3

MIXES_ROWS = (
    "The {} gives a point another answer when it is alone than in a batch, so it mixes the rows of "
    "its batch. Reduce along the last axis, as in load.amax(1) and not load.max(), or use "
    'call="scalar".'
)


class Payer(Protocol):
    """A run, as far as paying for one more call goes."""

    caller: Caller
    n_calls: int

    @property
    def remaining(self) -> float: ...

    def charge(self, paid: int, free: int) -> None: ...


def check_rows(
    run: Payer, journal: Journal | None, point: Tensor, solved: Solved, first: int
) -> str | None:
    """Ask a batch's typical ``point`` again, alone: its answer must not depend on the others.

    ``first`` is the number of the batch's first call. Returns a warning if the model is random.
    """
    row, answers, doubt = typical_row(solved.values), list[Any](), None
    known = journal.remembered("alone", point) if journal else []
    # A version 1 journal's calls are numbered without this one.
    while run.remaining >= 1 and not (journal and journal.resumes_version_1):
        run.charge(1, 0)
        if known and len(known[0]) > len(answers):
            answers.append(known[0][len(answers)])
        else:
            try:
                answers.append(run.caller.afresh(point).values.tolist())
            except ModelError:  # it may not take a batch of one, which shows nothing
                answers.append(solved.values[row : row + 1].tolist())
        run.caller.count(alone := Solved(point.new_tensor(answers[-1])))
        if not (gap := disagreement(alone.values, solved.values, row)):
            break
        if len(answers) == 2:
            if answers[0] != answers[1]:
                doubt = RANDOM.format(gap)
                break
            if journal:
                journal.forget(first, errors_only=False)
            raise ModelError(MIXES_ROWS.format("model"))
    if journal and answers and [answers] != known:
        journal.remember("alone", run.n_calls, point, answers)
    return doubt


def confirm_solver(journal: Journal, caller: Caller) -> int:
    """Test against stored calls a solver that may have changed. Returns the calls made."""
    calls = 0

    def afresh(table: Tensor) -> Tensor:
        nonlocal calls
        solved, calls = caller.afresh(table), calls + len(table)
        for _ in range(_TRIES_FOR_A_LOST_JOB):
            if len(rows := solved.unanswered.nonzero()[:, 0]):
                solved = caller.overlaid(solved, rows, caller.afresh(table[rows]))
                calls += len(rows)
        if solved.unanswered.all():
            raise InputError(
                f"The solver gives no result ({solved.error or 'NaN or None'}) at points where the "
                f"journal {journal.database.path} has one. Mend it, or if it has been changed, "
                "give it a journal of its own."
            )
        return solved.values

    if groups := journal.witnesses():
        table, stored = _telling(groups)
        flat = len(stored.values.unique(dim=0)) < 0.8 * len(table)
        count = (_WITNESSES if journal.doubts else 1) * (_MORE_IF_FLAT if flat else 1)
        # From the lowest value to the highest, so that failure and safety are both among them.
        places = torch.linspace(0, len(table) - 1, min(count, len(table)), device="cpu").long()
        rows = stored.values[:, 0].argsort(stable=True)[places]
        known = caller.joined([([*range(len(table))], stored)], len(table)).values
        now, sizes = afresh(table[rows]), scatter(known)
        if (apart := gaps(now, known[rows], sizes)).max() > _ROUNDING:
            worst = apart.argmax()[None]
            again = afresh(table[rows[worst]].expand(_REPEATS_FOR_NOISE, -1))
            if not apart.max() <= 8 * gaps(again, now[worst], sizes).mean() < torch.inf:
                parts = " or ".join(journal.doubts[:3]) or "the program or its environment"
                raise journal.refuse(
                    f"A stored call was repeated, since {parts} may have changed, and it gave "
                    "another answer."
                )
    journal.vouch()
    return calls


def _telling(groups: list[tuple[Tensor, Solved]]) -> tuple[Tensor, Solved]:
    """The stored calls that have the columns of the most."""
    like = max(groups, key=lambda group: len(group[0]))[1]
    alike = [
        g
        for g in groups
        if (g[1].logic, g[1].values.shape[1]) == (like.logic, like.values.shape[1])
    ]
    values = torch.cat([solved.values for _, solved in alike])
    return torch.cat([table for table, _ in alike]), Solved(values, like.logic, system=like.system)


def typical_row(values: Tensor) -> int:
    """A row that is least likely to be the one whose value a reduction over the batch picks."""
    order = values[:, 0].nan_to_num(torch.inf).argsort(stable=True)
    return int(order[int(values[:, 0].isfinite().sum()) // 2 % len(order)])


def disagreement(alone: Tensor, batch: Tensor, row: int) -> float:
    """How far a row's answer on its own is from that in a batch, or 0 if it is harmlessly near."""
    gap = float(gaps(alone, batch[row][None], scatter(batch)))
    return gap if HARMLESS_NOISE < gap < torch.inf else 0.0
