"""Turns a batch's numbers into a journal's rows, and back."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from itertools import chain, count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.problem.logic import SINGLE, Logic
from torchrel.problem.outputs import COLLAPSE, Solved
from torchrel.runtime.journal.database import Row
from torchrel.runtime.results.documents import Json


def as_bytes(table: Tensor) -> list[bytes]:
    # Adding 0 makes -0 and 0 one point.
    return [row.tobytes() for row in (table.numpy(force=True) + 0.0).astype("<f8")]


def from_bytes(rows: Sequence[Any], device: torch.device | str = "cpu") -> Tensor:
    numbers = np.frombuffer(b"".join(rows), "<f8").reshape(len(rows), -1)
    return torch.tensor(numbers.astype(float), device=device)


def columns_of(solved: Solved) -> list[tuple[str | None, bytes | None]]:
    """Each point's ``notes`` and ``outputs``."""
    shared: Json = {"error": solved.error, "system": solved.system}
    if solved.logic != SINGLE or solved.logic.labelled:
        shared["logic"] = _shortened(asdict(solved.logic))
    shared = {key: value for key, value in shared.items() if value}
    notes = [json.dumps(shared) if shared else None] * len(solved.values)
    if solved.tags:
        masks = zip(*(mask.tolist() for mask in solved.tags.values()), strict=True)
        notes = [
            json.dumps(shared | {"tags": dict(zip(solved.tags, m, strict=True))}) for m in masks
        ]
    blank = solved.values.isnan().all(1).tolist()
    outputs = [
        None if none else row for none, row in zip(blank, as_bytes(solved.values), strict=True)
    ]
    return list(zip(notes, outputs, strict=True))


def solved_of(rows: Mapping[int, Row], device: torch.device) -> list[tuple[list[int], Solved]]:
    """Rows by their places in a batch, as groups that are alike, each with its places."""
    alike = defaultdict(list)
    for place, row in rows.items():
        alike[row.notes, len(row.outputs or b"")].append(place)
    groups = []
    for (text, size), places in alike.items():
        notes = read_notes(text)
        solved = Solved.missing(len(places), device, notes.get("error"))
        if size:
            values = from_bytes([rows[i].outputs for i in places], device)
            solved = replace(solved, values=values, logic=notes["logic"], system="system" in notes)
        for tag, holds in notes.get("tags", {}).items():
            solved.tags[tag] = torch.full((len(places),), holds, device=device)
        groups.append((places, solved))
    return groups


def outputs_of(row: Row) -> dict[str, float]:
    """A call's numbers by name. Those after the model's own are the values of evidence."""
    evidence = map("evidence[{}]".format, count())
    names = chain(read_notes(row.notes)["logic"].names, evidence)
    return dict(zip(names, np.frombuffer(row.outputs or b"", "<f8").tolist(), strict=False))


def is_result(row: Row) -> bool:
    """Whether a call gave all its numbers, or collapsed."""
    if row.outputs is None:
        return bool(read_notes(row.notes).get("tags", {}).get(COLLAPSE))
    return not any(map(math.isnan, np.frombuffer(row.outputs, "<f8").tolist()))


@lru_cache(maxsize=256)
def read_notes(text: str | None) -> Json:
    notes = json.loads(text or "{}")
    return {**notes, "logic": Logic.from_json(notes.get("logic", {}))}


def _shortened(fields: Json) -> Json:
    """Without the defaults."""
    fields = fields | {"parts": tuple(map(_shortened, fields["parts"]))}
    return {key: value for key, value in fields.items() if value != getattr(SINGLE, key)}
