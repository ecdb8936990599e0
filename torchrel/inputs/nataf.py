"""Nataf dependence: the normal copula that gives the marginals a stated correlation."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.inputs.arrays import as_floats
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.fitting import Predictive
from torchrel.inputs.marginals.scipy_backed import SciPyMarginal
from torchrel.numerics.bisection import bisect

Array = NDArray[np.float64]

_HERMITE_TERMS = 60
# A matrix that this much change in each entry makes valid has only been rounded.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Spearman:
    """Marks a correlation, a matrix or ``{("a", "b"): rho}``, as one of ranks.

    >>> correlation = tr.Spearman({("R", "S"): 0.3})
    """

    correlation: Any


class NormalCopula(NamedTuple):
    """Correlated columns, and the Cholesky factor of their underlying normals' correlation.

    Attributes:
        of_ranks: Whether it was given by rank correlations, and so does not rest on the marginals.
    """

    columns: list[int]
    factor: torch.Tensor
    of_ranks: bool


def normal_factor(correlation: Any, marginals: Sequence[Marginal], names: Sequence[str]) -> Array:
    """The Cholesky factor of the normal copula with this Pearson or Spearman correlation."""
    check_size(len(names))
    if isinstance(correlation, Spearman):
        ranks = correlation_matrix(correlation.correlation, names)
        # The normal copula has rank correlation (6 / pi) asin(rho / 2), whatever the marginals.
        normal = np.where(np.abs(ranks) == 1, ranks, 2 * np.sin(math.pi / 6 * ranks))
        return cholesky(normal, names, "In a normal copula, the rank correlations")
    normal = normal_correlation(correlation_matrix(correlation, names), marginals, names)
    return cholesky(normal, names, "With these distributions, the correlations")


def check_size(size: int) -> None:
    mend = "Expand the field in fewer independent variables."
    limits.check("The number of correlated inputs", size, limits.CORRELATED_INPUTS, mend)


def correlation_matrix(correlation: Any, names: Sequence[str]) -> Array:
    """A checked matrix, from a matrix or from ``{("a", "b"): rho}``."""
    if isinstance(correlation, Mapping):
        matrix = _from_pairs(correlation, names)
    else:
        matrix = _from_rows(correlation, names)
    for i, j in np.argwhere(~(np.abs(matrix) <= 1 + 1e-12) & ~np.eye(len(names), dtype=bool))[:1]:
        raise InputError(
            f"The correlation of {names[i]} and {names[j]} is {matrix[i, j]:g}; it must lie "
            "between -1 and 1."
        )
    cholesky(matrix, names, "The correlations")
    return matrix


def _from_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> Array:
    positions = {name: i for i, name in enumerate(names)}

    def position(key: Any) -> int:
        if isinstance(key, Integral) and 0 <= int(key) < len(names):
            return int(key)
        if key not in positions:
            raise options.unknown("random input in the correlation:", key, names)
        return positions[key]

    matrix = np.eye(len(names))
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"A correlation's key names two inputs, as ('a', 'b'), not {pair!r}.")
        i, j = map(position, pair)
        label = f"The correlation of {names[i]} and {names[j]}"
        rho = options.number(label, value)
        if pairs.get(pair[::-1], value) != value:
            raise InputError(f"{label} is given twice, with two values. Keep one.")
        matrix[i, j] = matrix[j, i] = rho
    return matrix


def _from_rows(rows: Any, names: Sequence[str]) -> Array:
    matrix: Array = as_floats(rows)
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"correlation has shape {matrix.shape}. It must be a dict of pairs, or a matrix of "
            f"numbers with a row and a column for each of the {len(names)} random inputs; "
            "constants and vectors take none."
        )
    for i in np.flatnonzero(~np.isclose(matrix.diagonal(), 1))[:1]:
        raise InputError(
            f"The correlation of {names[i]} with itself is {matrix[i, i]:g}, not 1. "
            "Give correlations, not covariances."
        )
    for i, j in np.argwhere(~np.isclose(matrix, matrix.T))[:1]:
        raise InputError(
            f"The correlation matrix has {matrix[i, j]:g} for {names[i]} and {names[j]} on one "
            f"side of the diagonal and {matrix[j, i]:g} on the other. Make it symmetric."
        )
    return matrix


def cholesky(matrix: Array, names: Sequence[str], subject: str) -> Array:
    """A lower triangular factor, of a matrix that is semidefinite within rounding."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(matrix).astype(float)
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    if np.abs(root @ root.T - matrix).max() <= _ROUNDING:
        factor = np.linalg.qr(root[:, ::-1].T).R.T
        return factor * np.where(factor.diagonal() < 0, -1, 1)  # type: ignore[no-any-return]
    loadings = np.abs(vectors[:, 0])
    involved = [names[i] for i in np.flatnonzero(loadings > 0.1 * loadings.max())[:12]]
    raise InputError(
        f"{subject} among {', '.join(involved)} contradict each other: the matrix is not "
        "positive definite, or even semidefinite. Weaken them, and check for a missing pair."
    )


