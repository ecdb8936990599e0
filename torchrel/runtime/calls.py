"""Gets a batch's numbers: from memory, the journal, workers, or the model in this process."""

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
from torchrel.runtime.journal.database import Row
from torchrel.runtime.journal.rows import as_bytes, solved_of
from torchrel.runtime.journal.store import Call, Journal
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

Inputs = Tensor | dict[str, Tensor]
#: Some places of a batch, and their numbers.
_Part = tuple[list[int], Solved]


class Unanswered(Exception):
    """A run whose calls are made by hand has come to points that the journal does not hold."""

    def __init__(self, ids: list[int], table: Tensor) -> None:
        self.ids, self.table = ids, table


class Caller:
    """Calls a problem's expensive part.

    Args:
        charge: Told how many calls a round pays for before it starts, and how many it gets free.
        spent: The calls so far.

    Attributes:
        in_flight: The calls of the latest round that have not finished.
        n_errors, n_collapses: The calls that gave no result, and those that raised ``Collapse``.
        before_calling: Runs before a round that the journal cannot answer in full.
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
        self._attempt = Parcel(partial(attempt, problem.paid_model))
        self._differentiate = Parcel(partial(_slopes, problem))
        self.expensive = problem.inputs.coordinates_of(self.table.names)
        self._memory = None if self.expensive.all() else OrderedDict[bytes, tuple[Solved, int]]()
        self._like: Solved | None = None
        self.in_flight, self.by_hand = 0, False
        self.n_errors = self.n_collapses = 0
        self.before_calling: Callable[[], None] = lambda: None

    def solve(self, inputs: Sequence[Inputs], *, repeats: int = 0, singly: bool = False) -> Solved:
        """Some batches, in one round. One that raises is asked again point by point.

        The last ``repeats`` points are each called alone, whatever is known of them.
        """
        batched, journal = self._problem.call != "scalar" and not singly, self._journal
        stored_or_shared = journal or self._workers or self._memory is not None
        if batched and len(inputs) == 1 and not (stored_or_shared or repeats):
            if (solved := self.direct(inputs[0])) is not None:
                return solved
            batched = False
        table = torch.cat([self.table.of(batch) for batch in inputs])
        if batched and journal and (raised := journal.remembered("raised", table)):
            self._charge(raised[0], 0)
        elif batched:
            first = self._spent()
            if (solved := self._round(table, repeats, singly=False)) is not None:
                return solved
            if journal:
                journal.remember("raised", first, table, self._spent() - first)
        solved = self._round(table, repeats, singly=True)
        assert solved is not None
        return solved

    def afresh(self, table: Tensor) -> Solved:
        """Each row alone, with nothing stored or counted."""
        answers = self._outputs(table, [[i] for i in range(len(table))])
        parts = [(piece, self._read(output, 1, table.device)) for piece, output, _ in answers]
        return self.joined(parts, len(table))

    def timed(self, inputs: Inputs) -> float | None:
        """The seconds that one batch takes, or None if it raises. Its answers are dropped."""
        table = self.table.of(inputs)
        self._charge(len(table), 0)
        ((_, output, seconds),) = self._outputs(table, [[*range(len(table))]])
        return None if isinstance(output, Raised) else seconds

    def count(self, solved: Solved) -> None:
        """Note how some paid calls ended."""
        if solved.values.isnan().any():
            self.n_errors += int(solved.unanswered.sum())
            self.n_collapses += int(solved.collapsed.sum())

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

    def direct(self, inputs: Inputs) -> Solved | None:
        """A batch that nothing stores or shares out, or None if it raised."""
        like = inputs if isinstance(inputs, Tensor) else next(iter(inputs.values()))
        self._charge(n := len(like), 0)
        self.in_flight = n
        own = (
            inputs.clone()
            if isinstance(inputs, Tensor)
            else {k: v.clone() for k, v in inputs.items()}
        )
        with users_threads():
            output, _ = self._attempt.value(self._problem.arguments(own))
        solved, self.in_flight = self._read(output, n, like.device), 0
        if isinstance(output, Raised) and n > 1:
            return None
        self.count(solved := solved.only(self._problem.outputs))
        if (
            self._like is not None
            and solved.logic == self._like.logic
            and solved.values.shape[1] == self._like.values.shape[1]
        ):
            return solved
        return self.joined([([*range(n)], solved)], n)

    def _round(self, table: Tensor, repeats: int, *, singly: bool) -> Solved | None:
        """None if a batch of several points raised."""
        journal, memory, n, own = self._journal, self._memory, len(table), len(table) - repeats
        points = as_bytes(table) if journal or memory is not None else []
        places = [*range(own)]
        if memory is not None:
            places = sorted(
                {points[i]: i for i in reversed(places) if points[i] not in memory}.values()
            )
        places += range(own, n)
        calls, stored = dict[int, Call](), dict[int, Row]()
        if journal:
            calls, stored = journal.recall(self._spent(), points, places, own)
        self._charge(paid := len(calls if journal else places), n - paid)
        found = [*stored]
        parts = [
            ([found[i] for i in rows], s) for rows, s in solved_of([*stored.values()], table.device)
        ]
        missing = [i for i in places if i not in stored]
        if missing and self.by_hand:
            assert journal is not None
            raise Unanswered(journal.ask([calls[i] for i in missing]), table[missing])
        self.in_flight, raised = len(missing), False
        if missing:
            self.before_calling()
        size = 1 if singly else own if self._workers is None else -(-own // _PIECES)
        pieces = [[*piece] for _, piece in groupby(missing, lambda i: i // size if i < own else ~i)]
        with closing(self._outputs(table, pieces)) as answers:
            for piece, output, seconds in answers:
                if isinstance(output, Raised) and not singly and own > 1 and piece[0] < own:
                    raised = True
                parts.append((piece, solved := self._read(output, len(piece), table.device)))
                if journal and not (raised and isinstance(output, Raised)):
                    journal.record([calls[i] for i in piece], solved, seconds)
                self.in_flight -= len(piece)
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
        for places, solved in parts if self._problem.expects_losses else ():
            for row in solved.only(self._problem.outputs).unanswered.nonzero()[:, 0].tolist():
                memory.pop(points[places[row]], None)
        while len(memory) > _POINTS_REMEMBERED:
            memory.popitem(last=False)
        return [(places, solved[rows]) for solved, places, rows in sources.values()]

    def _outputs(
        self, table: Tensor, pieces: list[list[int]]
    ) -> Generator[tuple[list[int], object, float], None, None]:
        """Each piece as it finishes, with what the model returned and the seconds that it took."""
        arguments = (self._problem.arguments(self.table.inputs(table[piece])) for piece in pieces)
        with closing(self._map(self._attempt, enumerate(arguments))) as outputs:
            for index, (output, seconds) in outputs:
                yield pieces[index], output, seconds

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
        if output.collapse:
            return Solved.collapse(n, device)
        if self._problem.on_error == "raise" and not self._problem.retries:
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
