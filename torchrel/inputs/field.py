"""A random field on some points, from its Karhunen-Loeve expansion."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.inputs.marginals.adapters import as_marginal


class Field:
    """One argument ``(n, len(points))``, from as few dimensions as hold its variance.

    Each point has exactly the marginal. The kernel is the correlation of the normal field beneath.

    Args:
        points: Their coordinates, ``(m,)`` or ``(m, axes)`` with up to three axes.
        length: The correlation length, or one for each axis. ``h`` is a distance in these units.
        kernel: ``"exponential"`` is ``exp(-h)``, ``"gaussian"`` is ``exp(-h**2)``, and ``"matern"``
            lies between them, with the smoothness ``nu``.
        variance: The least share of the normal field's variance to keep.

    Attributes:
        dim: The standard normal dimensions that it takes.
        variance_kept: The share that they hold. Each point is scaled up to make good the rest.
    """

    def __init__(
        self,
        marginal: Any,
        points: Any,
        *,
        length: Any,
        kernel: str = "exponential",
        nu: float = 1.5,
        variance: float = 0.999,
    ) -> None:
        from scipy.spatial.distance import cdist

        self.marginal, self.points = as_marginal(marginal), _points(points)
        self.size, axes = self.points.shape
        self.length = [options.positive("length", one) for one in np.ravel(length).tolist()]
        if len(self.length) not in (1, axes):
            raise InputError(f"length must be one number, or one for each of the {axes} axes.")
        self.kernel = options.one_of("kernel", kernel, ("exponential", "gaussian", "matern"))
        wanted = 1.0 if variance == 1 else options.fraction("variance", variance)
        scaled = self.points / self.length
        correlation = _correlation(cdist(scaled, scaled), kernel, options.positive("nu", nu))
        values, vectors = (np.flip(part, -1) for part in np.linalg.eigh(correlation))
        shares = np.cumsum(values.clip(min=0)) / self.size
        self.dim = min(int(np.searchsorted(shares, wanted - 1e-12)) + 1, self.size)
        # A point apart from the others holds little of the total, and must not be left without.
        own = np.cumsum(vectors**2 * values.clip(min=0), axis=1).min(0)
        self.dim = max(self.dim, min(int(np.searchsorted(own, wanted**10 - 1e-9)) + 1, self.size))
        self.variance_kept = min(float(shares[self.dim - 1]), 1.0)
        modes = vectors[:, : self.dim] * np.sqrt(values[: self.dim].clip(min=0))
        # An eigenvector's sign is arbitrary, and would differ between machines.
        modes *= np.where(np.cos(np.arange(self.size) ** 2) @ modes < 0, -1, 1)
        self._modes = torch.from_numpy(modes / np.linalg.norm(modes, axis=1, keepdims=True))

    def values(self, coefficients: Tensor) -> Tensor:
        """The field ``(n, size)`` for standard normal coefficients ``(n, dim)``."""
        return self.marginal.finite_from_normal(coefficients @ self._modes.to(coefficients).T)

    def coefficients(self, values: Tensor) -> Tensor:
        """Those that come nearest to some values."""
        return self.marginal.to_normal(values) @ torch.linalg.pinv(self._modes).to(values).T  # type: ignore[no-any-return]

    def varied(self, moment: str, value: float) -> Self:
        varied = copy.copy(self)
        varied.marginal = self.marginal.varied(moment, value)
        return varied

    def __repr__(self) -> str:
        return (
            f"Field({self.marginal.as_given()} on {self.size} points, {self.kernel} kernel of "
            f"length {' by '.join(f'{one:g}' for one in self.length)}: {self.dim} dimensions keep "
            f"{self.variance_kept:.2%} of its variance)"
        )


def _points(points: Any) -> Any:
    try:
        array = np.array(points.tolist() if isinstance(points, Tensor) else points, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size or array.shape[1] > 3 or not np.isfinite(array).all():
        raise InputError("A field's points are finite numbers, or rows of two or three of them.")
    limits.check("A field's number of points", len(array), limits.CORRELATED_INPUTS, "Use fewer.")
    return array


def _correlation(h: Any, kernel: str, nu: float) -> Any:
    if kernel != "matern":
        return np.exp(-h if kernel == "exponential" else -(h**2))
    if nu > 30:
        raise InputError('A Matern kernel with nu over 30 is all but "gaussian". Use that.')
    r = np.maximum(math.sqrt(2 * nu) * h, 1e-8)
    logs = (1 - nu) * math.log(2) - special.gammaln(nu) + nu * np.log(r) - r
    return np.where(h > 0, np.exp(logs) * special.kve(nu, r), 1.0)
