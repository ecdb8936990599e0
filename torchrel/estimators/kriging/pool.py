"""Integrates a surrogate by importance sampling, with bounds from its own uncertainty."""

import math
from typing import NamedTuple

from torch import Generator, Tensor

from torchrel.estimators.importance import log_weights
from torchrel.estimators.kriging.design import Surrogate
from torchrel.models.densities.base import Density
from torchrel.numerics.tensors import joined_columns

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


class Pool:
    """Those of ``size`` draws from a density that may fail, as a surrogate sees them.

    Attributes:
        weights: The inputs' density over the one drawn from.
        scores: The predicted mean over its standard deviation. Its size is the U function.
    """

    def __init__(
        self, surrogate: Surrogate, density: Density, size: int, generator: Generator
    ) -> None:
        self._generator = generator
        self._surrogate = surrogate
        self._density = density
        self._batches: list[tuple[Tensor, ...]] = []
        self.size = 0
        self._draw(size)

    def grow(self, cov: float, most: int) -> None:
        """Draw more, until the estimate has this CoV or there are ``most`` draws."""
        while self.size < most and (reached := self.probability().cov) > cov:
            wanted = self.size * min(max((reached / cov) ** 2 - 1, 0.2), 3)
            self._draw(int(min(wanted, _LARGEST_DRAW, most - self.size)))

    def _draw(self, size: int) -> None:
        u = self._density.sample(size, self._generator)
        mean, std = self._surrogate.predict(u)
        scores = mean / std.clamp(min=1e-150)
        kept = scores <= MARGIN_WIDTH
        kept[scores.topk(min(_FEWEST_KEPT, size), largest=False).indices] = True
        self._batches.append((u[kept], log_weights(self._density, u[kept]).exp(), scores[kept]))
        self.u, self.weights, self.scores = joined_columns(self._batches)
        self.size += size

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
