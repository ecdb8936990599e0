"""A mixture of marginals and constants."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.marginals.base import REACH, Marginal
from torchrel.inputs.marginals.piecewise import Piecewise
from torchrel.numerics.bisection import bisect
from torchrel.numerics.special import (
    cpu_tensor,
    ndtr,
    normal_score,
    with_difference,
)

# Enough to reach the last digit, even where the parts differ by many orders of magnitude.
_HALVINGS = 100


class Mixture(Marginal):
    """One of several marginals or constants, picked with some weights."""

    def __init__(self, parts: Sequence[Marginal | float], weights: Sequence[float]) -> None:
        if len(parts) < 2 or min(weights) < 0 or abs(sum(weights) - 1) > 1e-3:
            raise InputError(
                "A mixture needs two parts or more, with weights that sum to 1, and not "
                f"{', '.join(f'{w:g}' for w in weights)}."
            )
        self.parts = list(parts)
        self.weights = [w / sum(weights) for w in weights]

        self.doubts = tuple(doubt for part in parts for doubt in getattr(part, "doubts", ()))
        self._ranges = self._quantiles(cpu_tensor([-REACH, REACH])).tolist()
        self._piecewise = Piecewise(self._quantile)
        moments = np.array([(p.mean, p.std) if isinstance(p, Marginal) else (p, 0) for p in parts])
        self.mean = float(moments[:, 0] @ self.weights)
        self.std = float(np.square(moments - [self.mean, 0]).sum(1) @ self.weights) ** 0.5

    def from_normal(self, u: Tensor) -> Tensor:
        return with_difference(self._piecewise, u)

    def to_normal(self, x: Tensor) -> Tensor:
        below = above = torch.zeros_like(x)
        for part, weight, (low, high) in zip(self.parts, self.weights, self._ranges, strict=True):
            z = part.to_normal(x) if isinstance(part, Marginal) else torch.full_like(x, -torch.inf)
            z = z.masked_fill(x < low, -torch.inf).masked_fill(x >= high, torch.inf)
            below = below + weight * ndtr(z)
            above = above + weight * ndtr(-z)
        return normal_score(below, above)

    def __repr__(self) -> str:
        parts = [p.as_given() if isinstance(p, Marginal) else f"{p:g}" for p in self.parts]
        return " or ".join(f"{p} ({w:.3g})" for p, w in zip(parts, self.weights, strict=True))

    def _quantiles(self, u: Tensor) -> Tensor:
        """A row for each part."""
        return torch.stack(
            [
                part.finite_from_normal(u)
                if isinstance(part, Marginal)
                else torch.full_like(u, part)
                for part in self.parts
            ]
        )

    def _quantile(self, u: Tensor) -> Tensor:
        """It lies among the parts' quantiles, and is one of them where a part is a constant."""
        own = self._quantiles(u)
        low, high = bisect(lambda x: self.to_normal(x) < u, own.amin(0), own.amax(0), _HALVINGS)
        return own.where((low <= own) & (own <= high), high).amin(0)
