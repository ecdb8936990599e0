"""An input with many correlated values, from standard normals: Karhunen-Loeve's expansion."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel import options
from torchrel.inputs.marginals.base import Marginal

# An eigenvalue under this share of the largest is lost in the rounding of the covariance.
_ROUNDING = 1e-13
# A mode under this share of the entries' largest spread is lost in the digits of a user's table.
_LEGIBLE = 1e-5


class Expansion:
    """One argument ``(n, size)``: a normal vector, mapped to a marginal entry by entry.

    A mode with little of the variance may still govern a response, such as a slope or a curvature.
    So by default it keeps every mode that can be told from rounding error.

    Args:
        variance: The least share of the normal vector's variance to keep.

    Attributes:
        dim: The standard normal dimensions that it takes, in order of falling variance.
        variance_kept: The share that they hold. Each entry is scaled up to make good the rest.
        variance_shares: For each dimension, the share that it and all later ones hold.
    """

    def __init__(self, marginal: Marginal, covariance: Any, variance: float) -> None:
        self.marginal = marginal
        self.size = len(covariance)
        self.shape = (self.size,)
        wanted = 1.0 if variance == 1 else options.fraction("variance", variance)
        values, vectors = (np.flip(part, -1) for part in np.linalg.eigh(covariance))
        own = covariance.diagonal()
        # A negative eigenvalue shows how large the errors in the covariance are.
        self.dim = int((values > max(_ROUNDING * values[0], -2 * values[-1])).sum())
        if wanted < 1:
            # An entry apart from the others holds little of the total, and must keep some too.
            lost = (own[:, None] - np.cumsum(vectors**2 * values, axis=1)).max(0) / own.max()
            too_few = (values.cumsum() < wanted * own.sum()) | (lost > 1 - wanted**10)
            self.dim = min(self.dim, int(too_few.sum()) + 1)
        values = values[: self.dim]
        self.variance_kept = min(float(values.sum() / own.sum()), 1.0)
        self.variance_shares = torch.from_numpy(values[::-1].cumsum()[::-1] / values.sum())
        # An eigenvector's sign is arbitrary, and would differ between machines.
        vectors = vectors[:, : self.dim]
        self._shapes = vectors * np.where(np.cos(np.arange(self.size) ** 2) @ vectors < 0, -1, 1)
        modes = self._shapes * np.sqrt(values)
        kept = np.linalg.norm(modes, axis=1, keepdims=True) / np.sqrt(own[:, None]).clip(min=1e-300)
        self._modes = torch.from_numpy(modes / kept.clip(min=wanted**10))

    def values(self, coefficients: Tensor) -> Tensor:
        """``(n, size)``, for standard normal coefficients ``(n, dim)``."""
        return self.marginal.finite_from_normal(coefficients @ self._modes.to(coefficients).T)

    def coefficients(self, values: Tensor) -> Tensor:
        """Those that come nearest to some values."""
        return self.marginal.to_normal(values) @ self._inverse.to(values).T

    def _extent(self) -> str:
        kept = f"{self.variance_kept:.2%}"
        if kept == "100.00%":
            return f"{self.dim} dimensions"
        return f"{self.dim} dimensions keep {kept} of its variance"

    @cached_property
    def _inverse(self) -> Tensor:
        least = _LEGIBLE * self._modes.norm(dim=1).max()
        return torch.linalg.pinv(self._modes, atol=least)  # type: ignore[no-any-return]
