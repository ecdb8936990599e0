"""Gets a batch's numbers: from memory, the journal, workers, or the model in this process."""

import math
import re
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.numerics.tensors import indices, rows_where
from torchrel.problem.logic import SINGLE, Logic
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.runtime.budget import Budget
from torchrel.runtime.journal.database import Row
from torchrel.runtime.journal.rows import as_bytes, from_bytes, solved_of
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.pieces import Piece, Pieces
from torchrel.runtime.table import Table
from torchrel.runtime.workers.dispatch import Workers
from torchrel.runtime.workers.parcels import Parcel, Raised, attempt

# What torch and NumPy say when a batch meets ``if``, ``float`` or a function of ``math``.
_WRITTEN_FOR_ONE_POINT = re.compile(
    r"more than one (value|element) is ambiguous|can be converted to Python scalars"
    r"|cannot be converted to Scalar"
)
# A batched model's rounding may depend on the size of its batch. So the number of pieces is fixed,
# and does not follow the number of workers.
_PIECES = 64
# A point is asked again soon or never, as when only an input that the solver ignores has moved.
_POINTS_REMEMBERED = 20_000

Inputs = Tensor | dict[str, Tensor]
#: Points of standard normal space, and their problem, which a question varies.
Batch = tuple[Problem, Tensor]
#: Some places of a batch, and their numbers.
_Part = tuple[Piece, Solved]


class Unanswered(Exception):
    """A run whose calls are made by hand has come to points that the journal does not hold."""

    def __init__(self, ids: list[int], table: Tensor) -> None:
        self.ids = ids
        self.table = table


