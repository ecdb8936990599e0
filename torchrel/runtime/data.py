"""Tables of runs that were made elsewhere: a user's ``data``, and results told by hand."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.columns import headers, read_columns, table_with
from torchrel.files.tables import read_sheets
from torchrel.problem.logic import SINGLE, Logic
from torchrel.problem.outputs import COLLAPSE, Solved, of_outputs
from torchrel.problem.problem import Problem
from torchrel.problem.systems import AnyOf, Interval, System
from torchrel.runtime.table import Table

#: The column that numbers the points of ``ask``, and the word for a collapse in any table.
ID = "call"
COLLAPSED = "collapse"

# They stand for words, until those have been told from blanks.
_GAVE_NONE = -1.7e308
_COLLAPSE = -1.6e308
_WORDS = dict.fromkeys(["failed", "error", "diverged", "timeout", "lost", "#n/a"], _GAVE_NONE)
_WORDS |= dict.fromkeys([COLLAPSED, "collapsed"], _COLLAPSE)
# The last two are Dakota's.
_NOT_MARGINS = {ID, "error", "state", "failed", "eval_id", "interface"}


@dataclass(frozen=True)
class Runs:
    """A table's rows.

    Attributes:
        table: The solver's inputs, with NaN for a blank.
        solved: Their outputs, or None until a call has shown what the model's margins are named.
        unfilled: The rows with a blank for some output that is needed, and no word in its place.
        empty: The rows with only blanks for outputs.
    """

    source: Any
    table: Tensor
    solved: Solved | None
    unfilled: Tensor
    empty: Tensor


def read_data(problem: Problem, data: Any, layout: Solved | None = None) -> Runs:
    """From a table's path or a mapping of columns. ``layout`` is an answer of the model's."""
    table = Table(problem)
    outputs = _outputs(problem) if layout is None else layout.logic.names
    given = _given(problem, data, outputs, table.keywords)
    inputs = _inputs(problem, given, optional=False)
    if layout is None and _may_name_its_margins(problem, data, given, outputs):
        none = torch.zeros_like(inputs[:, 0]).bool()
        return Runs(data, inputs, None, none, none)
    for name in (name for name in outputs if given.get(name).isnan().all()):
        raise InputError(f"The data's column {name} is blank in every run. Fill it in.")
    return _runs(problem, data, given, inputs, outputs, layout)


def read_told(problem: Problem, path: Path) -> tuple[Runs, list[float]]:
    """Results told by hand, each with its ``call`` or NaN. One that has it needs no inputs."""
    given = _given(problem, path, outputs := _outputs(problem), [*Table(problem).keywords, ID])
    inputs = _inputs(problem, given, optional=ID in given)
    ids = given.get(ID).tolist() if ID in given else [math.nan] * given.length
    return _runs(problem, path, given, inputs, outputs, None), ids


def output_columns(problem: Problem) -> list[str]:
    """What a table of results must have, as far as that can be told without a call."""
    sizes = _declared(problem) or dict.fromkeys(_outputs(problem))
    return [
        f"{name}[{i}]" if size else name for name, size in sizes.items() for i in range(size or 1)
    ]


def _declared(problem: Problem) -> dict[str, int | None]:
    sizes = getattr(problem.solver, "outputs", None)
    return sizes if isinstance(sizes, dict) else {}


def _outputs(problem: Problem) -> list[str]:
    if problem.solver is None:
        return [leaf.name or "g" for leaf in _layout(problem).leaves()]
    if not (names := problem.outputs or list(getattr(problem.solver, "outputs", ()))):
        raise InputError("To use earlier runs, let the limit state name the outputs that it takes.")
    return names


def _given(problem: Problem, data: Any, outputs: list[str], others: list[str]) -> "_Columns":
    labels = {name: own for name, own in Table(problem).labels.items() if own}
    if not isinstance(data, str | PathLike):
        return _Columns(data, labels)
    words = _WORDS | ({"true": -1.0, "false": 1.0} if problem.solver is None else {})
    names = dict.fromkeys([*outputs, *_declared(problem), *others])
    return _Columns(read_columns(Path(data), names, words=words, labels=labels), {})


def _inputs(problem: Problem, given: "_Columns", *, optional: bool) -> Tensor:
    table = Table(problem)
    medians = table.at(torch.zeros(1, problem.dim, dtype=torch.float64, device="cpu"))[0]
    columns = []
    for name, median in zip(table.columns, medians, strict=True):
        constant = not {name, name.partition("[")[0]}.isdisjoint(problem.inputs.constants)
        if name not in given and (constant or optional):
            absent = median if constant else median * math.nan
            columns.append(absent.expand(given.length))
        else:
            columns.append(given.get(name))
    inputs = torch.column_stack(columns)
    return inputs.where(inputs.abs() < -_COLLAPSE, math.nan)


def _may_name_its_margins(
    problem: Problem, data: Any, given: "_Columns", outputs: list[str]
) -> bool:
    """Whether the table lacks a column that was expected, but has several that were not."""
    if problem.solver is not None or all(name in given for name in outputs):
        return False
    inputs = Table(problem).keywords
    if not isinstance(data, str | PathLike):
        return len({str(name).partition("[")[0] for name in data} - {*inputs, *_NOT_MARGINS}) > 1
    known = [*inputs, *_NOT_MARGINS]
    header = table_with(read_sheets(Path(data)), known).header
    return len(header) - len(headers(header, known)) > 1


def _runs(
    problem: Problem,
    source: Any,
    given: "_Columns",
    inputs: Tensor,
    outputs: list[str],
    layout: Solved | None,
) -> Runs:
    spare = [name for name in _declared(problem) if name in given]
    found = {name: given.get(name) for name in (*outputs, *spare)}
    if problem.solver is not None:
        solved = of_outputs(found)
    elif layout is not None:
        solved = Solved(torch.column_stack([*found.values()]), layout.logic, system=layout.system)
    else:
        logic = _layout(
            problem, (Logic(width=v[0].numel(), vector=v.ndim > 1) for v in found.values())
        )
        solved = Solved(torch.column_stack([*found.values()]), logic, system=bool(logic.parts))
    values = solved.values
    collapsed = (values == _COLLAPSE).any(1)
    worded = collapsed | (values == _GAVE_NONE).any(1)
    unfilled = torch.column_stack([found[name] for name in outputs]).isnan().any(1) & ~worded
    cleaned = values.masked_fill((values == _GAVE_NONE) | collapsed[:, None], math.nan)
    solved = replace(solved, values=cleaned, tags={COLLAPSE: collapsed} if collapsed.any() else {})
    return Runs(source, inputs, solved, unfilled, values.isnan().all(1))


def _layout(problem: Problem, leaves: Iterator[Logic] | None = None) -> Logic:
    """What a limit state's columns will be, as far as it can be told without a call."""

    def of(model: Any) -> Logic:
        if isinstance(model, System):
            return Logic.system(model.k, [(name, of(part)) for name, part in model.parts])
        leaf = SINGLE if leaves is None else next(leaves)
        if isinstance(model, AnyOf):
            return Logic(width=leaf.width, vector=True)
        return Logic(event=model.event) if isinstance(model, Interval) else leaf

    if problem.given:
        raise InputError("With evidence, earlier runs can be used only if there is a solver.")
    return of(problem.limit_state)


