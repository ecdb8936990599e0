"""A mixture of marginals and constants."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.marginals.base import REACH, Marginal
from torchrel.inputs.marginals.piecewise import interpolated
from torchrel.numerics.special import (
    cpu_tensor,
    ndtr,
    normal_score,
)

# Each part's normal values at which the mixture is tabulated. They reach as far as float64 does.
_NODES = 5 * np.sinh(np.linspace(-2.7, 2.7, 8001))


class Mixture(Marginal):
    """One of several marginals or constants, picked with some weights.

    Its quantiles are tabulated at close quantiles of every part, so no part changes much between
    two. Each is listed twice, with the probabilities below it and up to it, to keep any step sharp.
    """

    def __init__(self, parts: Sequence[Marginal | float], weights: Sequence[float]) -> None:
        if len(parts) < 2 or min(weights) < 0 or abs(sum(weights) - 1) > 1e-3:
            raise InputError(
                "A mixture needs two parts or more, with weights that sum to 1, and not "
                f"{', '.join(f'{w:g}' for w in weights)}."
            )
        self.parts = list(parts)
        self.weights = [w / sum(weights) for w in weights]

        self.doubts = tuple(doubt for part in parts for doubt in getattr(part, "doubts", ()))
        values = [
            part.finite_from_normal(cpu_tensor(_NODES))
            if isinstance(part, Marginal)
            else cpu_tensor([part])
            for part in parts
        ]
        x = torch.cat(values).unique()
        self._values = x.repeat_interleave(2)
        u = self.to_normal(torch.stack([x.nextafter(cpu_tensor(-math.inf)), x], 1).flatten())
        self._scores = u.clamp(-REACH - 1, REACH + 1).cummax(0).values
        moments = np.array([(p.mean, p.std) if isinstance(p, Marginal) else (p, 0) for p in parts])
        self.mean = float(moments[:, 0] @ self.weights)
        self.std = float(np.square(moments - [self.mean, 0]).sum(1) @ self.weights) ** 0.5

    def from_normal(self, u: Tensor) -> Tensor:
        return interpolated(u.clamp(-REACH, REACH), self._scores, self._values)

    def to_normal(self, x: Tensor) -> Tensor:
        below = above = torch.zeros_like(x)
        for part, weight in zip(self.parts, self.weights, strict=True):
            if isinstance(part, Marginal):
                z = part.normal_at_most(x)
            else:
                z = torch.where(x < part, -math.inf, math.inf).to(x)
            below = below + weight * ndtr(z)
            above = above + weight * ndtr(-z)
        return normal_score(below, above)

    def __repr__(self) -> str:
        parts = [p.as_given() if isinstance(p, Marginal) else f"{p:g}" for p in self.parts]
        return " or ".join(f"{p} ({w:.3g})" for p, w in zip(parts, self.weights, strict=True))
