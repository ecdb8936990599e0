"""Every call of one solver, so that none is paid for twice.

A result answers any call at exactly its point. It counts as a call again only in the analysis that
paid for it, so a resumed run reports what an unbroken one would. A repeat, or a call with no
result, answers only that very call of that analysis.
"""

import json
import sys
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from hashlib import sha256
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.problem.solvers.scripts import is_script
from torchrel.runtime.journal.database import Database, Row
from torchrel.runtime.journal.fingerprint import Fingerprint
from torchrel.runtime.journal.migration import migrate
from torchrel.runtime.journal.rows import (
    as_bytes,
    columns_of,
    from_bytes,
    is_result,
    read_notes,
)
from torchrel.runtime.table import Table

# A commit waits milliseconds for the disk. So a call that is quicker than the first of these is
# committed with the rest of its round, or once as much work as the second is waiting.
_SECONDS_OF_A_QUICK_CALL = 0.02
_SECONDS_AT_RISK = 1.0
# The stored calls that are repeated: of a program, of a solver that may have changed unseen, and of
# one whose digests are incomplete or cannot be compared.
_ONE_REPEAT = 1
_FEW_REPEATS = 3
_MORE_REPEATS = 8
# Another processor may move a point by this share without moving the answer.
_SAME_POINT = 1e-9
_MOST_EARLIER = 5000
_MOST_COMPARED = 1000
_DIVERGED = (
    "This run resumes one in the journal, but has chosen other points from call {} on, as another "
    "processor or version can. Those are paid for afresh, and the stored ones are kept."
)


