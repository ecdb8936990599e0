"""Every evaluation of a problem, in SQLite, so that a run which is started again replays them.

A row answers a call only if the seed, the call's number in the run and the point are all the same.
"""

import json
import math
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.journal.fingerprint import fingerprint

VERSION = 1
_APPLICATION = int.from_bytes(b"trel")
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS about (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS calls (
    seed TEXT NOT NULL,
    number INTEGER NOT NULL,
    kind TEXT NOT NULL,  -- 'value' or 'gradient'
    point BLOB NOT NULL,  -- little-endian float64; for a value, in physical units
    margin REAL,  -- at most 0 on failure; NULL where there is no result
    notes TEXT,  -- JSON
    checksum INTEGER NOT NULL
);
CREATE INDEX IF NOT EXISTS calls_in_order ON calls (seed, number);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""
_SECONDS_FOR_A_LOCK = 60

#: A call's number, point, margin and notes.
_Row = tuple[int, bytes, float | None, str | None]


class Journal:
    """An open journal.

    Attributes:
        seed: The run's seed. If none was given, that of the journal's latest run, or ``fresh``.
    """

    def __init__(
        self, path: str | PathLike[str], problem: Problem, seed: int | None, fresh: int
    ) -> None:
        if not isinstance(path, str | PathLike):
            raise InputError(f"journal must be the path of a file, not {path!r}.")
        self._path, self._problem = Path(path), problem
        with self._explained():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, _SECONDS_FOR_A_LOCK, check_same_thread=False)
            try:
                self._open()
                self._claim()
                self.seed = int(self._get("seed", fresh)) if seed is None else seed
                self._set(seed=str(self.seed), names=problem.inputs.names)
            except BaseException:
                self._db.close()
                raise

    def recall(self, first: int, points: list[bytes], device: torch.device) -> dict[int, Response]:
        """Each stretch of a batch that is stored, by the index of its first point."""
        rows = self._read("value", first, points)
        stretches = groupby(enumerate(sorted(rows)), lambda pair: pair[1] - pair[0])
        indices = ([index for _, index in stretch] for _, stretch in stretches)
        return {found[0]: _response([rows[i] for i in found], device) for found in indices}

    def record(self, first: int, points: list[bytes], response: Response) -> None:
        margins = [None if math.isnan(g) else g + 0.0 for g in response.g.tolist()]
        numbers = range(first, first + len(points))
        self._write("value", zip(numbers, points, margins, _notes(response), strict=True))

    def recall_slopes(self, number: int, u: Tensor) -> tuple[bool, Tensor | None]:
        """Whether a batch of gradients is stored, and what it was."""
        for *_, notes in self._read("gradient", number, [b"".join(as_bytes(u))]).values():
            return True, None if notes is None else u.new_tensor(json.loads(notes))
        return False, None

    def record_slopes(self, number: int, u: Tensor, slopes: Tensor | None) -> None:
        notes = None if slopes is None else json.dumps(slopes.tolist())
        self._write("gradient", [(number, b"".join(as_bytes(u)), None, notes)])

    def forget_errors(self, first: int) -> None:
        """Drop the calls with no result from ``first`` on, so that a mended model is asked."""
        with self._explained(), self._db:
            query = "DELETE FROM calls WHERE seed = ? AND number >= ? AND margin IS NULL"
            self._db.execute(query, (str(self.seed), first))

    def close(self) -> None:
        try:
            # What the run itself changed, such as a counter, is not part of the problem.
            now = fingerprint(self._problem)
            if changed := {part for part, was in self._parts.items() if now.get(part) != was}:
                with self._explained():
                    self._set(changing=sorted(changed.union(self._get("changing", []))))
        finally:
            self._db.close()

    def _open(self) -> None:
        """Check the file before anything is written to it."""
        application, version = self._one("PRAGMA application_id"), self._one("PRAGMA user_version")
        if application != _APPLICATION and self._one("SELECT count(*) FROM sqlite_master"):
            raise InputError(f"{self._path} is not a torchrel journal. Choose another path.")
        if version > VERSION:
            raise InputError(
                f"{self._path} is a journal of version {version}, and this torchrel reads up to "
                f"version {VERSION}. Upgrade torchrel."
            )
        if (verdict := self._one("PRAGMA quick_check(1)")) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split())[:200])
        # A commit then costs microseconds, and outlives the process however that ends.
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = NORMAL")
        self._db.executescript(_SCHEMA)

    def _claim(self) -> None:
        self._parts, stored = fingerprint(self._problem), self._get("problem", {})
        shared = (self._parts.keys() & stored.keys()) - set(self._get("changing", []))
        differing = sorted(part for part in shared if self._parts[part] != stored[part])
        if "model.journal_id" in stored and "model.journal_id" not in self._parts:
            differing.append("model.journal_id")
        if not self._one("SELECT EXISTS (SELECT * FROM calls)"):
            self._set(changing=[])
        elif differing:
            raise InputError(
                f"The journal {self._path} belongs to another problem. These differ: "
                f"{', '.join(differing[:5])}. Give this problem a journal of its own, or undo the "
                "change. If a function's answers are the same, set its attribute journal_id."
            )
        self._set(problem=self._parts)

    def _read(self, kind: str, first: int, points: list[bytes]) -> dict[int, _Row]:
        query = (
            "SELECT number, point, margin, notes, checksum FROM calls "
            "WHERE seed = ? AND number >= ? AND number < ? AND kind = ?"
        )
        found = {}
        with self._explained():
            rows = self._db.execute(query, (str(self.seed), first, first + len(points), kind))
            for number, point, margin, notes, checksum in rows.fetchall():
                row = (number, point, margin, notes)
                if not isinstance(point, bytes) or _checksum(row) != checksum:
                    raise sqlite3.DatabaseError(f"call {number} fails its checksum")
                if point == points[number - first]:
                    found[number - first] = row
        return found

    def _write(self, kind: str, rows: Iterable[_Row]) -> None:
        query = (
            "INSERT INTO calls (seed, kind, number, point, margin, notes, checksum) "
            "VALUES (?, ?, ?, ?, ?, ?, ?)"
        )
        with self._explained(), self._db:
            self._db.executemany(query, ((str(self.seed), kind, *r, _checksum(r)) for r in rows))

    def _one(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    def _get(self, key: str, default: Any) -> Any:
        row = self._db.execute("SELECT value FROM about WHERE key = ?", (key,)).fetchone()
        return default if row is None else json.loads(row[0])

    def _set(self, **values: Any) -> None:
        with self._db:
            rows = [(key, json.dumps(value)) for key, value in values.items()]
            self._db.executemany("INSERT OR REPLACE INTO about VALUES (?, ?)", rows)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, json.JSONDecodeError, UnicodeError, OSError) as error:
            name = getattr(error, "sqlite_errorname", "SQLITE_ERROR")
            if isinstance(error, OSError) or (
                isinstance(error, sqlite3.OperationalError) and name != "SQLITE_ERROR"
            ):
                raise OSError(
                    f"The journal {self._path} cannot be written ({error}). Check that the disk "
                    "is not full and that the path is a file you may write, then run again: what "
                    "it holds is kept."
                ) from None
            raise InputError(
                f"The journal {self._path} is damaged, or is not a journal ({error}). Nothing in "
                "it was lost by this run. Restore a copy, salvage it with sqlite3's .recover, or "
                "choose another path."
            ) from None


