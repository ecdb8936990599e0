"""Version 1 kept each call's random inputs and its margin. Its problem gives back all the rest."""

import json
import math

import torch

from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.runtime.journal.database import Database, Row
from torchrel.runtime.journal.fingerprint import digests_of
from torchrel.runtime.journal.rows import as_bytes, from_bytes
from torchrel.runtime.table import Table


def migrate(database: Database, problem: Problem) -> None:
    """Each row keeps its ``margin``, and gains the constants and the limit state's own value."""
    stored, rows = database.get("problem", {}), database.rows()
    limit = (problem.threshold, problem.failure, sorted(problem.safe_states))
    own = digests_of({"inputs": problem.inputs.identity(), "failure criterion": limit}).firm
    differing = [part for part in own if rows and stored.get(part, own[part]) != own[part]]
    if differing or (rows and (problem.solver is not None or problem.given)):
        raise InputError(
            f"The journal {database.path} is of version 1, which kept only margins. To convert it, "
            "run it once with the limit state, constants and threshold that it was made with "
            "(max_calls=1 will do). After that it serves other limits too."
        )
    table = Table(problem)
    database.upgrade([_converted(row, problem, table) for row in rows])
    firm = {part: digest for part, digest in stored.items() if part.partition(".")[0] == "model"}
    database.set(problem=firm, columns=table.columns)


def _converted(row: Row, problem: Problem, table: Table) -> Row:
    if row.kind != "value":
        return row
    notes = json.loads(row.notes or "{}")
    margin = torch.tensor(
        [[math.nan if row.margin is None else row.margin]], dtype=torch.float64, device="cpu"
    )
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
