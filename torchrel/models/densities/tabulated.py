"""Independent coordinates whose densities are given on a fine grid."""

import math
from typing import Self

import torch
from torch import Generator, Tensor

from torchrel.models.base import own_generator
from torchrel.models.densities.base import Density
from torchrel.numerics import draws

_REACH, _CELLS = 8.0, 800
_WIDTH = 2 * _REACH / _CELLS
# Points are counted in bins of so many cells, which are then smoothed by this much.
_COARSE, _BLUR = 10, 0.2


class Tabulated(Density):
    """``table`` ``(dim, cells)`` has each coordinate's weights on ``grid``, and none beyond."""

    def __init__(self, table: Tensor | None = None) -> None:
        super().__init__()
        self.declare("table")
        if table is not None:
            self.table = table / table.sum(1, keepdim=True)

    @classmethod
    def around(cls, x: Tensor, weights: Tensor) -> Self:
        """Smoothed marginals of weighted points, which are standard normal unless shown not to be.

        Where any one of many inputs can cause failure, few points show each one's tail. So every
        marginal borrows from the mean of all.
        """
        grid, (n, dim) = cls.grid(x), x.shape
        knots = grid[_COARSE // 2 :: _COARSE]
        counts = x.new_zeros(dim, len(knots))
        counts.scatter_add_(1, cls.cells(x).T // _COARSE, weights.expand(dim, n) / weights.sum())
        normal = (-knots.square() / 2).softmax(0)
        chance = weights.square().sum() / weights.sum() ** 2
        departures = ((counts - normal).square() / (counts + normal + chance)).sum(1, keepdim=True)
        own = (1 - 8 * chance / departures).clamp(min=0)
        counts = counts.lerp(normal, 1 - own).lerp(counts.mean(0), 0.25 if dim > 4 else 0.0)
        return cls(counts @ (-((grid - knots[:, None]) / _BLUR).square() / 2).exp() + 1e-12)

    @staticmethod
    def grid(like: Tensor) -> Tensor:
        """The middles of the cells."""
        return (torch.arange(_CELLS, dtype=like.dtype, device=like.device) + 0.5) * _WIDTH - _REACH

    @staticmethod
    def cells(x: Tensor) -> Tensor:
        """The nearest cell to each value."""
        return ((x + _REACH) / _WIDTH).clamp(0, _CELLS - 1).long()

    @property
    def dim(self) -> int:
        return len(self.table)

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        generator = own_generator(generator, self.table)
        levels = draws.uniform(generator, self.dim, n)
        cells = torch.searchsorted(self.table.cumsum(1), levels).clamp(max=_CELLS - 1).T
        return (cells + draws.uniform(generator, n, self.dim)) * _WIDTH - _REACH

    def log_prob(self, x: Tensor) -> Tensor:
        logs = self.table.log().gather(1, self.cells(x).T).sum(0) - self.dim * math.log(_WIDTH)
        return logs.where(x.abs().amax(1) <= _REACH, -math.inf)