def as_bytes(points: Tensor) -> list[bytes]:
    return [row.tobytes() for row in points.numpy(force=True).astype("<f8")]


def _checksum(row: _Row) -> int:
    number, point, margin, notes = row
    return zlib.crc32(point, zlib.crc32(ascii((number, margin, notes)).encode()))


def _notes(response: Response) -> list[str | None]:
    shared = {key: getattr(response, key) for key in ("labelled", "system", "error")}
    shared = {key: value for key, value in shared.items() if value}
    if not response.tags:
        return [json.dumps(shared) if shared else None] * len(response.g)
    rows = zip(*(mask.tolist() for mask in response.tags.values()), strict=True)
    return [json.dumps(shared | {"tags": dict(zip(response.tags, r, strict=True))}) for r in rows]


def _response(rows: list[_Row], device: torch.device) -> Response:
    margins = [math.nan if margin is None else margin for _, _, margin, _ in rows]
    read = {text: json.loads(text or "{}") for text in {row[3] for row in rows}}
    notes = [read[row[3]] for row in rows]
    tags = sorted({tag for note in read.values() for tag in note.get("tags", ())})
    masks = [[note.get("tags", {}).get(tag, False) for note in notes] for tag in tags]
    return Response(
        torch.tensor(margins, dtype=torch.float64, device=device),
        any("labelled" in note for note in read.values()),
        {tag: torch.tensor(mask, device=device) for tag, mask in zip(tags, masks, strict=True)},
        next((note["error"] for note in notes if "error" in note), None),
        any("system" in note for note in read.values()),
    )
