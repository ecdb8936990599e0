"""Repeats a few of a journal's calls, to see whether the solver is still the one that made them."""

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.numerics.tensors import finite_or_zero, rows_where
from torchrel.runtime.calls import Caller
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.outliers import gaps, scatter

# As a share of an output's scatter between points. A solver's rounding stays under it.
_ROUNDING = 2e-3
# Outputs are flat, as labels are, if under this share of them differ. A changed solver then agrees
# with the old one at most points, so it takes more calls to tell them apart.
_DISTINCT_SHARE = 0.8
_MORE_IF_FLAT = 3
# A noisy solver may be off its stored answers by this many times what it is off its own.
_TIMES_THE_NOISE = 8
_REPEATS_FOR_NOISE = 4
_TRIES_FOR_A_LOST_JOB = 3


def confirm_solver(journal: Journal, caller: Caller, device: torch.device) -> None:
    """Refuse a solver that no longer gives its stored answers. ``caller`` must have no journal."""

    def afresh(table: Tensor) -> Tensor:
        solved = caller.solve_table(table)
        for _ in range(_TRIES_FOR_A_LOST_JOB):
            lost = rows_where(solved.unanswered)
            if len(lost):
                solved = caller.overlaid(solved, lost, caller.solve_table(table[lost], singly=True))
        if solved.unanswered.all():
            raise InputError(
                f"The solver gives no result ({solved.error or 'NaN or None'}) at points where the "
                f"journal {journal.database.path} has one. Mend it, or if it has been changed, "
                "give it a journal of its own."
            )
        return solved.values

    if answered := journal.answered():
        table, solved = caller.stored(answered, device)
        stored = solved.values
        flat = len(stored.unique(dim=0)) < _DISTINCT_SHARE * len(stored)
        factor = _MORE_IF_FLAT if flat else 1
        rows = _most_telling(table, stored[:, 0], factor * journal.repeats, flat)
        now = afresh(table[rows])
        sizes = scatter(stored)
        apart = gaps(now, stored[rows], sizes)
        if apart.max() > _ROUNDING:
            worst = apart.argmax().expand(factor * _REPEATS_FOR_NOISE)
            noise = gaps(afresh(table[rows][worst]), now[worst], sizes).mean()
            if not apart.max() <= _TIMES_THE_NOISE * factor * noise < torch.inf:
                parts = " or ".join(journal.doubts[:3]) or "the program or its environment"
                raise journal.refuse(
                    f"A stored call was repeated, since {parts} may have changed, and it gave "
                    "another answer."
                )
    journal.vouch()


def _most_telling(table: Tensor, values: Tensor, count: int, flat: bool) -> list[int]:
    """The rows with the lowest and the highest value, and then each the furthest from the rest.

    Where the values are flat, half are those nearest to a step, which move first if the step does.
    """
    points = finite_or_zero((table - table.mean(0)) / table.std(0, correction=0))
    distances = torch.cdist(points, points)
    rows = [int(values.argmin()), int(values.argmax())]
    if flat:
        to_a_step = distances.masked_fill(values[:, None] == values, torch.inf).amin(1)
        rows += to_a_step.argsort(stable=True)[: count // 2].tolist()
    while len(rows) < count:
        rows.append(int(distances[rows].amin(0).argmax()))
    return list(dict.fromkeys(rows))[:count]
