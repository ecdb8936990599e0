"""The solver's inputs as one table of numbers, which is how calls are stored and compared."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.files.columns import read_columns
from torchrel.problem.logic import SINGLE, Logic
from torchrel.problem.outputs import Solved, of_outputs
from torchrel.problem.problem import Problem
from torchrel.problem.systems import AnyOf, Interval, System

# Stands for a run that ended with no result, until it has been told from a blank.
_GAVE_NONE = -1.7e308
#: What a table may say in place of an output that a run did not give.
NO_RESULT_WORDS = dict.fromkeys(["failed", "error", "diverged", "timeout", "#n/a"], _GAVE_NONE)
# As a share of an input's spread: how near a stored point must be to one that the inputs can give.
_REPRODUCED = 1e-4
_FURTHEST = 12.0


class Table:
    """Has a column for each number that the expensive part is given, constants included."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        origin = torch.zeros(1, problem.dim, dtype=torch.float64, device="cpu")
        # Only the shapes are wanted, so these need not be physical values.
        inputs = problem.expensive_inputs(origin)
        self._whole = isinstance(inputs, Tensor)
        named = {"x": inputs} if isinstance(inputs, Tensor) else inputs
        self._shapes = {name: tuple(values.shape[1:]) for name, values in named.items()}

    @property
    def columns(self) -> list[str]:
        return [
            f"{name}{list(index)}" if shape else name
            for name, shape in self._shapes.items()
            for index in np.ndindex(shape)
        ]

    @property
    def names(self) -> list[str] | None:
        return None if self._whole else list(self._shapes)

    def of(self, inputs: Tensor | dict[str, Tensor]) -> Tensor:
        if isinstance(inputs, Tensor):
            return inputs
        return torch.cat([values.reshape(len(values), -1) for values in inputs.values()], 1)

    def inputs(self, table: Tensor) -> Tensor | dict[str, Tensor]:
        """The inverse of ``of``, in new tensors."""
        if self._whole:
            return table.clone()
        blocks = table.split([math.prod(shape) for shape in self._shapes.values()], 1)
        return {
            name: block.reshape(len(table), *shape).clone(memory_format=torch.contiguous_format)
            for block, (name, shape) in zip(blocks, self._shapes.items(), strict=True)
        }

    def at(self, u: Tensor) -> Tensor:
        return self.of(self._problem.expensive_inputs(self._problem.to_physical(u)))

    def to_standard(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Points of standard normal space, and which rows the problem's inputs can give at all."""
        problem = self._problem
        u = problem.to_standard(problem.inputs.from_arguments(self.inputs(table)))
        u = u.where(problem.inputs.coordinates_of(self.names).to(u.device), 0.0)
        possible = (u.abs() < _FURTHEST).all(1)
        again = self.at(u := u.where(possible[:, None], 0.0))
        allowed = _REPRODUCED * again.std(0, correction=0) + 1e-6 * table.abs()
        return u, possible & ((again - table).abs() <= allowed).all(1)

    def output_columns(self) -> list[str]:
        """What a table of results must have, as far as that can be told without a call."""
        problem = self._problem
        sizes = getattr(problem.solver, "outputs", None)
        sizes = sizes if isinstance(sizes, dict) and sizes else dict.fromkeys(self._outputs())
        return [
            f"{name}[{i}]" if size else name
            for name, size in sizes.items()
            for i in range(size or 1)
        ]

    def _outputs(self) -> list[str]:
        if self._problem.solver is None:
            return [leaf.name or "g" for leaf in self._output_layout().leaves()]
        if (
            names := self._problem.outputs or list(getattr(self._problem.solver, "outputs", ()))
        ) == []:
            raise InputError(
                "To use earlier runs, let the limit state name the outputs that it takes."
            )
        return names

    def read(
        self, data: Any, also: Sequence[str] = (), unsolved: list[int] | None = None
    ) -> tuple[Tensor, Solved, dict[str, Any]]:
        """Runs that were made elsewhere, from a table's path or a mapping of columns.

        Returns their inputs, their outputs, and any of the columns named in ``also``. A row with
        only blanks for outputs is listed in ``unsolved``, if that is given.
        """
        problem, outputs = self._problem, self._outputs()
        declared = getattr(problem.solver, "outputs", None)
        spare = list(declared) if isinstance(declared, dict) else []
        words = NO_RESULT_WORDS | ({"true": -1.0, "false": 1.0} if problem.solver is None else {})
        if isinstance(data, str | PathLike):
            names = dict.fromkeys([*outputs, *spare, *self._shapes, *also])
            data = read_columns(Path(data), names, words=words)
        given = _Columns(data)
        constants = self.at(torch.zeros(1, problem.dim, dtype=torch.float64, device="cpu"))[0]
        table = torch.column_stack(
            [
                given.get(name)
                if name in given or name not in problem.inputs.constants
                else constant.expand(given.length)
                for name, constant in zip(self.columns, constants, strict=True)
            ]
        )
        for row, column in (~table.isfinite()).nonzero()[:1].tolist():
            raise InputError(
                f"Run {row + 1} of the data has no {self.columns[column]}. Fill it in."
            )
        found = {name: given.get(name) for name in (*outputs, *filter(given.__contains__, spare))}
        if unsolved is not None:
            unsolved += (
                torch.column_stack([*found.values()]).isnan().all(1).nonzero()[:, 0].tolist()
            )
        elif blank := [name for name in outputs if found[name].isnan().all()]:
            raise InputError(f"The data's column {blank[0]} is blank in every run. Fill it in.")
        found = {name: v.masked_fill(v == _GAVE_NONE, math.nan) for name, v in found.items()}
        extra = {name: given.get(name) for name in also if name in given}
        if problem.solver is not None:
            return table, of_outputs(found), extra
        values = torch.column_stack(list(found.values()))
        leaves = [Logic(width=v[0].numel(), vector=v.ndim > 1) for v in found.values()]
        logic = self._output_layout(iter(leaves))
        return table, Solved(values, logic, system=bool(logic.parts)), extra

    def _output_layout(self, leaves: Any = None) -> Logic:
        """What a limit state's columns will be, as far as it can be told without a call."""

        def of(model: Any) -> Logic:
            if isinstance(model, System):
                return Logic.system(model.k, [(name, of(part)) for name, part in model.parts])
            leaf: Logic = SINGLE if leaves is None else next(leaves)
            if isinstance(model, AnyOf):
                return Logic(width=leaf.width, vector=True)
            return Logic(event=model.event) if isinstance(model, Interval) else leaf

        if self._problem.given:
            raise InputError("With evidence, earlier runs can be used only if there is a solver.")
        return of(self._problem.limit_state)


class _Columns:
    """A mapping of columns, in which a vector is one array or a column for each entry."""

    def __init__(self, data: Any) -> None:
        if not (isinstance(data, Mapping) or hasattr(data, "columns")):
            raise InputError(f"data must be a table's path or a mapping of columns, not {data!r}.")
        self._data: dict[str, Any] = {}
        for name in data:
            values = np.asarray(data[name])
            self._data[str(name)] = 1.0 - 2 * values if values.dtype == bool else values
            if values.ndim == 2:
                self._data |= {f"{name}[{i}]": column for i, column in enumerate(values.T)}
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
