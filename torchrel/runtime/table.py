"""The solver's inputs as one table of numbers, which is how calls are stored and compared."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.expansion import Expansion
from torchrel.inputs.unordered import Choice
from torchrel.problem.problem import Problem

# As a share of an input's spread: how near a stored point must be to one that the inputs can give.
_REPRODUCED = 1e-4
_FURTHEST = 12.0


class Table:
    """Has a column for each number that the expensive part is given, constants included."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # Only the shapes are wanted, so these need not be physical values.
        inputs = problem.expensive_inputs(problem.origin)
        named = {"x": inputs} if isinstance(inputs, Tensor) else inputs
        #: For each input, or for ``x`` if they are given as a list, the shape at one point.
        self.shapes = {name: values.shape[1:] for name, values in named.items()}
        self.names = None if isinstance(inputs, Tensor) else [*inputs]
        #: For each column of whole codes, the items' labels, or none if it is read as it is.
        self.labels = {
            name: own.labels if isinstance(own, Choice) and not own.numeric else []
            for name, own in problem.unordered.items()
            if own.whole
        }

    @property
    def columns(self) -> list[str]:
        return [
            f"{name}{list(index)}" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def of(self, inputs: Tensor | dict[str, Tensor]) -> Tensor:
        if isinstance(inputs, Tensor):
            return inputs
        return torch.cat([values[..., None].flatten(1) for values in inputs.values()], 1)

    def inputs(self, table: Tensor) -> Tensor | dict[str, Tensor]:
        """The inverse of ``of``, in new tensors."""
        if self.names is None:
            return table.clone()
        blocks = table.split([shape.numel() for shape in self.shapes.values()], 1)
        return {
            name: block.reshape(len(table), *shape).clone(memory_format=torch.contiguous_format)
            for block, (name, shape) in zip(blocks, self.shapes.items(), strict=True)
        }

    def at(self, u: Tensor, varied: Problem | None = None) -> Tensor:
        """The rows for points of standard normal space, of its problem or a varied one."""
        problem = varied or self._problem
        return self.of(problem.expensive_inputs(problem.to_physical(u))).detach()

    def to_standard(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Points of standard normal space, and which rows the problem's inputs can give at all."""
        problem = self._problem
        u = problem.to_standard(problem.inputs.from_arguments(self.inputs(table)))
        u = u.where(problem.inputs.coordinates_of(self.names).to(u.device), 0.0)
        possible = (u.abs() < _FURTHEST).all(1)
        again = self.at(u := u.where(possible[:, None], 0.0))
        spreads = again.std(0, correction=0)
        blocks = spreads.split([shape.numel() for shape in self.shapes.values()])
        for name, block in zip(self.shapes, blocks, strict=True):
            # An envelope may leave some entries of a history with next to no spread of their own.
            if isinstance(problem.inputs.given.get(name), Expansion):
                block.fill_(block.max())
        allowed = _REPRODUCED * spreads + 1e-6 * table.abs()
        return u, possible & ((again - table).abs() <= allowed).all(1)


def as_written(
    point: Sequence[float], columns: Sequence[str], labels: Mapping[str, Sequence[str]]
) -> Iterator[object]:
    """A row for people, with an item as its text and a seed as an integer."""
    for name, value in zip(columns, point, strict=True):
        if name not in labels:
            yield value
        else:
            yield labels[name][int(value)] if labels[name] else int(value)
