"""Calls that are made again, to see whether the answer stays the same."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.outputs import Solved
from torchrel.runtime.calls import Caller
from torchrel.runtime.journal.store import Journal

# As shares of an output's scatter between points. A solver's rounding stays under the first, and
# noise under the second moves pf by less than its own error.
_ROUNDING, _HARMLESS = 2e-3, 0.01
# A changed solver may agree with the old at a point by chance, and more easily where it is flat.
_WITNESSES, _FLAT_WITNESSES = 3, 12
_REPEATS_FOR_NOISE = 3

MIXES_ROWS = (
    "The {} gives a point another answer when it is alone than in a batch, so it mixes the rows of "
    "its batch. Reduce along the last axis, as in load.amax(1) and not load.max(), or use "
    'call="scalar".'
)
_RANDOM = (
    "The model gave two answers at one point, {:.0%} of their scatter apart. So pf includes that "
    "randomness, and methods that reuse a point's value may be biased. Make its source an input, "
    "or fix its seed."
)


class Payer(Protocol):
    """A run, as far as paying for one more call goes."""

    caller: Caller
    n_calls: int

    @property
    def remaining(self) -> float: ...

    def charge(self, paid: int, free: int) -> None: ...


def check_rows(
    run: Payer, journal: Journal | None, table: Tensor, solved: Solved, first: int
) -> list[str]:
    """Ask one point of a batch again, alone: its answer must not depend on the others.

    ``first`` is the number of the batch's first call. Returns a warning if the model is random.
    """
    row, answers, doubts = typical_row(solved.values), list[Any](), []
    point = table[row : row + 1]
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
        if not (gap := disagreement(point.new_tensor(answers[-1]), solved.values, row)):
            break
        if len(answers) == 2:
            if answers[0] != answers[1]:
                doubts.append(_RANDOM.format(gap))
                break
            if journal:
                journal.forget(first, errors_only=False)
            raise ModelError(MIXES_ROWS.format("model"))
    if journal and answers and [answers] != known:
        journal.remember("alone", run.n_calls, point, answers)
    return doubts


def confirm_solver(journal: Journal, caller: Caller) -> int:
    """Test a solver that is in doubt against stored calls. Returns the calls that this took."""
    groups, calls = journal.witnesses(), 0
    if groups:
        table, stored = _telling(groups)
        scatter = _scatter(stored.values)
        flat = len(stored.values.unique(dim=0)) < 0.8 * len(table)
        count = _FLAT_WITNESSES if flat else _WITNESSES
        # From the lowest value to the highest, so that failure and safety are both among them.
        places = torch.linspace(0, len(table) - 1, min(count, len(table)), device="cpu").long()
        rows = stored.values[:, 0].argsort(stable=True)[places]
        was = caller.joined([([*range(len(rows))], stored[rows])], len(rows)).values
        now, calls = caller.afresh(table[rows]).values, len(rows)
        scatter = scatter if scatter.shape == was.shape[1:] else _scatter(was)
        gaps = _gaps(now, was, scatter)
        if gaps.max() > _ROUNDING:
            worst = gaps.argmax()[None]
            again = caller.afresh(table[rows[worst]].expand(_REPEATS_FOR_NOISE, -1)).values
            calls += _REPEATS_FOR_NOISE
            if not gaps.max() <= 8 * _gaps(again, now[worst], scatter).mean() < torch.inf:
                raise journal.refuse(
                    f"A stored call was repeated, since {', '.join(journal.doubts[:3])} may have "
                    "changed, and it gave another answer."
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
    gap = float(_gaps(alone, batch[row][None], _scatter(batch)))
    return gap if _HARMLESS < gap < torch.inf else 0.0


def _scatter(values: Tensor) -> Tensor:
    """Each column's, and never less than single precision leaves."""
    finite = values.where(values.isfinite(), torch.nan)
    offsets = (finite - finite.nanmedian(0).values).abs()
    usual = offsets.nanmedian(0).values
    usual = usual.where(usual > 0, offsets.nanmean(0))
    return (usual + 1e-3 * finite.abs().nanmedian(0).values).nan_to_num(0.0).clamp(min=1e-300)


def _gaps(now: Tensor, was: Tensor, scatter: Tensor) -> Tensor:
    same = (now == was) | (now.isnan() & was.isnan())
    return (
        ((now - was).abs() / scatter).nan_to_num(torch.inf, torch.inf).masked_fill(same, 0).amax(1)
    )
