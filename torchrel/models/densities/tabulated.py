"""Independent coordinates whose densities are given on a fine grid.

Stored results of earlier releases hold one in their model.
"""

import math

import torch
from torch import Generator, Tensor

from torchrel.models.base import own_generator
from torchrel.models.densities.base import Density
from torchrel.numerics import draws

_REACH = 8.0
_CELLS = 800
_WIDTH = 2 * _REACH / _CELLS


class Tabulated(Density):
    """``table`` ``(dim, cells)`` has each coordinate's weights in equal cells, and none beyond."""

    table: Tensor

    @property
    def dim(self) -> int:
        return len(self.table)

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        generator = own_generator(generator, self.table)
        levels = draws.uniform(generator, self.dim, n)
        cells = torch.searchsorted(self.table.cumsum(1), levels).clamp(max=_CELLS - 1).T
        return (cells + draws.uniform(generator, n, self.dim)) * _WIDTH - _REACH

    def log_prob(self, x: Tensor) -> Tensor:
        cells = ((x + _REACH) / _WIDTH).clamp(0, _CELLS - 1).long()
        logs = self.table.log().gather(1, cells.T).sum(0) - self.dim * math.log(_WIDTH)
        return logs.where(x.abs().amax(1) <= _REACH, -math.inf)
