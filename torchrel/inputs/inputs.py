"""A problem's inputs, and the map between standard normal space and physical units."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, product
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.inputs import nataf
from torchrel.inputs.hierarchical import Hierarchical, Site
from torchrel.inputs.marginals.adapters import as_marginal
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.closed_form import Normal
from torchrel.inputs.vector import Vector

_STANDARD = Normal(mean=0, std=1)


class Inputs:
    """Marginals, constants and their dependence.

    Attributes:
        names: One for each random variable, in the order of the columns of ``u`` and ``x``. A
            vector's entries are ``load[0]``, ``load[1]`` and so on.
        marginals: The distribution of each.
        constants: The inputs that take no dimension.
        by_keyword: Whether the model takes one keyword an input, or else one array.
        copulas: One for each group of correlated columns.
        hierarchy: The Pyro model that the inputs come from, if they do.
    """

    def __init__(self, inputs: Any, correlation: Any = None) -> None:
        self.hierarchy = inputs if isinstance(inputs, Hierarchical) else None
        self.by_keyword = isinstance(inputs, Mapping | Hierarchical)
        given = _named(inputs)
        self._order = list(given)
        self.constants = {
            name: options.number(name, value) for name, value in given.items() if _is_number(value)
        }
        random = {name: value for name, value in given.items() if name not in self.constants}
        if not random:
            raise InputError("The problem has no random input. Give at least one distribution.")
        vectors = {name: value for name, value in random.items() if isinstance(value, Vector)}
        self._shapes: Mapping[str, tuple[int, ...]] = (
            self.hierarchy.shapes
            if self.hierarchy
            else {name: (vectors[name].size,) if name in vectors else () for name in random}
        )
        self._sizes = [math.prod(shape) for shape in self._shapes.values()]
        self.dim = sum(self._sizes)
        limits.check_dimension(self.dim)
        self.names = [n for name, shape in self._shapes.items() for n in _entries(name, shape)]
        each = _marginals(random | {name: vector.marginal for name, vector in vectors.items()})
        self.marginals = [m for m, size in zip(each, self._sizes, strict=True) for _ in range(size)]

        # Inputs that share a marginal are transformed together.
        self._groups: dict[Marginal, list[int]] = {}
        for column, marginal in enumerate(self.marginals):
            self._groups.setdefault(marginal, []).append(column)

        if correlation is not None and self.hierarchy:
            raise InputError("A Hierarchical model has its own dependence. Leave correlation out.")
        self.copulas = self._correlated(correlation, vectors)

    @property
    def dependent(self) -> bool:
        return bool(self.copulas or self.hierarchy)

    @property
    def offered(self) -> int | Mapping[str, int | None]:
        if not self.by_keyword:
            return self.dim + len(self.constants)
        shapes = {name: self._shapes.get(name) for name in self._order}
        return {name: math.prod(shape) if shape else None for name, shape in shapes.items()}

    def to_physical(self, u: Tensor) -> Tensor:
        """Points ``(n, dim)`` of standard normal space in physical units, in a new tensor."""
        if self.hierarchy:
            return self.hierarchy.to_physical(u)
        z = u.clone() if self.copulas else u
        for columns, factor, _ in self.copulas:
            z[:, columns] = u[:, columns] @ factor.to(u).T
        if len(self._groups) == 1:
            (marginal,) = self._groups
            return z.clone() if marginal is _STANDARD else marginal.from_normal(z)
        x = torch.empty_like(z)
        for marginal, columns in self._groups.items():
            index = columns if len(columns) > 1 else columns[0]
            x[:, index] = marginal.from_normal(z[:, index])
        return x

    def to_standard(self, x: Tensor) -> Tensor:
        """The inverse of ``to_physical``."""
        if self.hierarchy:
            return self.hierarchy.to_standard(x)
        z = torch.empty_like(x)
        for marginal, columns in self._groups.items():
            z[:, columns] = marginal.to_normal(x[:, columns])
        for columns, factor, _ in self.copulas:
            solved = torch.linalg.solve_triangular(factor.to(z), z[:, columns].T, upper=False)
            z[:, columns] = solved.T
        return z

    def arguments(self, x: Tensor) -> Tensor | dict[str, Tensor]:
        """Physical points as the model takes them, with the constants put in."""
        if not self.by_keyword and not self.constants:
            return x
        n = x.shape[0]
        if any(self._shapes.values()):
            blocks = zip(x.split(self._sizes, 1), self._shapes.values(), strict=True)
            values = tuple(block.reshape(n, *shape).contiguous() for block, shape in blocks)
        else:
            values = x.T.contiguous().unbind()
        columns = dict(zip(self._shapes, values, strict=True))
        columns |= {name: x.new_full((n,), value) for name, value in self.constants.items()}
        if self.by_keyword:
            return {name: columns[name] for name in self._order}
        return torch.column_stack([columns[name] for name in self._order])

    def identity(self) -> dict[str, Any]:
        """All that the transform depends on, by which a journal knows it."""
        # Rounded, since the last digits of a factor vary between machines.
        copulas = [(c.columns, c.factor.round(decimals=6) + 0.0) for c in self.copulas]
        return {
            "inputs": (self._order, self.names, self.constants),
            "distributions": self.hierarchy.identity() if self.hierarchy else repr(self.marginals),
            "correlation": copulas,
        }

    def _correlated(self, correlation: Any, vectors: Mapping[str, Vector]) -> list[nataf.Copula]:
        starts = dict(zip(self._shapes, accumulate(self._sizes, initial=0), strict=False))
        groups = [([start for name, start in starts.items() if name not in vectors], correlation)]
        for name, vector in vectors.items():
            groups.append(([starts[name] + i for i in range(vector.size)], vector.correlation))
        copulas = []
        for columns, given in groups:
            if given is not None:
                marginals = [self.marginals[i] for i in columns]
                factor = nataf.normal_factor(given, marginals, [self.names[i] for i in columns])
                if (factor != 0).sum() > len(columns):
                    of_ranks = isinstance(given, nataf.Spearman)
                    copulas.append(nataf.Copula(columns, torch.from_numpy(factor), of_ranks))
        return copulas


def _entries(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index)}" for index in product(*map(range, shape))] if shape else [name]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "shape", None) == ()


def _named(inputs: Any) -> dict[str, Any]:
    if isinstance(inputs, Hierarchical):
        return dict.fromkeys(inputs.shapes, Site())
    if isinstance(inputs, Vector):
        return {"x": inputs}
    if isinstance(inputs, Mapping):
        for name in inputs:
            if not isinstance(name, str):
                raise InputError(f"An input's name must be text, not {name!r}.")
        return dict(inputs)
    if isinstance(inputs, Integral):
        limits.check_dimension(dim := options.count("The number of inputs", inputs))
        inputs = [_STANDARD] * dim
    if not isinstance(inputs, Sequence) or isinstance(inputs, str):
        raise InputError(
            f"inputs must be a dict of marginals, a list of them, or a number of standard "
            f"normals, not {inputs!r}."
        )
    return {f"x[{i}]": value for i, value in enumerate(inputs)}


def _marginals(given: Mapping[str, Any]) -> list[Marginal]:
    """One marginal for each input, and the same object for inputs that are alike."""
    converted: dict[int, Marginal] = {}
    alike: dict[object, Marginal] = {}
    for name, value in given.items():
        if id(value) in converted:
            continue
        try:
            marginal = as_marginal(value)
        except InputError as error:
            raise InputError(f"Input {name}: {error}") from error
        key = repr(marginal) if marginal.parameters else id(value)
        converted[id(value)] = alike.setdefault(key, marginal)
    return [converted[id(value)] for value in given.values()]
