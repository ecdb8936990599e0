"""Asks again where a job gave no result: at the point itself, and then just beside it."""

from collections.abc import Sequence
from itertools import chain, repeat

import torch

from torchrel.numerics.tensors import rows_where
from torchrel.problem.outputs import Solved
from torchrel.runtime.calls import Batch, Caller

# How far the calls that stand in for a lost job are moved, in turn. The first leave even a finite
# difference as it was, and the last get past a deck that has few digits.
_STAND_INS = (1e-10, -1e-10, 1e-4, -1e-2)


def tried_again(
    caller: Caller, batches: Sequence[Batch], solved: Solved, *, stand_ins: bool
) -> Solved:
    """A round's answers after its retries."""
    problem = batches[0][0]
    beside = _STAND_INS if stand_ins and problem.on_error == "skip" else ()
    singly = solved.error is not None  # a batch that raised would do so again
    for tries, move in enumerate(chain(repeat(0.0, problem.retries), beside), 1):
        if not len(rows := rows_where(solved.unanswered)):
            break
        asked = torch.cat([caller.table.at(u + move, varied) for varied, u in batches])[rows]
        again = caller.solve_table(asked, singly=singly)
        if len(answered := asked[~again.unanswered]):
            caller.n_recovered += tries * len(answered.unique(dim=0))
        solved = caller.overlaid(solved, rows, again)
    return solved
