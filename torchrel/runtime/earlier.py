"""Runs that were made before this one: which to learn from, and whether to believe them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.numerics.tensors import rows_where, zeros_on
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.runtime.calls import Caller
from torchrel.runtime.data import Runs, read_data
from torchrel.runtime.journal.database import Row
from torchrel.runtime.outliers import few_columns, gaps, scatter, wildness

_MOST_ROWS = 2000
# As a share of an output's scatter. A table that keeps only three digits stays under it.
_DISAGREES = 0.05
_ROWS_FOR_A_SCATTER = 8
_TRIES_FOR_A_LAYOUT = 4

_UNUSABLE = (
    "None of the runs in data could be used: they are blank, their constants differ, or the "
    "inputs' distributions cannot give their values. Check the columns and their units."
)
_OTHER_MODEL = (
    "The table in data disagrees with the solver, so {}. Its run {} has {} = {:.6g}, where the "
    "solver gives {:.6g}. Check its units, and that it comes from this version of the model."
)


class Earlier:
    """Chooses among the rows of a journal and of a table.

    Attributes:
        note: How many of the table's rows were used, and why not the rest.
    """

    def __init__(self, problem: Problem, caller: Caller, device: torch.device) -> None:
        self._problem = problem
        self._caller = caller
        self._device = device
        self.note = ""
        self.warnings = list[str]()

    def gather(self, stored: list[Row], data: Runs | None, budget: float) -> tuple[Tensor, Tensor]:
        """Points of standard normal space, and their outputs. One with none is a failure.

        Up to ``budget`` calls go to checking the table.
        """
        groups = [] if data is None else self._believed(data, budget)
        if stored:
            groups.insert(0, self._caller.stored(stored, self._device))
        if all(solved.blank for _, solved in groups):
            none = zeros_on(self._device, 0, self._problem.dim)
            return none, none
        table = torch.cat([table for table, _ in groups])
        solved = self._caller.stacked([solved for _, solved in groups])
        u, possible = self._caller.table.to_standard(table)
        kept = self._thinned(u, solved, rows_where(possible & self._informative(solved)))
        return u[kept], solved.values[kept]

    def _believed(self, data: Runs, budget: float) -> list[tuple[Tensor, Solved]]:
        """The table's best rows, if the solver agrees with a few of them."""
        device = self._device
        table = data.table.to(device)
        n = len(data.table)
        whole = table.isfinite().all(1)
        u = table.new_zeros(n, self._problem.dim)
        possible = torch.zeros_like(whole)
        if whole.any():
            u[whole], possible[whole] = self._caller.table.to_standard(table[whole])
        if data.solved is None and possible.any():
            data = read_data(self._problem, data.source, self._layout(table[possible]))
        if data.solved is None or not possible.any():
            self.warnings.append(_UNUSABLE)
            return []
        tags = {tag: mask.to(device) for tag, mask in data.solved.tags.items()}
        solved = replace(data.solved, values=data.solved.values.to(device), tags=tags)
        solved = self._caller.stacked([solved])
        filled = whole & ~data.unfilled.to(device) & self._informative(solved)
        usable = rows_where(filled & possible)
        thinned = self._thinned(u, solved, usable)
        rows = self._agreed(table, solved, thinned, budget)
        n_filled = int(filled.sum())
        left_out = {
            "blank or with no result": n - n_filled,
            "beyond what the inputs can give": n_filled - len(usable),
            "more than are needed": len(usable) - len(thinned),
            "at odds with the solver": len(thinned) - len(rows),
        }
        reasons = ", ".join(f"{count:,} {why}" for why, count in left_out.items() if count)
        self.note = f"{len(rows):,} of the {n:,} earlier runs were used."
        self.note += f" Left out: {reasons}." if reasons else ""
        self.warnings += [] if len(usable) else [_UNUSABLE]
        return [(table[rows], solved[rows])] if len(rows) else []

    def _informative(self, solved: Solved) -> Tensor:
        """The rows that have a result, or whose lack of one is sure to be a failure."""
        policy = self._problem.on_error
        if policy == "fail" and not self._problem.retries:
            return torch.ones_like(solved.unanswered)
        return ~solved.values.isnan().any(1) if policy == "safe" else ~solved.unanswered

    def _thinned(self, u: Tensor, solved: Solved, rows: Tensor) -> Tensor:
        """As many of the rows as a method can learn from."""
        if len(rows) <= _MOST_ROWS:
            return rows
        g = self._problem.judge(lambda: self._problem.to_physical(u[rows]), solved[rows]).g
        if solved.logic.labelled:  # the rarer label tells more
            g = (g == g.nanmedian()).double()
        return rows[telling(g, _MOST_ROWS)]

    def _agreed(self, table: Tensor, solved: Solved, rows: Tensor, budget: float) -> Tensor:
        """Repeat a few of the rows. Returns all, all but the odd ones out, or none."""
        finite = rows[solved.values[rows].isfinite().all(1)]
        if not len(finite) or budget < 1:
            return rows
        values = solved.values[finite]
        oddness = wildness(table[finite], few_columns(values)).score.amax(1)
        # The ends of the table are among them, since a model may have changed while it grew.
        extremes = oddness.argmax(), values[:, 0].argmin(), values[:, 0].argmax()
        telling = [*map(int, extremes), 0, len(finite) - 1]
        places = [*dict.fromkeys(telling)][: int(min(len(telling), budget))]
        answers = self._repeated(table[finite[places]])
        sizes = scatter(values)
        if len(values) < _ROWS_FOR_A_SCATTER:
            sizes = sizes + 0.1 * values.abs().amax(0)
        apart = gaps(answers.values, values[places], sizes).masked_fill(answers.unanswered, 0)
        if not (wrong := apart > _DISAGREES).any():
            return rows
        worst = int(apart.argmax())
        was = values[places[worst]]
        now = answers.values[worst]
        column = int(((was - now).abs() / sizes).argmax())
        if (oddness[places][wrong] > 1).all() and not wrong.all():
            rows = rows[~torch.isin(rows, odd := finite[oddness > 1])]
            outcome = f"its runs that are out of line with the rest ({len(odd):,}) were left out"
        else:
            rows = rows[:0]
            outcome = "it was not used"
        name = [*solved.logic.names[column:], "its evidence"][0]
        run = int(finite[places[worst]]) + 1
        self.warnings.append(_OTHER_MODEL.format(outcome, run, name, was[column], now[column]))
        return rows

    def _layout(self, table: Tensor) -> Solved:
        """An answer of the model's, which shows what its margins are named."""
        for row in table[:_TRIES_FOR_A_LAYOUT]:
            if not (answer := self._repeated(row[None])).blank:
                return answer
        raise ModelError(f"The model gave no result at the first runs in data ({answer.error}).")

    def _repeated(self, table: Tensor) -> Solved:
        return self._caller.solve_table(table, repeats=len(table), singly=True)


def telling(g: Tensor, most: int) -> Tensor:
    """Rows of earlier runs: half are the nearest to the limit state, and half span the rest."""
    order = g.abs().nan_to_num(math.inf).argsort(stable=True)
    near, rest = order.tensor_split([most // 2])
    spread = torch.linspace(0, len(rest) - 1, min(len(rest), most - len(near)), device=g.device)
    return torch.cat([near, rest[spread.long()]]).sort().values
