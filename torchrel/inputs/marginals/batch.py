"""Many marginals, transformed in a few tensor operations."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrel.inputs.marginals.base import Marginal

# Gathering the columns of fewer marginals than this costs more than it saves.
_FEWEST_STACKED = 4


class Batch(Marginal):
    """A marginal for each column of ``(n, len(entries))``.

    Columns that share a marginal are transformed together. So are those of one closed-form family,
    with a tensor for each of its parameters.

    Attributes:
        shape: That of the input whose entries these are.
        mean, std: Their averages over the entries.
    """

    def __init__(self, entries: Sequence[Marginal], shape: Sequence[int] = ()) -> None:
        self.entries = list(entries)
        self.shape = tuple(shape)
        self.parameters = {}
        self.notes = entries[0].notes
        self.discrete = entries[0].discrete
        self.mean = sum(entry.mean for entry in entries) / len(entries)
        self.std = sum(entry.std for entry in entries) / len(entries)

        families = defaultdict[type, set[Marginal]](set)
        for entry in entries:
            if entry.closed_form:
                families[type(entry)].add(entry)
        groups = defaultdict[object, list[int]](list)
        for column, entry in enumerate(entries):
            stacked = len(families[type(entry)]) >= _FEWEST_STACKED
            groups[type(entry) if stacked else entry].append(column)
        self._groups = [_Group(self.entries, columns) for columns in groups.values()]

    def from_normal(self, u: Tensor) -> Tensor:
        return self._mapped(u, lambda marginal, part: marginal.from_normal(part))

    def finite_from_normal(self, u: Tensor) -> Tensor:
        return self._mapped(u, lambda marginal, part: marginal.finite_from_normal(part))

    def to_normal(self, x: Tensor) -> Tensor:
        return self._mapped(x, lambda marginal, part: marginal.to_normal(part))

    def __repr__(self) -> str:
        return f"{self.entries[0].as_given()} and the like, each with parameters of its own"

    def _mapped(self, points: Tensor, transform: Callable[[Marginal, Tensor], Tensor]) -> Tensor:
        if len(self._groups) == 1:
            return transform(self._groups[0].marginal(points.device), points)
        mapped = torch.empty_like(points)
        for group in self._groups:
            part = points[:, group.columns]
            mapped[:, group.columns] = transform(group.marginal(points.device), part)
        return mapped


class _Group:
    """Columns that are transformed together."""

    def __init__(self, entries: list[Marginal], columns: list[int]) -> None:
        adjacent = columns[-1] - columns[0] < len(columns)
        self.columns = slice(columns[0], columns[-1] + 1) if adjacent else columns
        own = [entries[column] for column in columns]
        self._first = own[0]
        self._parameters = {
            key: torch.tensor([m.parameters[key] for m in own], dtype=torch.float64, device="cpu")
            for key in (own[0].parameters if len(set(own)) > 1 else ())
        }

    def marginal(self, device: torch.device) -> Marginal:
        if not self._parameters:
            return self._first
        stacked = copy.copy(self._first)
        vars(stacked).update({key: values.to(device) for key, values in self._parameters.items()})
        return stacked