class _Columns:
    """A mapping of columns, in which a vector is one array or a column for each entry."""

    def __init__(self, data: Any, labels: Mapping[str, list[str]]) -> None:
        if not (isinstance(data, Mapping) or hasattr(data, "columns")):
            raise InputError(f"data must be a table's path or a mapping of columns, not {data!r}.")
        self._data: dict[str, Any] = {}
        for name in data:
            values = np.asarray(data[name])
            if name in labels and values.ndim:
                index = {label: i for i, label in enumerate(labels[name])}
                items = (options.one_of(f"item of {name}:", str(v), index) for v in data[name])
                values = np.array([index[item] for item in items], float)
            self._data[str(name)] = 1.0 - 2 * values if values.dtype == bool else values
            # An entry of an image goes by its indices, or by its place if the input has no name.
            for i, entry in enumerate(np.ndindex(values.shape[1:]) if values.ndim > 1 else ()):
                self._data[f"{name}{list(entry)}"] = self._data[f"{name}[{i}]"] = values[:, *entry]
        lengths = {len(values) if values.ndim else 0 for values in self._data.values()}
        if len(lengths) != 1 or not (length := lengths.pop()):
            raise InputError("The data's columns must have one length, and at least one row.")
        self.length = length

    def __contains__(self, name: str) -> bool:
        return name in self._data or f"{name}[0]" in self._data

    def get(self, name: str) -> Tensor:
        if name not in self:
            have = ", ".join(list(self._data)[:20])
            raise InputError(f"The data needs a column {name}, and of its own has only {have}.")
        if name not in self._data:
            size = sum(key.startswith(f"{name}[") for key in self._data)
            return torch.column_stack([self.get(f"{name}[{i}]") for i in range(size)])
        try:
            return torch.from_numpy(self._data[name].astype(float))
        except (TypeError, ValueError) as error:
            raise InputError(f"The data's column {name} must hold numbers: {error}.") from None
