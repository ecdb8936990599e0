"""Gets a batch's numbers: from memory, the journal, workers, or the dear part in this process."""

import re
from collections import OrderedDict
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.runtime.journal.rows import as_bytes, solved_of
from torchrel.runtime.journal.store import Journal, Recalled
from torchrel.runtime.table import Table
from torchrel.runtime.threads import users_threads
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

#: Some places of a batch, and their numbers.
_Part = tuple[list[int], Solved]


class Unanswered(Exception):
    """A run whose calls are made by hand has come to points that the journal does not hold."""

    def __init__(self, ids: list[int], table: Tensor) -> None:
        self.ids, self.table = ids, table


class Caller:
    """Calls a problem's dear part.

    Args:
        charge: Told how many calls a round pays for before it starts, and how many it gets free.
        spent: The calls so far.

    Attributes:
        unanswered: The calls of the latest round that have not finished.
        by_hand: Whether to raise ``Unanswered`` in place of calling.
    """

    def __init__(
        self,
        problem: Problem,
        charge: Callable[[int, int], None],
        spent: Callable[[], int],
        workers: Workers | None,
        journal: Journal | None,
    ) -> None:
        self._problem, self._charge, self._spent = problem, charge, spent
        self._workers, self._journal, self.table = workers, journal, Table(problem)
        self._attempt = Parcel(partial(attempt, problem.dear))
        self._differentiate = Parcel(partial(_slopes, problem))
        self.dear = problem.inputs.coordinates_of(self.table.names)
        self._memory = None if self.dear.all() else OrderedDict[bytes, tuple[Solved, int]]()
        self._like: Solved | None = None
        self.unanswered, self.by_hand = 0, False

    def solve(self, inputs: Sequence[Tensor | dict[str, Tensor]]) -> Solved:
        """Some batches, in one round. One that raises is asked again point by point."""
        batched, journal = self._problem.call != "scalar", self._journal
        if (
            batched
            and len(inputs) == 1
            and not (journal or self._workers or self._memory is not None)
        ):
            if (solved := self._direct(inputs[0])) is not None:
                return solved
            batched = False
        table = torch.cat([self.table.of(batch) for batch in inputs])
        if batched and journal and (raised := journal.remembered("raised", table)):
            self._charge(raised[0], 0)
        elif batched:
            first = self._spent()
            if (solved := self._round(table, singly=False)) is not None:
                return solved
            if journal:
                journal.remember("raised", first, table, self._spent() - first)
        solved = self._round(table, singly=True)
        assert solved is not None
        return solved

    def afresh(self, table: Tensor) -> Solved:
        """Each row alone, whatever is stored. The caller does the counting."""
        pieces = [[i] for i in range(len(table))]
        return self.joined(list(self._solved(table, pieces)), len(table))

    def gradient(self, u: Tensor, column: int | None, scales: Tensor | None) -> Tensor | None:
        number, u, journal = self._spent(), u.detach(), self._journal
        kind = "gradient" if column is None else f"gradient {column}"
        self._charge(len(u), 0)
        if journal and (known := journal.remembered(kind, u)):
            return None if known[0] is None else u.new_tensor(known[0])
        ((_, found),) = self._map(self._differentiate, iter([(0, (u.clone(), column, scales))]))
        if journal:
            journal.remember(kind, number, u, None if found is None else found.tolist())
        return found  # type: ignore[no-any-return]

    def joined(self, parts: Sequence[_Part], n: int) -> Solved:
        """Parts as one batch, with the columns of the first call that had a result."""
        own = [(places, solved.only(self._problem.outputs)) for places, solved in parts]
        if self._like is None:
            self._like = next((solved for _, solved in own if not solved.blank), None)
        like = self._like or own[0][1]
        if len(own) == 1 and own[0][1].logic == like.logic and own[0][0] == [*range(n)]:
            return (
                own[0][1]
                if not own[0][1].blank
                else replace(own[0][1], values=self._fitted(own[0][1], like))
            )
        own.sort(key=lambda part: part[0][0])
        order = like.values.new_tensor([i for places, _ in own for i in places]).argsort()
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

    def _direct(self, inputs: Tensor | dict[str, Tensor]) -> Solved | None:
        """A batch that nothing stores or shares out, or None if it raised."""
        like = inputs if isinstance(inputs, Tensor) else next(iter(inputs.values()))
        self._charge(n := len(like), 0)
        self.unanswered = n
        own = (
            inputs.clone()
            if isinstance(inputs, Tensor)
            else {k: v.clone() for k, v in inputs.items()}
        )
        with users_threads():
            output = self._attempt.value(self._problem.arguments(own))
        solved, self.unanswered = self._read(output, n, like.device), 0
        if solved.error is not None and n > 1:
            return None
        if (
            self._like is not None
            and solved.logic == self._like.logic
            and solved.values.shape[1] == self._like.values.shape[1]
        ):
            return solved.only(self._problem.outputs)
        return self.joined([([*range(n)], solved)], n)

    def _round(self, table: Tensor, *, singly: bool) -> Solved | None:
        """None if a batch of several points raised."""
        journal, memory, first, n = self._journal, self._memory, self._spent(), len(table)
        points = as_bytes(table) if journal or memory is not None else []
        places = [*range(n)]
        if memory is not None:
            places = sorted(
                {points[i]: i for i in reversed(places) if points[i] not in memory}.values()
            )
        stored, free = journal.recall(first, points, places) if journal else Recalled({}, set())
        numbers = {
            i: number for number, i in enumerate((i for i in places if i not in free), first)
        }
        self._charge(len(numbers), n - len(numbers))
        found = [*stored]
        parts = [
            ([found[i] for i in rows], s) for rows, s in solved_of([*stored.values()], table.device)
        ]
        missing = [i for i in places if i not in stored]
        if missing and self.by_hand:
            assert journal is not None
            ids = journal.ask([numbers[i] for i in missing], [points[i] for i in missing])
            raise Unanswered(ids, table[missing])
        self.unanswered, raised = len(missing), False
        size = 1 if singly else n if self._workers is None else -(-n // _PIECES)
        pieces = [[*piece] for _, piece in groupby(missing, lambda i: i // size)]
        with closing(self._solved(table, pieces)) as answers:
            for piece, solved in answers:
                parts.append((piece, solved))
                if solved.error is not None and not singly and n > 1:
                    raised = True
                elif journal:
                    journal.record([numbers[i] for i in piece], [points[i] for i in piece], solved)
                self.unanswered -= len(piece)
        if raised:
            return None
        return self.joined(parts if memory is None else self._recollected(parts, points), n)

    def _recollected(self, parts: list[_Part], points: list[bytes]) -> list[_Part]:
        """Parts for every place of a batch, from the new ones and from memory."""
        memory = self._memory
        assert memory is not None
        for places, solved in parts:
            memory.update((points[place], (solved, row)) for row, place in enumerate(places))
        sources: dict[int, tuple[Solved, list[int], list[int]]] = {}
        for place, point in enumerate(points):
            solved, row = memory[point]
            _, places, rows = sources.setdefault(id(solved), (solved, [], []))
            places.append(place)
            rows.append(row)
        while len(memory) > _POINTS_REMEMBERED:
            memory.popitem(last=False)
        return [(places, solved[rows]) for solved, places, rows in sources.values()]

    def _solved(self, table: Tensor, pieces: list[list[int]]) -> Generator[_Part, None, None]:
        arguments = (self._problem.arguments(self.table.inputs(table[piece])) for piece in pieces)
        with closing(self._map(self._attempt, enumerate(arguments))) as outputs:
            for index, output in outputs:
                yield pieces[index], self._read(output, len(pieces[index]), table.device)

    def _map(
        self, function: Parcel, tasks: Iterator[tuple[int, Any]]
    ) -> Generator[tuple[int, Any], None, None]:
        with users_threads():
            if self._workers is None:
                yield from ((key, function.value(task)) for key, task in tasks)
            else:
                yield from self._workers.map(function, tasks)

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
        if self._problem.on_error == "raise":
            raise ModelError(f"The model raised {output.reason}") from output.error
        return Solved.missing(n, device, output.reason)


def _slopes(problem: Problem, task: tuple[Tensor, int | None, Tensor | None]) -> Tensor | None:
    u, column, scales = task[0].detach().requires_grad_(), *task[1:]
    # A model that cannot be traced raises in ways of its own. ``evaluate`` reports real faults.
    with torch.enable_grad(), suppress(Exception):
        x = problem.to_physical(u).clone()
        response = replace(problem.read(problem.invoke(x), x), scales=scales)
        margin = response.g if column is None else response.margins[:, column]
        return torch.autograd.grad(margin.sum(), u)[0]
    return None
