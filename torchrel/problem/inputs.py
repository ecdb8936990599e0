"""A problem's inputs, and the map between standard normal space and physical units."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem import nataf
from torchrel.problem.adapters import as_marginal
from torchrel.problem.closed_form import Normal
from torchrel.problem.marginal import Marginal

_STANDARD = Normal(mean=0, std=1)


class Inputs:
    """Marginals, constants and their dependence.

    Attributes:
        names: One for each random input, in the order of the columns of ``u`` and ``x``.
        marginals: The distribution of each.
        constants: The inputs that take no dimension.
        by_keyword: Whether the model takes one keyword an input, or else one array.
    """

    def __init__(self, inputs: Any, correlation: Any = None) -> None:
        self.by_keyword = isinstance(inputs, Mapping)
        given = _named(inputs)
        self._order = list(given)
        self.constants = {
            name: options.number(name, value) for name, value in given.items() if _is_number(value)
        }
        self.names = [name for name in given if name not in self.constants]
        if not self.names:
            raise InputError("The problem has no random input. Give at least one distribution.")
        self.marginals = _marginals({name: given[name] for name in self.names})
        self.dim = len(self.names)

        # Inputs that share a marginal are transformed together.
        self._groups: dict[Marginal, list[int]] = {}
        for column, marginal in enumerate(self.marginals):
            self._groups.setdefault(marginal, []).append(column)

        self._cholesky: Tensor | None = None
        if correlation is not None:
            pearson = nataf.correlation_matrix(correlation, self.names)
            normal = nataf.normal_correlation(pearson, self.marginals, self.names)
            subject = "With these distributions, the correlations"
            self._cholesky = torch.from_numpy(nataf.cholesky(normal, self.names, subject))

    @property
    def dependent(self) -> bool:
        return self._cholesky is not None

    def to_physical(self, u: Tensor) -> Tensor:
        """Points ``(n, dim)`` of standard normal space in physical units, in a new tensor."""
        z = u if self._cholesky is None else u @ self._cholesky.to(u).T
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
        z = torch.empty_like(x)
        for marginal, columns in self._groups.items():
            z[:, columns] = marginal.to_normal(x[:, columns])
        if self._cholesky is None:
            return z
        return torch.linalg.solve_triangular(self._cholesky.to(z), z.T, upper=False).T  # type: ignore[no-any-return]

    def arguments(self, x: Tensor) -> Tensor | dict[str, Tensor]:
        """Physical points as the model takes them, with the constants put in."""
        if not self.by_keyword and not self.constants:
            return x
        columns = dict(zip(self.names, x.T.contiguous().unbind(), strict=True))
        columns |= {name: x.new_full((len(x),), value) for name, value in self.constants.items()}
        if self.by_keyword:
            return {name: columns[name] for name in self._order}
        return torch.stack([columns[name] for name in self._order], dim=1)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "shape", None) == ()


def _named(inputs: Any) -> dict[str, Any]:
    if isinstance(inputs, Mapping):
        for name in inputs:
            if not isinstance(name, str):
                raise InputError(f"An input's name must be text, not {name!r}.")
        return dict(inputs)
    if isinstance(inputs, Integral):
        inputs = [_STANDARD] * options.count("The number of inputs", inputs)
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
