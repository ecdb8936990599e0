"""A journal's calls as tables: exported, or read back from jobs that were submitted by hand."""

import math
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TextIO

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.files.columns import write_table
from torchrel.problem.problem import Problem
from torchrel.runtime.calls import Unanswered
from torchrel.runtime.journal.database import Database, Row
from torchrel.runtime.journal.rows import as_bytes, columns_of, from_bytes, read_notes
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.table import Table

ID = "call"
# A deck or a spreadsheet may keep only five digits of a point, and it is still that point.
_DIGITS_LOST = 6e-5


class Told(NamedTuple):
    """How many rows answered a point that was asked, were known already, or are kept as data."""

    answered: int
    known: int
    kept: int
    waiting: int


def export(path: str | PathLike[str], stream: TextIO) -> int:
    """Write each call's inputs and outputs as CSV, as ``data`` reads them. Returns the count."""
    if not Path(path).is_file():
        raise InputError(f"There is no journal {path}.")
    database = Database(path)
    try:
        inputs = database.get("columns" if database.version > 1 else "names", [])
        rows = {row.point: row for row in database.rows("kind = 'value'")}
    finally:
        database.close()
    cases = [_outputs(row, database.version) for row in rows.values()]
    outputs = list(dict.fromkeys(name for case in cases for name in case))
    lines = (
        [*from_bytes([point])[0].tolist(), *(case.get(name, "") for name in outputs)]
        for point, case in zip(rows, cases, strict=True)
    )
    write_table(stream, [*inputs, *outputs], lines)
    return len(rows)


def _outputs(row: Row, version: int) -> dict[str, object]:
    notes = read_notes(row.notes)
    case: dict[str, object] = {"margin": row.margin} if version == 1 else {}
    if row.outputs is not None:
        values, logic = from_bytes([row.outputs])[0].tolist(), notes["logic"]
        names = logic.names + [f"evidence[{i}]" for i in range(len(values) - logic.width)]
        case |= (
            {"g": values[0] <= 0}
            if logic.labelled and len(names) == 1
            else zip(names, values, strict=True)
        )
    if states := [state for state, holds in notes.get("tags", {}).items() if holds]:
        case["failed" if "system" in notes else "state"] = " ".join(states)
    return case | ({"error": notes["error"]} if "error" in notes else {})


def write_points(wanted: Unanswered, problem: Problem, journal: Path, path: Path) -> None:
    """With a blank column for each output. Results that were never told are not written over."""
    table = Table(problem)
    outputs = table.output_columns()
    if path.is_file() and _holds_untold(journal, problem, path):
        raise InputError(f"{path} holds results that were never told. Tell them, or move the file.")
    rows = (
        [own, *row, *[""] * len(outputs)]
        for own, row in zip(wanted.ids, wanted.table.tolist(), strict=True)
    )
    with path.open("w", newline="", encoding="utf-8") as stream:
        write_table(stream, [ID, *table.columns, *outputs], rows)


def tell(
    path: str | PathLike[str], problem: Problem, results: Path, *, trial: bool = False
) -> Told:
    """Store a table of results. A row that answers no point that was asked is kept as data.

    A ``trial`` only counts them.
    """
    unsolved: list[int] = []
    table, solved, extra = Table(problem).read(results, [ID], unsolved)
    journal = Journal(path, problem, None, 0)
    try:
        database = journal.database
        asked = database.query("SELECT id, seed, number, run, point FROM asked ORDER BY id")
        points = from_bytes([row[-1] for row in asked]) if asked else table[:0]
        ids = extra.get(ID, torch.full_like(table[:, 0], math.nan)).tolist()
        counts = dict.fromkeys(("answered", "known", "kept"), 0)
        with database.transaction():
            for i, (notes, outputs) in enumerate(columns_of(solved)):
                if i in unsolved:
                    continue
                row = Row("", 0, "value", as_bytes(table[i : i + 1])[0], None, notes, outputs)
                if (place := _match(table[i], ids[i], points, asked)) is not None:
                    _, seed, number, run, point = asked[place]
                    row = row._replace(seed=seed, number=number, point=point, run=run)
                before = database.rows_at("value", [row.point])
                known = any(old.outputs is not None or outputs is None for old in before)
                database.add([] if known or trial else [row])
                counts["known" if known else "kept" if place is None else "answered"] += 1
        latest = [row[-1] for row in asked if row[3] == asked[-1][3]]
        return Told(
            **counts, waiting=len({*latest} - {r.point for r in database.rows_at("value", latest)})
        )
    finally:
        journal.close()


def _holds_untold(journal: Path, problem: Problem, path: Path) -> bool:
    try:
        told = tell(journal, problem, path, trial=True)
    except InputError:
        return True
    return told.answered + told.kept > 0


def _match(
    row: Tensor, given_id: float, points: Tensor, asked: list[tuple[int, ...]]
) -> int | None:
    """The place of the point that a row answers. Its id tells apart points that lie very close."""
    gaps = ((points - row).abs() / points.abs().clamp(min=1e-300)).amax(1)
    by_id = [
        i for i, (own, *_) in enumerate(asked) if own == given_id and gaps[i] < 10 * _DIGITS_LOST
    ]
    if by_id or not len(gaps):
        return by_id[0] if by_id else None
    # The latest of equals, since an earlier run may have asked for the same point.
    place = len(gaps) - 1 - int(gaps.flip(0).argmin())
    return place if gaps[place] < _DIGITS_LOST else None
