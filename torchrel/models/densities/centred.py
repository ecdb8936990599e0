"""The inputs' density, or a wider one about the same centre."""

from torch import Generator, Tensor

from torchrel.models.base import own_generator
from torchrel.models.densities.base import Density
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob


class CentredNormal(Density):
    """Independent normals about the origin, with one standard deviation for each axis."""

    spreads: Tensor

    def __init__(self, spreads: Tensor | None = None) -> None:
        super().__init__()
        if spreads is not None:
            self.spreads = spreads

    @property
    def dim(self) -> int:
        return len(self.spreads)

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        return draws.normal(own_generator(generator, self.spreads), n, self.dim) * self.spreads

    def log_prob(self, x: Tensor) -> Tensor:
        return normal_log_prob(x / self.spreads) - self.spreads.log().sum()
