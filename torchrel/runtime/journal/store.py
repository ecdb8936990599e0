"""Every call of one solver, so that none is paid for twice.

A row answers any call at exactly its point. It counts as a call again only in the analysis that
paid for it, so a resumed run reports what an unbroken one would.
"""

import json
import time
import warnings
from collections.abc import Sequence
from hashlib import sha256
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.runtime.journal.database import Database, Row
from torchrel.runtime.journal.fingerprint import digests_of, fingerprint
from torchrel.runtime.journal.migration import migrate
from torchrel.runtime.journal.rows import as_bytes, columns_of, from_bytes, read_notes, solved_of
from torchrel.runtime.table import Table

# Waiting for the disk takes milliseconds, which calls quicker than this are not worth.
_SECONDS_WORTH_KEEPING = 0.02
# Another processor may move a point by this share without moving the answer.
_SAME_POINT = 1e-9
_MOST_EARLIER = 5000
_DIVERGED = (
    "This run resumes one in the journal, but has chosen other points from call {} on, as another "
    "processor or version can. Those are paid for afresh, and the stored ones are kept."
)


class Recalled(NamedTuple):
    """The rows that answer a batch, by place, and the places that another analysis paid for."""

    rows: dict[int, Row]
    free: set[int]


class Journal:
    """An open journal.

    Attributes:
        seed: The run's seed. If none was given, that of the journal's latest run, or ``fresh``.
        doubts: The parts of the solver that cannot be shown to be as they were.
        warnings: What the result should say of it.
    """

    def __init__(
        self, path: str | PathLike[str], problem: Problem, seed: int | None, fresh: int
    ) -> None:
        self.database, self._problem, self._table = Database(path), problem, Table(problem)
        self.warnings: list[str] = []
        try:
            self._claim()
            self.database.set_durability(through_a_power_cut=True)
            self.seed = int(self.database.get("seed", fresh)) if seed is None else seed
            self.database.set(seed=str(self.seed))
        except BaseException:
            self.database.close()
            raise
        self._durable, self._opened, self._written = True, time.monotonic(), 0

    def begin(self, method: object, budget: object) -> None:
        """Find this run among those that the journal has seen, or add it."""
        database, problem = self.database, self._problem
        levels = torch.tensor([[-2.0], [0.5], [2.0]], dtype=torch.float64, device="cpu")
        # To six digits, since the last ones vary between processors.
        places = self._table.at(levels.expand(-1, problem.dim))[:, :200].flatten().tolist()
        cheap = {} if problem.solver is None else digests_of({"": problem.limit_state}).firm
        seen = [(getattr(e, "value", 0), getattr(e, "std", 0)) for e in problem.given]
        described = (self.seed, method, [f"{x:.6g}" for x in places], self._limit, cheap, seen)
        analysis = sha256(repr(described).encode()).hexdigest()[:16]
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

    def recall(self, first: int, points: list[bytes], places: Sequence[int]) -> Recalled:
        """The stored answers at some places of a batch, whose first call would be ``first``."""
        stored: dict[bytes, Row] = {}
        for row in self.database.rows_at("value", [points[i] for i in places]):
            rival = stored.get(row.point)
            if self._usable(row) and (rival is None or self._merit(row) >= self._merit(rival)):
                stored[row.point] = row
        rows = {i: stored[points[i]] for i in places if points[i] in stored}
        free = {i for i, row in rows.items() if not self._own(row)}
        paid = dict(enumerate((i for i in places if i not in free), first))
        if any(i not in rows for i in paid.values()):
            rows |= self._nearly({n: i for n, i in paid.items() if i not in rows}, points)
        return Recalled(rows, free)

    def record(self, numbers: Sequence[int], points: Sequence[bytes], solved: Solved) -> None:
        self._written += len(points)
        durable = time.monotonic() - self._opened > _SECONDS_WORTH_KEEPING * self._written
        if durable != self._durable:
            self.database.set_durability(through_a_power_cut=durable)
            self._durable = durable
        self.database.add(
            Row(str(self.seed), number, "value", point, None, notes, outputs, self._run)
            for number, point, (notes, outputs) in zip(
                numbers, points, columns_of(solved), strict=True
            )
        )

    def remembered(self, kind: str, u: Tensor) -> list[Any]:
        """What this analysis noted of a batch: its gradients, say, or that it raised."""
        rows = self.database.rows_at(kind, [b"".join(as_bytes(u))])
        return [json.loads(row.notes or "null") for row in rows if self._own(row)][-1:]

    def remember(self, kind: str, number: int, u: Tensor, notes: Any) -> None:
        point = b"".join(as_bytes(u))
        self.database.add(
            [Row(str(self.seed), number, kind, point, None, json.dumps(notes), None, self._run)]
        )

    @property
    def resumes_version_1(self) -> bool:
        query = "SELECT 1 FROM calls WHERE seed = ? AND number = 0 AND run IS NULL"
        return bool(self.database.one(query, str(self.seed)))

    def earlier(self, device: torch.device) -> list[tuple[Tensor, Solved]]:
        """The latest calls that were there when this run first began, in groups that are alike."""
        latest = (
            "SELECT rowid FROM calls WHERE kind = 'value' AND rowid <= ? ORDER BY 1 DESC LIMIT ?"
        )
        rows = self.database.rows(f"rowid IN ({latest})", self._began, _MOST_EARLIER)
        rows = [row for row in rows if self._usable(row) and "only" not in read_notes(row.notes)]
        return self._grouped([*{row.point: row for row in rows}.values()], device)

    def witnesses(self) -> list[tuple[Tensor, Solved]]:
        """Stored calls with a result, by which a solver in doubt can be tested."""
        latest = "SELECT rowid FROM calls WHERE outputs NOT NULL ORDER BY 1 DESC LIMIT 500"
        return self._grouped(self.database.rows(f"rowid IN ({latest})"), "cpu")

    def vouch(self) -> None:
        """Take the solver as the one that made the stored calls."""
        self.doubts = list[str]()
        self.database.set(problem=self._parts.firm, loose=self._parts.loose)

    def refuse(self, reason: str) -> InputError:
        return InputError(
            f"The journal {self.database.path} belongs to another problem. {reason} Give this "
            "solver a journal of its own, or undo the change. If a function's answers are the "
            "same, set its attribute journal_id."
        )

    def forget(self, first: int, *, errors_only: bool) -> None:
        """Drop this run's calls from ``first`` on, so that a mended solver is asked again."""
        which = "AND outputs IS NULL AND kind NOT LIKE 'gradient%'" if errors_only else ""
        with self.database.transaction():
            query = f"DELETE FROM calls WHERE seed = ? AND number >= ? AND run = ? {which}"
            self.database.query(query, str(self.seed), first, self._run)

    def ask(self, numbers: Sequence[int], points: Sequence[bytes]) -> list[int]:
        """Note points that are to be solved by hand, and return an id for each."""
        with self.database.transaction():
            for number, point in zip(numbers, points, strict=True):
                values = (str(self.seed), number, self._run, point)
                self.database.query(
                    "INSERT OR IGNORE INTO asked VALUES (NULL, ?, ?, ?, ?)", *values
                )
        ids = dict(self.database.query("SELECT point, id FROM asked WHERE run = ?", self._run))
        return [ids[point] for point in points]

    def close(self) -> None:
        try:
            # What the run itself changed, such as a counter or a log, is not part of the solver.
            now, was = fingerprint(self._problem), self._parts
            pairs = (now.firm, was.firm), (now.loose, was.loose)
            changed = {part for new, old in pairs for part in old if new.get(part) != old[part]}
            if changed - set(changing := self.database.get("changing", [])):
                self.database.set(changing=sorted(changed.union(changing)))
        finally:
            self.database.close()

    @property
    def _limit(self) -> list[Any]:
        return [self._problem.threshold, self._problem.failure]

    def _own(self, row: Row) -> bool:
        return row.run in self._kin or (row.run is None and row.seed == str(self.seed))

    def _merit(self, row: Row) -> tuple[bool, bool]:
        return self._own(row), row.outputs is not None

    def _usable(self, row: Row) -> bool:
        notes = read_notes(row.notes)
        complete = row.outputs is None or notes["logic"].named().keys() >= {
            *(self._problem.outputs or ())
        }
        return bool(complete and notes.get("only", self._limit) == self._limit)

    def _grouped(self, rows: list[Row], device: torch.device | str) -> list[tuple[Tensor, Solved]]:
        return [
            (from_bytes([rows[i].point for i in places], device), solved)
            for places, solved in solved_of(rows, device)
        ]

    def _nearly(self, missing: dict[int, int], points: list[bytes]) -> dict[int, Row]:
        """This run's own rows for calls whose points differ only in their last digits."""
        condition = "seed = ? AND number BETWEEN ? AND ? AND kind = 'value' AND ifnull(run, ?) = ?"
        bounds, found = (min(missing), max(missing)), {}
        rows = self.database.rows(condition, str(self.seed), *bounds, self._run, self._run)
        for row in (row for row in rows if row.number in missing and self._usable(row)):
            was, now = from_bytes([row.point, points[missing[row.number]]])
            if (
                (was - now).abs() <= _SAME_POINT * was.abs().clamp(min=1e-3 * was.abs().min())
            ).all():
                found[missing[row.number]] = row
            elif row.run is not None and not self.warnings:
                self.warnings.append(_DIVERGED.format(row.number + 1))
                warnings.warn(self.warnings[0], stacklevel=2)
        return found

    def _claim(self) -> None:
        database, self._parts = self.database, fingerprint(self._problem)
        used = bool(database.one("SELECT EXISTS (SELECT * FROM calls)"))
        stored, ignored = database.get("problem", {}), set(database.get("changing", []))
        firm, loose = self._parts
        differing = sorted(p for p in firm.keys() & stored.keys() - ignored if firm[p] != stored[p])
        if "model.journal_id" in stored and "model.journal_id" not in firm:
            differing.append("model.journal_id")
        if database.get("columns", self._table.columns) != self._table.columns:
            differing.insert(0, "inputs")
        if used and differing:
            raise self.refuse(f"These differ: {', '.join(differing[:5])}.")
        if database.version == 1:
            migrate(database, self._problem)
        was = database.get("loose", {})
        unsure = (
            part
            for part in loose.keys() - ignored
            if not loose[part] or was.get(part) != loose[part]
        )
        self.doubts = sorted(unsure) if used else []
        if not used:
            database.set(changing=[], columns=self._table.columns)
        if not self.doubts:
            self.vouch()
