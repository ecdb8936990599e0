"""Presents a torch distribution as a density."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, constraints

from torchrel.errors import InputError
from torchrel.models.densities.base import Density
from torchrel.numerics import draws


class TorchDensity(Density):
    """A fixed distribution over vectors, or a batch of scalar ones with one for each coordinate."""

    def __init__(self, distribution: Distribution) -> None:
        super().__init__()
        shape = distribution.batch_shape + distribution.event_shape
        if len(shape) > 1:
            raise InputError(
                f"density must draw one vector at a time, but this one draws {tuple(shape)}. For a "
                "mixture, use torch.distributions.MixtureSameFamily."
            )
        self.distribution = distribution
        self._shape = shape
        self._like = self._draw(1, 0)
        support: Any = distribution.support
        if not self._like.is_floating_point() or support.is_discrete:
            raise InputError(f"density must be continuous, and {distribution} is not.")
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        self._bounded = support is not constraints.real

    @property
    def dim(self) -> int:
        return self._shape.numel()

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        if generator is None:
            return self._draw(n, Generator().seed()).double()
        return self._draw(n, draws.seed(generator)).to(generator.device, torch.float64)

    def log_prob(self, x: Tensor) -> Tensor:
        if not len(x):
            return x.new_empty(0)
        points = x.to(self._like).reshape(-1, *self._shape)
        # Torch raises outside the support, so a point of its own stands in there.
        inside = self.distribution.support.check(points).reshape(len(x), -1).all(1)  # type: ignore[union-attr]
        points = points.reshape(len(x), -1).where(inside[:, None], self._like)
        terms = self.distribution.log_prob(points.reshape(-1, *self._shape))
        return terms.reshape(len(x), -1).sum(1).where(inside, -math.inf).to(x)

    def _draw(self, n: int, seed: int) -> Tensor:
        # A torch distribution takes no generator: lend it the global one, and put that back.
        with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
            torch.manual_seed(seed)
            return self.distribution.sample((n,)).reshape(n, self.dim)
