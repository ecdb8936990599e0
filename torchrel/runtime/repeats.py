"""Calls that are made again, to see whether the answer stays the same."""

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.problem.outputs import Solved
from torchrel.runtime.calls import Caller
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.outliers import gaps, scatter

# As a share of an output's scatter between points. A solver's rounding stays under it.
_ROUNDING = 2e-3
# A changed solver may agree with the old at a point by chance, and more easily where it is flat.
_WITNESSES, _MORE_IF_FLAT = 3, 4
_REPEATS_FOR_NOISE = _TRIES_FOR_A_LOST_JOB = 3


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
