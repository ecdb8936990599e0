"""Gets a batch's numbers: from memory, the journal, workers, or the model in this process."""

import re
from collections import OrderedDict
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import groupby

import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.runtime.budget import Budget
from torchrel.runtime.journal.database import Row
from torchrel.runtime.journal.rows import as_bytes, solved_of
from torchrel.runtime.journal.store import Call, Journal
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
        self._journal = journal
        self._shares_out = workers is not None
        self._pieces = Pieces(problem, workers)
        self._attempt = Parcel(partial(attempt, problem.paid_model))
        self.budget = budget
        self.table = Table(problem)
        self.expensive = problem.inputs.coordinates_of(self.table.names)
        self._memory: OrderedDict[bytes, tuple[Solved, int]] | None = None
        self._like: Solved | None = None
        self.by_hand = False
        self.n_errors = self.n_collapses = 0
        self.before_calling: Callable[[], None] = lambda: None

    def remember(self, wanted: bool) -> None:
        """Say whether a point that the solver has just seen is free, where it ignores inputs."""
        self._memory = OrderedDict() if wanted and not self.expensive.all() else None

    @property
    def _plain(self) -> bool:
        """Whether it takes batches, of which nothing is stored."""
        return self._problem.call != "scalar" and self._journal is None and self._memory is None

    def solve(self, batches: Sequence[Batch], *, repeats: int = 0, singly: bool = False) -> Solved:
        """Some batches, in one round. One that raises is asked again point by point.

        The last ``repeats`` points are each called alone, whatever is known of them.
        """
        if self._plain and len(batches) == 1 and not (repeats or singly):
            problem, u = batches[0]
            solved = self._direct(u, partial(_inputs_at, problem))
            return solved or self.solve(batches, singly=True)
        table = torch.cat([self.table.at(u, problem) for problem, u in batches])
        return self.solve_table(table, repeats=repeats, singly=singly)

    def solve_table(self, table: Tensor, *, repeats: int = 0, singly: bool = False) -> Solved:
        """As ``solve``, for rows of the solver's own inputs."""
        journal = self._journal
        first = self.budget.n_calls
        solved = None
        if singly or self._problem.call == "scalar":
            pass
        elif self._plain and not repeats:
            solved = self._direct(table, self.table.inputs)
        elif journal and (raised := journal.remembered("raised", table)):
            self.budget.charge(raised[0])
        else:
            solved = self._round(table, repeats, singly=False)
            if journal and solved is None:
                journal.remember("raised", first, table, self.budget.n_calls - first)
        solved = solved or self._round(table, repeats, singly=True)
        assert solved is not None
        return solved

    def afresh(self, table: Tensor, *, together: bool = False) -> Solved:
        """Each row alone, or all ``together`` if the model takes batches. Nothing is counted."""
        n = len(table)
        size = n if together and self._problem.call != "scalar" else 1
        answers = self._outputs(table, _split(n, size), self.table.inputs)
        parts = [(rows, self._read(output, len(rows), table.device)) for rows, output, _ in answers]
        return self.joined(parts, n)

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

    def joined(self, parts: Sequence[_Part], n: int) -> Solved:
        """Parts as one batch, with the columns of the first call that had a result."""
        own = [(places, solved.only(self._problem.outputs)) for places, solved in parts]
        own.sort(key=lambda part: part[0][0])
        if self._like is None:
            self._like = next((solved for _, solved in own if not solved.blank), None)
        like = self._like or own[0][1]
        order: Tensor | slice = slice(None)
        if not all(isinstance(places, range) for places, _ in own):
            order = like.values.new_tensor([i for places, _ in own for i in places]).argsort()
        elif len(own) == 1 and own[0][1].logic == like.logic and own[0][1].complete:
            return own[0][1]
        values = torch.cat([self._fitted(solved, like) for _, solved in own])[order]
        tags = {
            tag: torch.cat(
                [s.tags.get(tag, torch.zeros_like(s.values[:, 0]).bool()) for _, s in own]
            )[order]
            for tag in sorted({tag for _, solved in own for tag in solved.tags})
        }
        labelled = like.logic.labelled or any(solved.logic.labelled for _, solved in own)
        error = next((solved.error for _, solved in own if solved.error), None)
        return Solved(values, replace(like.logic, labelled=labelled), tags, error, like.system)

    def overlaid(self, solved: Solved, rows: Tensor, again: Solved) -> Solved:
        """A batch in which some rows have new answers."""
        kept = torch.ones_like(solved.unanswered).index_fill(
            0, rows.to(solved.values.device), False
        )
        parts = [(kept.nonzero()[:, 0].tolist(), solved[kept]), (rows.tolist(), again)]
        return self.joined([part for part in parts if part[0]], len(kept))

    def _fitted(self, solved: Solved, like: Solved) -> Tensor:
        """A part's numbers in the columns of another."""
        shape = (len(solved.values), like.values.shape[1])
        if solved.blank:
            return solved.values[:, :1].expand(shape)
        if solved.logic == like.logic and solved.values.shape == shape:
            return solved.values
        if self._problem.solver is not None or self._problem.given:
            raise ModelError(
                f"The solver gave {', '.join(like.logic.names[:9])} at one point and "
                f"{', '.join(solved.logic.names[:9])} at another. Give the same at every point."
            )
        # A dict's keys may come and go. One that is absent is safe, and one that is new is kept
        # in the margin by lowering all the others to it.
        margins = dict(
            zip(solved.logic.names, self._problem.criterion.apply(solved).margins.T, strict=True)
        )
        safe = torch.full_like(solved.values[:, 0], torch.inf)
        columns = torch.stack([margins.pop(name, safe) for name in like.logic.names], 1)
        new = torch.stack([safe, *margins.values()], 1).amin(1, keepdim=True)
        fitted = columns.minimum(new)
        return fitted if like.logic.labelled else self._problem.to_response(fitted)

    def _direct(self, points: Tensor, inputs_of: Callable[[Tensor], Inputs]) -> Solved | None:
        """A batch of which nothing is stored, or None if it raised."""
        n = len(points)
        parts = []
        raised = False
        self.budget.check_time()
        self.budget.charge(n)
        self.budget.in_flight = n
        with closing(self._outputs(points, _split(n, self._piece_size(n)), inputs_of)) as answers:
            for piece, output, _ in answers:
                raised |= isinstance(output, Raised) and n > 1
                parts.append((piece, self._read(output, len(piece), points.device)))
                self.budget.note_finished(len(piece))
        if raised:
            return None
        solved = self.joined(parts, n)
        self.count(solved)
        return solved

    def _piece_size(self, n: int) -> int:
        return -(-n // _PIECES) if self._shares_out else n

    def _round(self, table: Tensor, repeats: int, *, singly: bool) -> Solved | None:
        """None if a batch of several points raised."""
        journal = self._journal
        memory = self._memory
        n = len(table)
        own = len(table) - repeats
        self.budget.check_time()
        points = as_bytes(table) if journal or memory is not None else []
        places = [*range(own)]
        if memory is not None:
            places = sorted(
                {points[i]: i for i in reversed(places) if points[i] not in memory}.values()
            )
        places += range(own, n)
        calls = dict[int, Call]()
        stored = dict[int, Row]()
        if journal:
            calls, stored = journal.recall(self.budget.n_calls, points, places, own)
        paid = len(calls if journal else places)
        self.budget.charge(paid, n - paid)
        found = [*stored]
        parts: list[_Part] = [
            ([found[i] for i in rows], s) for rows, s in solved_of([*stored.values()], table.device)
        ]
        missing = [i for i in places if i not in stored]
        if missing and self.by_hand:
            assert journal is not None
            raise Unanswered(journal.ask([calls[i] for i in missing]), table[missing])
        self.budget.in_flight = len(missing)
        raised = False
        if missing:
            self.before_calling()
        size = 1 if singly else self._piece_size(own)
        pieces = [[*piece] for _, piece in groupby(missing, lambda i: i // size if i < own else ~i)]
        with closing(self._outputs(table, pieces, self.table.inputs)) as answers:
            for piece, output, seconds in answers:
                if isinstance(output, Raised) and not singly and own > 1 and piece[0] < own:
                    raised = True
                parts.append((piece, solved := self._read(output, len(piece), table.device)))
                if journal and not (raised and isinstance(output, Raised)):
                    journal.record([calls[i] for i in piece], solved, seconds)
                self.budget.note_finished(len(piece))
        if raised:
            return None
        if memory is None:
            solved = self.joined(parts, n)
        else:
            solved = self.joined(self._recollected(parts, points, own), n)
        self.count(solved if paid == n else solved[[*calls] if journal else places])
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
            for row in solved.only(self._problem.outputs).unanswered.nonzero()[:, 0].tolist():
                memory.pop(points[piece[row]], None)
        while len(memory) > _POINTS_REMEMBERED:
            memory.popitem(last=False)
        return [(places, solved[rows]) for solved, places, rows in sources.values()]

    def _outputs(
        self, points: Tensor, pieces: Sequence[Piece], inputs_of: Callable[[Tensor], Inputs]
    ) -> Generator[tuple[Piece, object, float], None, None]:
        """Each piece as it finishes, with what the model returned and the seconds that it took."""
        return self._pieces.map(
            self._attempt, points, [*pieces], lambda rows: self._problem.arguments(inputs_of(rows))
        )

    def _read(self, output: object, n: int, device: torch.device) -> Solved:
        if not isinstance(output, Raised):
            solved = self._problem.parse(output, n, device)
            return (
                replace(solved, values=solved.values.detach())
                if solved.values.requires_grad
                else solved
            )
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


def _split(n: int, size: int) -> list[range]:
    return [range(start, min(start + size, n)) for start in range(0, n, size)]
