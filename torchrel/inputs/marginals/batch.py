"""Many marginals, transformed in a few tensor operations."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from operator import methodcaller
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchrel import limits
from torchrel.errors import InputError
from torchrel.inputs.followed import squeezed
from torchrel.inputs.marginals.base import Marginal
from torchrel.numerics.special import cpu_tensor

# Gathering the columns of fewer marginals than this costs more than it saves.
_FEWEST_STACKED = 4


class Batch(Marginal):
    """A marginal for each column of ``(n, len(entries))``.

    Columns that share a marginal are transformed together. So are those of one closed-form family,
    with a tensor for each of its parameters.

    Attributes:
        batch_shape: That of the input whose entries these are, in row-major order.
        mean, std: Arrays of that shape.
    """

    def __init__(self, entries: Sequence[Marginal], shape: tuple[int, ...] | None = None) -> None:
        self.entries = list(entries)
        self.batch_shape = shape or (len(entries),)

        self.notes = entries[0].notes
        self.discrete = entries[0].discrete
        self.mean: Any = np.reshape([entry.mean for entry in entries], self.batch_shape)
        self.std: Any = np.reshape([entry.std for entry in entries], self.batch_shape)

        counts = Counter(map(type, set(entries)))
        groups = defaultdict[object, list[int]](list)
        for column, entry in enumerate(entries):
            stacked = entry.closed_form and counts[type(entry)] >= _FEWEST_STACKED
            groups[type(entry) if stacked else entry].append(column)
        self._groups = [_group(self.entries, columns) for columns in groups.values()]

    def from_normal(self, u: Tensor) -> Tensor:
        return self._mapped("from_normal", u)

    def to_normal(self, x: Tensor) -> Tensor:
        return self._mapped("to_normal", x)

    def cdf(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("This distribution holds several variables. Ask one of its entries.")

    ppf = cdf

    def described(self, *notes: Any, **keywords: Any) -> Any:
        return entrywise(methodcaller("described", *notes, **keywords), [self])

    def moment(self, name: str) -> float:
        values = [entry.moment(name) for entry in self.entries]
        if not np.allclose(values, values[0], rtol=1e-6, atol=0):
            raise InputError(f"The entries differ in their {name}, so it is not one parameter.")
        return values[0]

    def __repr__(self) -> str:
        others = " and the like" if len(set(self.entries)) > 1 else ""
        return self.entries[0].as_given() + others

    def _mapped(self, method: str, points: Tensor) -> Tensor:
        mapped = torch.empty_like(points)
        for columns, marginal, parameters in self._groups:
            if parameters:
                marginal = marginal.of_tensors(
                    (key, own.to(points.device)) for key, own in parameters
                )
            values: Tensor = getattr(marginal, method)(points[:, columns])
            if len(self._groups) == 1:
                return values
            mapped[:, columns] = values
        return mapped


def shape_of(marginal: Marginal) -> tuple[int, ...]:
    """It is empty for the distribution of one variable."""
    return getattr(marginal, "batch_shape", ())


def entrywise(build: Callable[..., Marginal], arguments: Sequence[Any]) -> Marginal:
    """What ``build`` gives for each entry of some arrays and batches, which broadcast together."""
    try:
        arrays = np.broadcast_arrays(*map(_array, arguments))
    except (ValueError, RuntimeError):
        raise InputError(
            "The parameters' shapes do not fit together, or a list holds tensors to learn. Give "
            "each parameter as a number, an array or one tensor, in shapes that broadcast."
        ) from None
    first = arrays[0]
    if not first.size:
        raise InputError("A distribution's parameter is an empty array.")
    limits.check_dimension(first.size)
    # Entries with equal parameters share a marginal, and so are transformed together.
    entries = [*map(cache(build), *(array.ravel().tolist() for array in arrays))]
    return Batch(entries, first.shape) if first.shape else entries[0]


def _array(value: Any) -> Any:
    if isinstance(value, Batch):
        return np.array(value.entries).reshape(value.batch_shape)
    return np.array(squeezed(value).tolist() if isinstance(value, Tensor) else value)


def _group(entries: list[Marginal], columns: list[int]) -> tuple[Any, Any, Any]:
    """An index of the columns, their first marginal, and their parameters if those differ."""
    own = [entries[column] for column in columns]
    parameters = [
        (key, cpu_tensor([marginal.parameters[key] for marginal in own]))
        for key in (own[0].parameters if len(set(own)) > 1 else ())
    ]
    adjacent = columns[-1] - columns[0] < len(columns)
    return slice(columns[0], columns[-1] + 1) if adjacent else columns, own[0], parameters
