"""A journal's calls as a table that ``data`` reads."""

import io
import re
from contextlib import closing
from pathlib import Path
from typing import Any, TextIO

from torchrel.errors import InputError
from torchrel.files.delimited import write_table
from torchrel.problem.outputs import COLLAPSE
from torchrel.runtime.data import COLLAPSED
from torchrel.runtime.journal.database import Database, Row
from torchrel.runtime.journal.migration import calls_as_stored
from torchrel.runtime.journal.rows import from_bytes, is_result, outputs_of, read_notes
from torchrel.runtime.table import as_written


def export(path: Path, stream: TextIO) -> bytes:
    """Write each call's inputs and outputs as CSV. Returns a pattern for how such tables begin."""
    if not path.is_file():
        raise InputError(f"There is no journal {path}.")
    with closing(Database(path)) as database:
        inputs, calls = calls_as_stored(database)
        labels = database.get("labels", {})
    rows: dict[bytes, Row] = {}
    for row in calls:
        rows[row.point] = max(row, rows.get(row.point, row), key=is_result)
    cases = [_outputs(row) for row in rows.values()]
    outputs = list(dict.fromkeys(name for case in cases for name in case))
    for case, row in zip(cases, rows.values(), strict=True):
        if row.outputs is None and is_result(row):
            case |= {
                name: COLLAPSED for name in outputs if name not in ("error", "state", "failed")
            }
    lines = (
        [
            *as_written(from_bytes([point])[0].tolist(), inputs, labels),
            *(case.get(name, "") for name in outputs),
        ]
        for point, case in zip(rows, cases, strict=True)
    )
    write_table(stream, [*inputs, *outputs], lines)
    heading = io.StringIO()
    write_table(heading, inputs, [])
    return re.escape(heading.getvalue().rstrip().encode()) + rb"\W"


def _outputs(row: Row) -> dict[str, object]:
    notes = read_notes(row.notes)
    case: dict[str, Any] = outputs_of(row)
    if len(case) == 1:
        (value,) = case.values()
        if notes["logic"].labelled:
            case = {"g": value <= 0}
        if "system" in notes:  # so that data knows it for a margin
            case["g"] = value
    if states := [
        state for state, holds in notes.get("tags", {}).items() if holds and state != COLLAPSE
    ]:
        case["failed" if "system" in notes else "state"] = " ".join(states)
    return case | ({"error": notes["error"]} if "error" in notes else {})
