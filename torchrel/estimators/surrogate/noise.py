"""Soft labels for a noisy solver, whose values say more than their signs do.

Noise makes the margin's distribution smooth. A soft step at 0 then has the same mean as a sharp
one, if it is moved a little into failure, and it varies far less from call to call.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from torchrel.numerics.special import ndtr


@dataclass(frozen=True)
class SoftLabels:
    """A normal step of some ``width``, ``shift`` inside failure, for errors of some ``std``."""

    width: float
    shift: float
    std: float

    @staticmethod
    def fitted(margins: Tensor, stds: Tensor, weights: Tensor, widest: float) -> "SoftLabels":
        """To a surrogate's guesses at weighted samples of failure."""
        from scipy import optimize

        pf = float(weights @ ndtr(-margins / stds))
        densities = weights * (-(margins / stds).square() / 2).exp() / math.sqrt(2 * math.pi)
        std, rate = float(densities @ stds / densities.sum()), float(densities @ (1 / stds)) / pf
        # Over a wider step pf would change by more than e, and the shift would rest on its shape.
        width = min(std, 1 / rate, widest)

        def excess(shift: float) -> float:
            return float(weights @ SoftLabels(width, shift, std)(margins, stds)) / pf - 1

        shift = optimize.brentq(excess, -6 * std, 6 * std, xtol=1e-3 * width)
        return SoftLabels(width, shift, std)

    def __call__(self, margins: Tensor, stds: Tensor | float = 0.0) -> Tensor:
        """The labels of true margins, or their means for guessed ones."""
        return ndtr(-self.scores(margins, stds))

    @property
    def share(self) -> float:
        """The step's share in the variance of a guess."""
        return self.width**2 / (self.width**2 + self.std**2)

    def scores(self, margins: Tensor, stds: Tensor | float) -> Tensor:
        return (margins + self.shift) / (stds**2 + self.width**2) ** 0.5