def normal_correlation(
    pearson: Array, marginals: Sequence[Marginal], names: Sequence[str]
) -> Array:
    """The correlation of the underlying normals that gives this one to the physical variables.

    By Mehler's formula, the physical correlation is ``sum_k a_k b_k rho**k``, where ``a`` and ``b``
    are the Hermite coefficients of the two standardised transforms.
    """
    every_row, every_column = np.nonzero(np.triu(pearson, 1))
    # A field repeats one marginal and a few values, so solve each distinct case once.
    kind = np.unique([*map(id, marginals)], return_inverse=True)[1]
    pair = kind[every_row] * len(names) + kind[every_column]
    cases = pair + 1j * pearson[every_row, every_column]
    _, distinct, case_of = np.unique(cases, return_index=True, return_inverse=True)
    rows = every_row[distinct]
    columns = every_column[distinct]

    coefficients = np.zeros((_HERMITE_TERMS + 1, len(names)))
    expand = cache(hermite_coefficients)
    for i in np.union1d(rows, columns):
        if not math.isfinite(_with_moments(marginals[i]).std):
            raise InputError(f"{names[i]} has no finite variance, so use a Spearman correlation.")
        coefficients[:, i] = expand(marginals[i])
    used = np.flatnonzero(np.abs(coefficients).max(1) > 1e-9).max(initial=1)

    def physical(rho: Array) -> Array:
        total = np.zeros_like(rho)
        for row in coefficients[used:0:-1]:
            total = (total + row[rows] * row[columns]) * rho
        return total

    wanted = pearson[rows, columns]
    ones = np.ones_like(wanted)
    least = physical(-ones)
    most = physical(ones)
    for k in np.flatnonzero((wanted < least - 1e-6) | (wanted > most + 1e-6))[:1]:
        raise InputError(
            f"The distributions of {names[rows[k]]} and {names[columns[k]]} cannot reach a "
            f"correlation of {wanted[k]:g}. Choose one between {least[k]:.4f} and {most[k]:.4f}."
        )
    low, high = bisect(lambda rho: physical(rho) < wanted, -ones, ones, 50)
    solved = np.where(np.abs(wanted) < 1, (low + high) / 2, wanted)
    normal = np.eye(len(names))
    normal[every_row, every_column] = normal[every_column, every_row] = solved[case_of]
    return normal


def _with_moments(marginal: Marginal) -> Marginal:
    """A predictive tail may be too heavy for a variance, so a fit goes by its likeliest member."""
    if isinstance(marginal, Predictive):
        return SciPyMarginal(marginal.best_fit.likeliest)
    return marginal


def hermite_coefficients(marginal: Marginal) -> Array:
    """Those of the standardised transform from a normal, in the orthonormal polynomials."""
    marginal = _with_moments(marginal)
    # A fine even grid, because Gauss-Hermite nodes would miss the steps of a discrete marginal.
    u = np.linspace(-11, 11, 4400)
    weights = special.softmax(-u * u / 2)
    x = marginal.from_normal(torch.from_numpy(u)).numpy()
    x = np.where(np.isfinite(x), x, marginal.mean)
    x = x - weights @ x
    x /= np.sqrt(weights @ x**2)
    norms = np.sqrt(special.factorial(range(_HERMITE_TERMS + 1)))
    return weights * x @ np.polynomial.hermite_e.hermevander(u, _HERMITE_TERMS) / norms  # type: ignore[no-any-return]