class Journal:
    """An open journal.

    Attributes:
        seed: The run's seed. If none was given, that of the journal's latest run, or ``fresh``.
        doubts: The parts of the solver that cannot be shown to be as they were.
        repeats: How many stored calls should be repeated: at once if there are ``doubts``, and
            otherwise before a new call is paid for.
        warnings: What the result should say of it.
    """

    def __init__(
        self, path: str | PathLike[str], problem: Problem, seed: int | None, fresh: int
    ) -> None:
        self._problem = problem
        self._table = Table(problem)
        self._limit = [problem.threshold, problem.failure]
        self._solver = Fingerprint.of_solver(problem)
        self.database = Database(path)
        self.warnings: list[str] = []
        self._uncommitted: list[Row] = []
        self._seconds_uncommitted = 0.0
        try:
            with self.database.transaction():
                migrate(self.database, problem)
                self._claim()
                self.seed = int(self.database.get("seed", fresh)) if seed is None else seed
                self.database.set(seed=str(self.seed))
            # WAL, which a viewer may have turned on, fails on network disks.
            self.database.query("PRAGMA journal_mode = DELETE")
        except BaseException:
            self.database.close()
            raise

    def begin(self, method: object, budget: object) -> None:
        """Find this run among those that the journal has seen, or add it."""
        database = self.database
        problem = self._problem
        points = torch.cat([problem.origin + level for level in (-2, 0.5, 2)])
        # To six digits, since the last ones vary between processors.
        places = self._table.at(points)[:, :200].flatten().tolist()
        cheap = {} if problem.solver is None else Fingerprint({"": problem.limit_state}).digests
        seen = [(getattr(e, "value", 0), getattr(e, "std", 0)) for e in problem.given]
        described = (self.seed, method, [f"{x:.6g}" for x in places], self._limit, cheap, seen)
        # Three places miss most changes to a choice's weights.
        steps = [f"{x:.6g}" for edges in problem.inputs.choices.values() for x in edges.tolist()]
        analysis = sha256(repr((described, steps) if steps else described).encode()).hexdigest()[
            :16
        ]
        with database.transaction():
            find = "SELECT id, began FROM runs WHERE analysis = ? AND budget = ?"
            if not database.query(find, analysis, repr(budget)):
                began = database.one("SELECT coalesce(max(rowid), 0) FROM calls")
                database.query(
                    "INSERT INTO runs VALUES (NULL, ?, ?, ?)", analysis, repr(budget), began
                )
            ((self._run, self._began),) = database.query(find, analysis, repr(budget))
        kin = database.query("SELECT id FROM runs WHERE analysis = ?", analysis)
        self._kin = {run for (run,) in kin}

    def recall(
        self, first: int, points: list[bytes], places: Sequence[int], first_repeat: int
    ) -> tuple[dict[int, Row], dict[int, Row]]:
        """By place in a batch, the calls that this analysis pays for, and the stored answers.

        The calls are numbered from ``first``. The places from ``first_repeat`` on are repeats.
        """
        stored = defaultdict[tuple[str, bytes], list[Row]](list)
        found = self.database.rows_at([points[i] for i in places], "value", "repeat")
        for row in filter(self._usable, found):
            stored[row.kind, row.point].append(row)
        calls = dict[int, Row]()
        rows = dict[int, Row]()
        for i in places:
            kind = "value" if i < first_repeat else "repeat"
            call = Row(str(self.seed), first + len(calls), kind, points[i], run=self._run)
            known = stored[kind, points[i]]
            own = [row for row in known if self._own(row)]
            answers = [row for row in own if row.number == call.number]
            if not answers and kind == "value":
                answers = [*filter(is_result, own)] or [*filter(is_result, known)]
            if answers:
                rows[i] = max(reversed(answers), key=is_result)
            if own or not answers:
                calls[i] = call
        if missing := {call.number: (i, call) for i, call in calls.items() if i not in rows}:
            rows |= self._nearly(missing)
        return calls, rows

    def record(self, calls: Sequence[Row], solved: Solved, seconds: float) -> None:
        """Store what one task gave, which took the solver that long."""
        self._uncommitted += (
            call._replace(notes=notes, outputs=outputs)
            for call, (notes, outputs) in zip(calls, columns_of(solved), strict=True)
        )
        self._seconds_uncommitted += seconds
        if seconds >= _SECONDS_OF_A_QUICK_CALL or self._seconds_uncommitted >= _SECONDS_AT_RISK:
            self.commit()

    def commit(self) -> None:
        """Write the quick calls that are waiting. Do so at the end of each round."""
        if self._uncommitted:
            self.database.add(self._uncommitted)
        self._uncommitted = []
        self._seconds_uncommitted = 0.0

    def remembered(self, kind: str, u: Tensor) -> list[Any]:
        """What this analysis noted of a batch: its gradients, say, or that it raised."""
        rows = self.database.rows_at([b"".join(as_bytes(u))], kind)
        return [json.loads(row.notes or "null") for row in rows if self._own(row)][-1:]

    def remember(self, kind: str, number: int, u: Tensor, notes: Any) -> None:
        """``notes`` are JSON's values, and tensors."""
        point = b"".join(as_bytes(u))
        text = json.dumps(notes, default=Tensor.tolist)
        self.database.add([Row(str(self.seed), number, kind, point, notes=text, run=self._run)])

    def earlier(self) -> list[Row]:
        """The latest calls that were there when this run first began, one for each point."""
        rows = filter(self._usable, self.database.latest(_MOST_EARLIER, f"rowid <= {self._began}"))
        return [*{row.point: row for row in rows if "only" not in read_notes(row.notes)}.values()]

    def answered(self) -> list[Row]:
        """The latest calls that gave numbers, by which the solver can be tested."""
        return [*filter(self._usable, self.database.latest(_MOST_COMPARED))]

    def vouch(self) -> None:
        """Take the solver as the one that made the stored calls."""
        self.doubts: list[str] = []
        self.repeats = 0
        solver = self._solver
        self.database.set(problem=solver.digests, files=solver.files, python=sys.version_info[:2])

    def refuse(self, reason: str) -> InputError:
        return InputError(
            f"The journal {self.database.path} belongs to another problem. {reason} Give this "
            "solver a journal of its own, or undo the change. If a function's answers are the "
            "same, set its attribute journal_id."
        )

    def forget(self, first: int, *, errors_only: bool) -> None:
        """Drop this run's calls from ``first`` on, so that a mended solver is asked again."""
        self.commit()
        own = "seed = ? AND number >= ? AND run = ?"
        with self.database.transaction():
            for row in self.database.rows(own, str(self.seed), first, self._run):
                lost = row.kind in ("value", "repeat") and not is_result(row)
                if lost or row.kind == "raised" or not errors_only:
                    self.database.remove(row)
            self.note_correction(self._run)

    def note_correction(self, run: int | None) -> None:
        """Some of a run's answers have changed, so it is no surprise if it chooses other points."""
        self.database.set(corrected=[*{*self.database.get("corrected", []), run}])

    def ask(self, calls: Sequence[Row]) -> list[int]:
        """Note calls that are to be made by hand, and return an id for each one's point."""
        database = self.database
        with database.transaction():
            for call in calls:
                values = (call.seed, call.number, call.run, call.point)
                database.query("INSERT OR IGNORE INTO asked VALUES (NULL, ?, ?, ?, ?)", *values)
            ids = dict(database.query("SELECT point, id FROM asked WHERE run = ?", self._run))
            database.set(wanted=[(ids[call.point], call.number, call.kind) for call in calls])
        return [ids[call.point] for call in calls]

    def close(self) -> None:
        with closing(self.database):
            try:
                self.commit()
            finally:
                self._note_changes()

    def _note_changes(self) -> None:
        """What the run itself changed, such as a counter or a log, is not part of the solver."""
        now = Fingerprint.of_solver(self._problem)
        changed = _differing(now.digests | now.files, self._solver.digests | self._solver.files)
        changed = {part for part in changed if not is_script(part)}  # the user edited those
        self.database.set(changing=sorted(changed.union(self.database.get("changing", []))))

    def _own(self, row: Row) -> bool:
        """Whether this analysis made a call. One whose run is not known goes by its seed."""
        return row.run in self._kin or (row.run is None and row.seed == str(self.seed))

    def _usable(self, row: Row) -> bool:
        notes = read_notes(row.notes)
        lacking = set(self._problem.outputs or ()) - notes["logic"].named().keys()
        return not (row.outputs and lacking) and notes.get("only", self._limit) == self._limit

    def _nearly(self, missing: dict[int, tuple[int, Row]]) -> dict[int, Row]:
        """Rows for calls of the same seed and number, at points that differ only by rounding."""
        condition = "seed = ? AND number BETWEEN ? AND ?"
        rows = self.database.rows(condition, str(self.seed), min(missing), max(missing))
        found = {}
        may_stray = self._run in self.database.get("corrected", [])
        for row in rows:
            if not (self._own(row) or (row.kind == "value" and is_result(row))):
                continue
            place, call = missing.get(row.number, (0, None))
            if call is None or call.kind != row.kind or not self._usable(row):
                continue
            was, now = from_bytes([row.point, call.point])
            if (
                (was - now).abs() <= _SAME_POINT * was.abs().clamp(min=1e-3 * was.abs().min())
            ).all():
                found[place] = row
            elif row.run == self._run and not (self.warnings or may_stray):
                self.warnings.append(_DIVERGED.format(row.number + 1))
                warnings.warn(self.warnings[0], stacklevel=2)
        return found

    def _claim(self) -> None:
        """Refuse a solver that has plainly changed, and settle how far to test any other."""
        database = self.database
        solver = self._solver
        if not database.one("SELECT EXISTS (SELECT * FROM calls)"):
            database.set(changing=[], columns=self._table.columns, labels=self._table.labels)
            self.vouch()
            return
        digests = database.get("problem", {})
        files = database.get("files", dict.fromkeys(solver.files))
        if database.get("python") != [*sys.version_info[:2]]:
            # A function's digests hold its bytecode, which differs between versions of Python.
            functions = tuple(solver.functions)
            digests = {part: own for part, own in digests.items() if not part.startswith(functions)}
        changing = set(database.get("changing", []))
        differing = _differing(digests, solver.digests) - changing
        # A part that has come or gone may be only a cache, or a global of an attribute's name.
        unsure = differing & (digests.keys() ^ solver.digests.keys())
        if "model.journal_id" in solver.digests:
            differing -= unsure
            unsure = set()
        refused = sorted(p for p in differing if p not in unsure or p.endswith(".collapse"))
        if database.get("columns") != self._table.columns:
            refused.insert(0, "inputs")
        if refused:
            raise self.refuse(f"These differ: {', '.join(refused[:5])}.")
        edited = _differing(files, solver.files) & files.keys() - changing
        self.doubts = sorted(unsure | edited) or solver.functions[:1]
        if unsure or not solver.complete:
            self.repeats = _MORE_REPEATS
        elif self.doubts:
            self.repeats = _FEW_REPEATS
        elif solver.runs_a_program:
            self.repeats = _ONE_REPEAT
        else:
            self.vouch()


def _differing(one: Mapping[str, object], other: Mapping[str, object]) -> set[str]:
    return {part for part, _ in one.items() ^ other.items()}
