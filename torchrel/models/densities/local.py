"""Normal densities of given shapes at given places."""

from typing import Self

import torch
from torch import Generator, Tensor

from torchrel.models.densities.gaussian import GaussianMixture
from torchrel.models.densities.mixture import Mixture
from torchrel.numerics import draws
from torchrel.numerics.special import LOG_2PI


class Bumps(Mixture):
    """Round normal densities, each with its own centre and spread."""

    centres: Tensor
    spreads: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.declare("weights", "centres", "spreads")

    @classmethod
    def at(cls, centres: Tensor, spreads: Tensor, weights: Tensor) -> Self:
        bumps = cls()
        bumps.centres, bumps.spreads, bumps.weights = centres, spreads, weights / weights.sum()
        return bumps

    @property
    def dim(self) -> int:
        return self.centres.shape[1]

    def component_log_probs(self, x: Tensor) -> Tensor:
        squares = (torch.cdist(x, self.centres) / self.spreads).square()
        return -(squares + self.dim * (LOG_2PI + 2 * self.spreads.log())) / 2

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        noise = draws.normal(generator, len(components), self.dim)
        return self.centres[components] + self.spreads[components, None] * noise


class Ellipsoids(GaussianMixture):
    """A Gaussian mixture that errs on the wide side, as an importance density should."""

    @classmethod
    def at(cls, means: Tensor, axes: Tensor, stds: Tensor, weights: Tensor) -> Self:
        new = cls(len(means))
        new.means, new.axes, new.stds, new.weights = means, axes, stds, weights / weights.sum()
        return new

    @classmethod
    def around(cls, x: Tensor, masses: Tensor) -> Self:
        """One component for each column of ``masses``."""
        new, shares = cls(masses.shape[1]), masses / masses.sum(0)
        new.maximise(x, shares)
        # By chance alone, a fitted spread may be too small by this share.
        chance = (x.shape[1] * shares.square().sum(0)).sqrt()[:, None]
        widened = (1.3 * new.stds / (1 - chance).clamp(min=1e-9)).clamp(max=1)
        return cls.at(new.means, new.axes, new.stds.maximum(widened), masses.sum(0))
