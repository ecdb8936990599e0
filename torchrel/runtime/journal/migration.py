"""Brings a journal of an earlier version up to date. No other file knows of those versions."""

import json
import math
import struct

from torchrel.errors import InputError
from torchrel.numerics.special import cpu_tensor
from torchrel.problem.problem import Problem
from torchrel.runtime.journal.database import VERSION, Database, Row
from torchrel.runtime.journal.fingerprint import Fingerprint
from torchrel.runtime.journal.rows import as_bytes, from_bytes
from torchrel.runtime.table import Table

_FIRST_FIELDS = ("seed", "number", "kind", "point", "margin", "notes")


def migrate(database: Database, problem: Problem) -> None:
    """Call it in a transaction, so that the journal changes wholly or not at all."""
    if database.version == 1:
        _from_version_1(database, problem)
    if database.version < VERSION:
        _from_version_2(database)


def calls_as_stored(database: Database) -> tuple[list[str], list[Row]]:
    """The inputs' names and the calls, from a journal of any version, which is left as it is."""
    if database.version > 1:
        return database.get("columns", []), database.rows("kind = 'value'")
    rows = database.rows("kind = 'value'", fields=_FIRST_FIELDS)
    return database.get("names", []), [_with_margin_as_output(row) for row in rows]


def _with_margin_as_output(row: Row) -> Row:
    notes = json.loads(row.notes or "{}") | {"logic": {"name": "margin"}}
    notes.pop("system", None)
    outputs = None if row.margin is None else struct.pack("<d", row.margin)
    return row._replace(notes=json.dumps(notes), outputs=outputs)


def _from_version_2(database: Database) -> None:
    # The methods that made its runs chose other points, so those runs cannot simply be replayed.
    # With a budget that nothing matches, each is followed by a new run that learns from its calls.
    database.query("UPDATE runs SET budget = 'version 2: ' || budget")
    # At first it did not say which points had been asked last, beyond their run.
    last_run = "SELECT run FROM asked ORDER BY id DESC LIMIT 1"
    latest = database.query(f"SELECT id, number, 'value' FROM asked WHERE run = ({last_run})")
    database.set(wanted=database.get("wanted", latest))
    database.query(f"PRAGMA user_version = {VERSION}")


def _from_version_1(database: Database, problem: Problem) -> None:
    """It kept each call's random inputs and its margin. The problem gives back all the rest."""
    stored = database.get("problem", {})
    rows = database.rows(fields=_FIRST_FIELDS)
    limit = (problem.threshold, problem.failure, sorted(problem.safe_states))
    own = Fingerprint({"inputs": problem.inputs.identity(), "failure criterion": limit}).digests
    differs = any(stored.get(part, own[part]) != own[part] for part in own)
    if rows and (differs or problem.solver is not None or problem.given):
        raise InputError(
            f"The journal {database.path} is of version 1, which kept only margins. To convert it, "
            "run it once with the limit state, constants and threshold that it was made with "
            "(max_calls=1 will do). After that it serves other limits too."
        )
    table = Table(problem)
    database.query("DROP TABLE calls")
    database.create_tables()
    database.add(_converted(row, problem, table) for row in rows)
    model = {part: digest for part, digest in stored.items() if part.partition(".")[0] == "model"}
    states = Fingerprint({"safe states": limit[2]}).digests
    database.set(problem=model | states, columns=table.columns)


def _converted(row: Row, problem: Problem, table: Table) -> Row:
    if row.kind != "value":
        return row
    notes = json.loads(row.notes or "{}")
    margin = cpu_tensor([[math.nan if row.margin is None else row.margin]])
    if notes.pop("labelled", False):
        notes["logic"] = {"labelled": True}
    else:
        margin = problem.to_response(margin)
    if notes.get("system"):  # its components' own values are lost, so it suits no other limit
        notes["only"] = [problem.threshold, problem.failure]
    return row._replace(
        point=as_bytes(table.of(problem.expensive_inputs(from_bytes([row.point]))))[0],
        notes=json.dumps(notes) if notes else None,
        outputs=None if row.margin is None else as_bytes(margin)[0],
    )