class Caller:
    """Calls a problem's expensive part, and charges the calls to a budget.

    Attributes:
        n_errors, n_collapses: The calls that gave no result, and those that raised ``Collapse``.
        n_recovered: The lost calls that a retry or a stand-in made good.
        before_calling: Runs before a round that the journal cannot answer in full.
        by_hand: Whether to raise ``Unanswered`` in place of calling.
    """

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        workers: Workers | None = None,
        journal: Journal | None = None,
    ) -> None:
        self._problem = problem
        self.journal = journal
        self._n_pieces = 1 if workers is None else _PIECES
        self.pieces = Pieces(problem, workers)
        self._attempt = Parcel(partial(attempt, problem.paid_model))
        self.budget = budget
        self.table = Table(problem)
        self.expensive = problem.inputs.coordinates_of(self.table.names)
        self._memory: OrderedDict[bytes, tuple[Solved, int]] | None = None
        self._like: Solved | None = None
        self.by_hand = False
        self.n_errors = self.n_collapses = self.n_recovered = 0
        self.before_calling: Callable[[], None] = lambda: None

    def reuse_answers(self, wanted: bool) -> None:
        """Switch the cache of recent answers on or off. It serves a solver that ignores inputs."""
        self._memory = OrderedDict() if wanted and not self.expensive.all() else None

    @property
    def logic(self) -> Logic:
        """What the columns are, which the first call with a result settles."""
        return SINGLE if self._like is None else self._like.logic

    def solve(self, batches: Sequence[Batch], *, repeats: int = 0, singly: bool = False) -> Solved:
        """Some batches, in one round. One that raises is asked again point by point.

        The last ``repeats`` points are each called alone, whatever is known of them.
        """
        singly |= self._problem.call == "scalar"
        if self.journal is None and self._memory is None and len(batches) == 1 and not singly:
            # No point is looked up, so the time and the memory of a table can be saved.
            problem, u = batches[0]
            if solved := self._round(u, partial(_inputs_at, problem), repeats, singly=False):
                return solved
            singly = True
        table = torch.cat([self.table.at(u, problem) for problem, u in batches])
        return self.solve_table(table, repeats=repeats, singly=singly)

    def solve_table(self, table: Tensor, *, repeats: int = 0, singly: bool = False) -> Solved:
        """As ``solve``, for rows of the solver's own inputs."""
        journal = self.journal
        first = self.budget.n_calls
        singly |= self._problem.call == "scalar"
        if journal and not singly and (raised := journal.remembered("raised", table)):
            self.budget.charge(raised[0])
        elif solved := self._round(table, self.table.inputs, repeats, singly=singly):
            return solved
        elif journal:
            journal.remember("raised", first, table, self.budget.n_calls - first)
        return self.solve_table(table, repeats=repeats, singly=True)

    def timed(self, problem: Problem, u: Tensor) -> float | None:
        """The seconds that one batch takes, or None if it raises. Its answers are dropped."""
        self.budget.charge(len(u))
        answers = list(self._outputs(u, [range(len(u))], partial(_inputs_at, problem)))
        if any(isinstance(output, Raised) for _, output, _ in answers):
            return None
        return sum(seconds for _, _, seconds in answers)

    def count(self, solved: Solved) -> None:
        """Note how some paid calls ended."""
        if not solved.complete:
            self.n_errors += int(solved.unanswered.sum())
            self.n_collapses += int(solved.collapsed.sum())

    def stacked(self, parts: Sequence[Solved]) -> Solved:
        """Parts as one batch, with the columns of the first call that had a result."""
        parts = [part.only(self._problem.outputs) for part in parts]
        if self._like is None:
            self._like = next((part for part in parts if not part.blank), None)
        like = self._like or parts[0]
        if len(parts) == 1 and parts[0].logic == like.logic and parts[0].complete:
            return parts[0]
        values = torch.cat([self._fitted(part, like) for part in parts])
        names = sorted({tag for part in parts for tag in part.tags})
        tags = {tag: torch.cat([part.tagged(tag) for part in parts]) for tag in names}
        labelled = any(part.logic.labelled for part in (like, *parts))
        error = next((part.error for part in parts if part.error), None)
        return Solved(values, replace(like.logic, labelled=labelled), tags, error, like.system)

    def overlaid(self, solved: Solved, rows: Tensor, again: Solved) -> Solved:
        """A batch in which some rows have new answers."""
        places = indices(rows, len(solved.values) + len(rows))
        old, new = places.tensor_split([len(solved.values)])
        return self.stacked([solved, again])[old.index_put((rows,), new)]

    def stored(self, rows: Sequence[Row], device: torch.device) -> tuple[Tensor, Solved]:
        """The inputs and the outputs in some rows of a journal."""
        table = from_bytes([row.point for row in rows], device)
        return table, self._placed(solved_of(dict(enumerate(rows)), device))

    def _placed(self, parts: Sequence[_Part]) -> Solved:
        parts = sorted(parts, key=lambda part: part[0][0])
        solved = self.stacked([own for _, own in parts])
        if all(isinstance(places, range) for places, _ in parts):
            return solved
        return solved[solved.values.new_tensor([i for own, _ in parts for i in own]).argsort()]

    def _fitted(self, solved: Solved, like: Solved) -> Tensor:
        """A part's numbers in the columns of another."""
        values = solved.values
        shape = (len(values), like.values.shape[1])
        if solved.blank:
            return values[:, :1].expand(shape)
        if solved.logic == like.logic and values.shape == shape:
            return values
        if self._problem.solver is not None or self._problem.given:
            raise ModelError(
                f"The solver gave {', '.join(like.logic.names[:9])} at one point and "
                f"{', '.join(solved.logic.names[:9])} at another. Give the same at every point."
            )
        # A dict's keys may come and go. One that is absent is safe, and one that is new is kept
        # in the margin by lowering all the others to it.
        margins = dict(
            zip(solved.logic.names, self._problem.response(solved).margins.T, strict=True)
        )
        safe = torch.full_like(values[:, 0], torch.inf)
        columns = torch.stack([margins.pop(name, safe) for name in like.logic.names], 1)
        new = torch.stack([safe, *margins.values()], 1).amin(1, keepdim=True)
        fitted = columns.minimum(new)
        return fitted if like.logic.labelled else self._problem.to_response(fitted)

    def _round(
        self, points: Tensor, inputs_of: Callable[[Tensor], Inputs], repeats: int, *, singly: bool
    ) -> Solved | None:
        """None if a batch of several points raised."""
        journal = self.journal
        memory = self._memory
        n = len(points)
        own = n - repeats
        budget = self.budget
        budget.check_time()
        keys = as_bytes(points) if journal or memory is not None else []
        missing: Piece = range(n)
        if memory is not None:
            firsts = {keys[i]: i for i in reversed(range(own)) if keys[i] not in memory}
            missing = [*sorted(firsts.values()), *range(own, n)]
        paid = missing
        parts: list[_Part] = []
        if journal:
            calls, stored = journal.recall(budget.n_calls, keys, missing, own)
            paid = [*calls]
            parts += solved_of(stored, points.device)
            missing = [i for i in missing if i not in stored]
        end = budget.n_calls + len(paid)
        budget.charge(len(paid), n - len(paid), len(missing))
        if journal and missing:
            if self.by_hand:
                raise Unanswered(journal.ask([calls[i] for i in missing]), points[missing])
            self.before_calling()
        size = 1 if singly else math.ceil(own / self._n_pieces)
        first_repeat = bisect_left(missing, own)
        pieces = _split(missing[:first_repeat], size) + _split(missing[first_repeat:], 1)
        raised = False
        with closing(self._outputs(points, pieces, inputs_of)) as answers:
            for piece, output, seconds in answers:
                budget.n_calls += len(piece)
                if isinstance(output, Raised) and not singly and own > 1 and piece[0] < own:
                    raised = True
                solved = self._read(output, len(piece), points.device)
                parts.append((piece, solved))
                if journal and not (raised and isinstance(output, Raised)):
                    journal.record([calls[i] for i in piece], solved, seconds)
                if budget.n_calls < end:
                    budget.check_time()
        if journal:
            journal.commit()
        if raised:
            return None
        solved = self._placed(parts if memory is None else self._recollected(parts, keys, own))
        self.count(solved if len(paid) == n else solved[paid])
        return solved

    def _recollected(self, parts: list[_Part], points: list[bytes], own: int) -> list[_Part]:
        """Parts for every place of a batch, from the new ones and from memory."""
        memory = self._memory
        assert memory is not None
        new = {i: (solved, row) for places, solved in parts for row, i in enumerate(places)}
        memory.update((points[i], source) for i, source in new.items() if i < own)
        sources: dict[int, tuple[Solved, list[int], list[int]]] = {}
        for place, point in enumerate(points):
            solved, row = new.get(place) or memory[point]
            _, places, rows = sources.setdefault(id(solved), (solved, [], []))
            places.append(place)
            rows.append(row)
        for piece, solved in parts if self._problem.expects_losses else ():
            for row in rows_where(solved.only(self._problem.outputs).unanswered).tolist():
                memory.pop(points[piece[row]], None)
        while len(memory) > _POINTS_REMEMBERED:
            memory.popitem(last=False)
        return [(places, solved[rows]) for solved, places, rows in sources.values()]

    def _outputs(
        self, points: Tensor, pieces: list[Piece], inputs_of: Callable[[Tensor], Inputs]
    ) -> Generator[tuple[Piece, object, float]]:
        """Each piece as it finishes, with what the model returned and the seconds that it took."""
        return self.pieces.map(
            self._attempt, points, pieces, lambda rows: self._problem.arguments(inputs_of(rows))
        )

    def _read(self, output: object, n: int, device: torch.device) -> Solved:
        if not isinstance(output, Raised):
            with torch.no_grad():
                return self._problem.parse(output, n, device)
        if n > 1 and _WRITTEN_FOR_ONE_POINT.search(output.reason):
            raise ModelError(
                f"The model cannot take a batch of points ({output.reason}). If it is written for "
                'one point, with `if` or the math module, use call="scalar".'
            ) from output.error
        if output.collapse:
            return Solved.collapse(n, device)
        if self._problem.on_error == "raise" and not self._problem.retries:
            raise ModelError(f"The model raised {output.reason}") from output.error
        return Solved.missing(n, device, output.reason)


def _inputs_at(problem: Problem, u: Tensor) -> Inputs:
    """In tensors of the model's own, which it may change in place."""
    inputs = problem.expensive_inputs(problem.to_physical(u))
    if isinstance(inputs, Tensor):
        return inputs.detach()
    return {name: values.detach() for name, values in inputs.items()}


def _split(places: Piece, size: int) -> list[Piece]:
    return [places[start : start + size] for start in range(0, len(places), max(size, 1))]
