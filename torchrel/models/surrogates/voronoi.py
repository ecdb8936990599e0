"""The nearest-neighbour surrogate (Vorechovsky 5.1)."""

from typing import Self

from torch import Tensor

from torchrel.models.base import Model
from torchrel.numerics.clusters import nearest


class Voronoi(Model):
    """Gives each point the margin of the nearest point that was evaluated."""

    x: Tensor
    g: Tensor

    def fit(self, x: Tensor, g: Tensor) -> Self:
        self.x, self.g = x, g
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self.g[nearest(x, self.x)]
