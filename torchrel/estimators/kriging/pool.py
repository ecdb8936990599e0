"""Integrates a surrogate by importance sampling, with bounds from its own uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchrel.estimators.importance import log_weights
from torchrel.estimators.kriging.design import Surrogate
from torchrel.models.densities.base import Density

#: The standard deviations on either side of the mean that make up the limit state margin.
MARGIN_WIDTH = 3.0

_LARGEST_DRAW = 100_000
_FEWEST_KEPT = 800  # of each draw, so that there are candidates even if nothing seems to fail


class Integral(NamedTuple):
    value: float
    error: float

    @property
    def cov(self) -> float:
        return self.error / self.value if self.value else math.inf


@dataclass(frozen=True, eq=False)
class Pool:
    """Those of ``size`` draws from a density that may fail, as a surrogate sees them.

    Attributes:
        weights: The inputs' density over the one drawn from.
        scores: The predicted mean over its standard deviation. Its size is the U function.
    """

    u: Tensor
    weights: Tensor
    scores: Tensor
    size: int

    @staticmethod
    def draw(surrogate: Surrogate, density: Density, size: int, generator: Generator) -> "Pool":
        u = density.sample(size, generator)
        mean, std = surrogate.predict(u)
        scores = mean / std.clamp(min=1e-150)
        kept = scores <= MARGIN_WIDTH
        if kept.sum() < (fewest := min(_FEWEST_KEPT, size)):
            kept[scores.topk(fewest, largest=False, sorted=False).indices] = True
        return Pool(u[kept], log_weights(density, u[kept]).exp(), scores[kept], size)

    def grown(self, draw: Callable[[int], "Pool"], cov: float, most: int) -> "Pool":
        """With more draws, until the estimate has this CoV or there are ``most``."""
        pool = self
        while pool.size < most and (reached := pool.probability().cov) > cov:
            wanted = pool.size * min(max((reached / cov) ** 2 - 1, 0.2), 3)
            more = draw(int(min(wanted, _LARGEST_DRAW, most - pool.size)))
            pool = Pool(
                torch.cat([pool.u, more.u]),
                torch.cat([pool.weights, more.weights]),
                torch.cat([pool.scores, more.scores]),
                pool.size + more.size,
            )
        return pool

    def probability(self, shift: float = 0.0) -> Integral:
        """The failure probability if the margin were lower by ``shift`` standard deviations.

        Razaaly and Congedo, Eq. 4, 8 and 9.
        """
        return self.integral(self.scores <= shift)

    def integral(self, values: Tensor) -> Integral:
        """The expectation of a function that has these values here, and is 0 elsewhere."""
        terms = self.weights * values
        mean = float(terms.sum()) / self.size
        square = float(terms.square().sum()) / self.size
        return Integral(mean, math.sqrt(max(square - mean**2, 0) / (self.size - 1)))
