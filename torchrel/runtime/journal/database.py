"""A journal's SQLite file: its tables, its checks, and what its errors mean to a user."""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import blake2b
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from torchrel.errors import InputError

VERSION = 3
_APPLICATION = int.from_bytes(b"trel")
_SECONDS_FOR_A_LOCK = 60
_LISTED = "(SELECT value FROM json_each(?))"
_SAME_ROW = "seed = ? AND number = ? AND kind = ? AND run IS ? AND checksum = ?"
_TABLES = (
    "CREATE TABLE IF NOT EXISTS about (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE calls (seed TEXT NOT NULL, number INTEGER NOT NULL, kind TEXT NOT NULL, "
    "point BLOB NOT NULL, margin REAL, notes TEXT, checksum INTEGER NOT NULL, outputs BLOB, "
    "run INTEGER, key INTEGER)",
    "CREATE INDEX calls_in_order ON calls (seed, number)",
    "CREATE INDEX calls_by_point ON calls (key)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, analysis TEXT NOT NULL, budget TEXT NOT NULL, "
    "began INTEGER NOT NULL)",
    "CREATE TABLE asked (id INTEGER PRIMARY KEY, seed TEXT NOT NULL, number INTEGER NOT NULL, "
    "run INTEGER NOT NULL, point BLOB NOT NULL, UNIQUE (run, point))",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
)


class Row(NamedTuple):
    """One of ``calls``. The docs say what each column holds."""

    seed: str
    number: int
    kind: str
    point: bytes
    margin: float | None = None
    notes: str | None = None
    outputs: bytes | None = None
    run: int | None = None

    @property
    def checksum(self) -> int:
        described = ascii((self.number, self.margin, self.notes)).encode()
        return zlib.crc32(self.point + (self.outputs or b""), zlib.crc32(described))


