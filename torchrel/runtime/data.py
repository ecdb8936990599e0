"""Tables of runs that were made elsewhere: a user's ``data``, and results told by hand."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import repeat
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
from torchrel.problem.model import declared_outputs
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
    given = _Columns(problem, data, _outputs(problem) if layout is None else layout.logic.names)
    inputs = given.inputs(optional=False)
    if layout is None and given.may_name_its_margins():
        none = inputs.new_zeros(len(inputs)).bool()
        return Runs(data, inputs, None, none, none)
    for name in (name for name in given.outputs if given.get(name).isnan().all()):
        raise InputError(f"The data's column {name} is blank in every run. Fill it in.")
    return given.runs(inputs, layout)


def read_told(problem: Problem, path: Path) -> tuple[Runs, list[float]]:
    """Results told by hand, each with its ``call`` or NaN. One that has it needs no inputs."""
    given = _Columns(problem, path, _outputs(problem), ID)
    ids = given.get(ID).tolist() if ID in given else [math.nan] * given.length
    return given.runs(given.inputs(optional=ID in given), None), ids


def output_columns(problem: Problem) -> list[str]:
    """What a table of results must have, as far as that can be told without a call."""
    sizes = declared_outputs(problem.solver) or dict.fromkeys(_outputs(problem))
    return [
        f"{name}[{i}]" if size else name for name, size in sizes.items() for i in range(size or 1)
    ]


def _outputs(problem: Problem) -> list[str]:
    if problem.solver is None:
        if problem.given:
            raise InputError("With evidence, earlier runs can be used only if there is a solver.")
        return [leaf.name or "g" for leaf in _logic(problem.limit_state, repeat(SINGLE)).leaves()]
    if not (names := problem.outputs or list(getattr(problem.solver, "outputs", ()))):
        raise InputError("To use earlier runs, let the limit state name the outputs that it takes.")
    return names


def _logic(model: Any, leaves: Iterator[Logic]) -> Logic:
    """What a limit state's columns will be, as far as it can be told without a call."""
    if isinstance(model, System):
        parts = [_logic(function, leaves) for function in model.functions]
        return Logic.system(model.k, model.labels, parts)
    leaf = next(leaves)
    if isinstance(model, AnyOf):
        return replace(leaf, vector=True)
    return Logic(event=model.event) if isinstance(model, Interval) else leaf


class _Columns:
    """A problem's columns in some data. A vector is one array, or a column for each entry."""

    def __init__(self, problem: Problem, source: Any, outputs: list[str], *others: str) -> None:
        self._problem = problem
        self._source = data = source
        self._table = Table(problem)
        self._declared = declared_outputs(problem.solver)
        self.outputs = outputs
        labels = {name: own for name, own in self._table.labels.items() if own}
        if isinstance(source, str | PathLike):
            words = _WORDS | ({"true": -1.0, "false": 1.0} if problem.solver is None else {})
            names = dict.fromkeys([*outputs, *self._declared, *self._table.shapes, *others])
            data = read_columns(Path(source), names, words=words, labels=labels)
            labels = {}
        elif not (isinstance(data, Mapping) or hasattr(data, "columns")):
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

    def inputs(self, *, optional: bool) -> Tensor:
        """A constant may be left out. So may any input if they are ``optional``, and it is NaN."""
        medians = self._table.at(self._problem.origin).expand(self.length, -1)
        columns = []
        for name, median in zip(self._table.columns, medians.T, strict=True):
            constant = not {name, name.partition("[")[0]}.isdisjoint(self._problem.inputs.constants)
            if name in self or not (constant or optional):
                columns.append(self.get(name))
            else:
                columns.append(median if constant else median * math.nan)
        inputs = torch.column_stack(columns)
        return inputs.where(inputs.abs() < -_COLLAPSE, math.nan)

    def may_name_its_margins(self) -> bool:
        """Whether it lacks a column that was expected, but has several that were not."""
        if self._problem.solver is not None or all(name in self for name in self.outputs):
            return False
        known = [*self._table.shapes, *_NOT_MARGINS]
        if not isinstance(self._source, str | PathLike):
            return len({name.partition("[")[0] for name in self._data}.difference(known)) > 1
        header = table_with(read_sheets(Path(self._source)), known).header
        return len(header) - len(headers(header, known)) > 1

    def runs(self, inputs: Tensor, layout: Solved | None) -> Runs:
        needed = [*map(self.get, self.outputs)]
        values = torch.column_stack(needed)
        blank = values.isnan().any(1)
        if self._problem.solver is not None:
            names = [*self.outputs, *(name for name in self._declared if name in self)]
            layout = of_outputs({name: self.get(name) for name in names})
            values = layout.values
        elif layout is None:
            logic = _logic(self._problem.limit_state, map(Logic.of, needed))
            layout = Solved(values, logic, system=bool(logic.parts))
        collapsed = (values == _COLLAPSE).any(1)
        worded = collapsed | (values == _GAVE_NONE).any(1)
        cleaned = values.masked_fill((values == _GAVE_NONE) | collapsed[:, None], math.nan)
        solved = replace(
            layout, values=cleaned, tags={COLLAPSE: collapsed} if collapsed.any() else {}
        )
        return Runs(self._source, inputs, solved, blank & ~worded, values.isnan().all(1))
