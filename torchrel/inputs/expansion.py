"""An input with many correlated values, from a few standard normals: Karhunen-Loeve's expansion."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel import options
from torchrel.inputs.marginals.base import Marginal


class Expansion:
    """One argument ``(n, size)``: a normal vector, mapped to a marginal entry by entry.

    Args:
        variance: The least share of the normal vector's variance to keep.

    Attributes:
        dim: The standard normal dimensions that it takes, in order of falling variance.
        variance_kept: The share that they hold. Each entry is scaled up to make good the rest.
    """

    def __init__(self, marginal: Marginal, covariance: Any, variance: float) -> None:
        self.marginal, self.size = marginal, len(covariance)
        wanted = 1.0 if variance == 1 else options.fraction("variance", variance)
        values, vectors = (np.flip(part, -1) for part in np.linalg.eigh(covariance))
        values, own = values.clip(min=0), covariance.diagonal()
        shares = np.cumsum(values) / own.sum()
        # An entry apart from the others holds little of the total, and must not be left without.
        lost = (own[:, None] - np.cumsum(vectors**2 * values, axis=1)).max(0) / own.max()
        needed = (
            np.searchsorted(shares, wanted - 1e-12),
            np.searchsorted(-lost, wanted**10 - 1 - 1e-9),
        )
        self.dim = min(int(max(needed)) + 1, self.size)
        self.variance_kept = min(float(shares[self.dim - 1]), 1.0)
        # An eigenvector's sign is arbitrary, and would differ between machines.
        vectors = vectors[:, : self.dim]
        self._shapes = vectors * np.where(np.cos(np.arange(self.size) ** 2) @ vectors < 0, -1, 1)
        modes = self._shapes * np.sqrt(values[: self.dim])
        kept = np.linalg.norm(modes, axis=1, keepdims=True) / np.sqrt(own[:, None]).clip(min=1e-300)
        self._modes = torch.from_numpy(modes / kept.clip(min=wanted**10))

    def values(self, coefficients: Tensor) -> Tensor:
        """``(n, size)``, for standard normal coefficients ``(n, dim)``."""
        return self.marginal.finite_from_normal(coefficients @ self._modes.to(coefficients).T)

    def coefficients(self, values: Tensor) -> Tensor:
        """Those that come nearest to some values."""
        return self.marginal.to_normal(values) @ self._inverse.to(values).T

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.pinv(self._modes)  # type: ignore[no-any-return]