class Database:
    """An open file. Each commit is safe from a power cut."""

    def __init__(self, path: str | PathLike[str]) -> None:
        if not isinstance(path, str | PathLike):
            raise InputError(f"journal must be the path of a file, not {path!r}.")
        self.path = Path(path)
        with self._explained():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(
                path, timeout=_SECONDS_FOR_A_LOCK, check_same_thread=False, isolation_level=None
            )
        try:
            # With less than EXTRA, a power cut can undo a commit. On macOS it needs fullfsync too.
            self.query("PRAGMA synchronous = EXTRA")
            self.query("PRAGMA fullfsync = ON")
            # Under one lock, so that a second process sees either no tables or all of them.
            with self.transaction():
                self._check()
        except BaseException:
            self._db.close()
            raise

    @property
    def version(self) -> int:
        return int(self.one("PRAGMA user_version"))

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if self._db.in_transaction:
            yield
            return
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def query(self, text: str, *values: Any) -> list[Any]:
        with self._explained():
            return self._db.execute(text, values).fetchall()

    def one(self, text: str, *values: Any) -> Any:
        return next((row[0] for row in self.query(text, *values)), None)

    def get(self, key: str, default: Any = None) -> Any:
        with self._explained():
            text = self.one("SELECT value FROM about WHERE key = ?", key)
            return default if text is None else json.loads(text)

    def set(self, **values: Any) -> None:
        # Only a change is written, since each write waits for the disk.
        change = "DO UPDATE SET value = excluded.value WHERE value != excluded.value"
        text = f"INSERT INTO about VALUES (?, ?) ON CONFLICT (key) {change}"
        with self.transaction():
            for key, value in values.items():
                self.query(text, key, json.dumps(value))

    def rows(
        self, condition: str = "1", *values: Any, fields: Sequence[str] = Row._fields
    ) -> list[Row]:
        """In the order in which they were written, each checked."""
        columns = ", ".join(fields)
        found = self.query(
            f"SELECT checksum, {columns} FROM calls WHERE {condition} ORDER BY rowid", *values
        )
        rows = [Row(*cells) for _, *cells in found]
        with self._explained():
            for row, (checksum, *_) in zip(rows, found, strict=True):
                whole = isinstance(row.point, bytes) and isinstance(row.outputs, bytes | None)
                if not whole or row.checksum != checksum:
                    raise sqlite3.DatabaseError(f"call {row.number} fails its checksum")
        return rows

    def rows_at(self, points: Sequence[bytes], *kinds: str) -> list[Row]:
        keys = json.dumps([_key(point) for point in points])
        rows = self.rows(f"key IN {_LISTED} AND kind IN {_LISTED}", keys, json.dumps(kinds))
        wanted = set(points)
        return [row for row in rows if row.point in wanted]

    def latest(self, most: int, condition: str = "outputs NOT NULL") -> list[Row]:
        """The last calls that meet a condition, other than repeats."""
        chosen = f"SELECT rowid FROM calls WHERE kind = 'value' AND {condition} ORDER BY 1 DESC"
        return self.rows(f"rowid IN ({chosen} LIMIT ?)", most)

    def add(self, rows: Iterable[Row]) -> None:
        text = f"INSERT INTO calls ({', '.join(Row._fields)}, key, checksum) VALUES (?{', ?' * 9})"
        with self.transaction():
            self._db.executemany(text, ((*row, _key(row.point), row.checksum) for row in rows))

    def remove(self, row: Row) -> None:
        self.query(f"DELETE FROM calls WHERE {_SAME_ROW}", *_identity(row))

    def rewrite(self, old: Row, new: Row) -> None:
        """Give a row another answer. It keeps its place in the order."""
        text = f"UPDATE calls SET notes = ?, outputs = ?, checksum = ? WHERE {_SAME_ROW}"
        row = old._replace(notes=new.notes, outputs=new.outputs)
        self.query(text, row.notes, row.outputs, row.checksum, *_identity(old))

    def create_tables(self) -> None:
        for statement in _TABLES:
            self.query(statement)

    def _check(self) -> None:
        """Before anything is written."""
        empty = not self.one("SELECT count(*) FROM sqlite_master")
        if self.one("PRAGMA application_id") != _APPLICATION and not empty:
            raise InputError(f"{self.path} is not a torchrel journal. Choose another path.")
        if empty:
            self.create_tables()
        if self.version > VERSION:
            raise InputError(
                f"{self.path} is a journal of version {self.version}, and this torchrel reads up "
                f"to version {VERSION}. Upgrade torchrel."
            )
        if (verdict := self.one("PRAGMA quick_check(1)")) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split())[:200])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, json.JSONDecodeError, UnicodeError, OSError) as error:
            if isinstance(error, _Unwritable):
                raise
            name = getattr(error, "sqlite_errorname", "SQLITE_ERROR")
            if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise _Unwritable(
                    f"The journal {self.path} has been locked by another program for "
                    f"{_SECONDS_FOR_A_LOCK:g} s ({error}). Close any viewer or stopped run that "
                    "has it open, then run again: what it holds is kept."
                ) from None
            if isinstance(error, OSError) or (
                isinstance(error, sqlite3.OperationalError) and name != "SQLITE_ERROR"
            ):
                raise _Unwritable(
                    f"The journal {self.path} cannot be written ({error}). Check that the disk "
                    "is not full and that the path is a file you may write, then run again: what "
                    "it holds is kept."
                ) from None
            raise InputError(
                f"The journal {self.path} is damaged, or is not a journal ({error}). Nothing in "
                "it was lost by this run. Restore a copy, salvage it with sqlite3's .recover, or "
                "choose another path."
            ) from None


class _Unwritable(OSError):
    pass


def _identity(row: Row) -> tuple[object, ...]:
    return row.seed, row.number, row.kind, row.run, row.checksum


def _key(point: bytes) -> int:
    return int.from_bytes(blake2b(point, digest_size=8).digest(), signed=True)
