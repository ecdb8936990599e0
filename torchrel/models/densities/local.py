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
    def around(cls, x: Tensor, masses: Tensor, worth: float = 1.0) -> Self:
        """One for each column of ``masses``. A sample is ``worth`` so many independent ones."""
        shares = masses / masses.sum(0)
        means = shares.T @ x
        offsets = x - means[:, None]
        variances, axes = torch.linalg.eigh(offsets.mT * shares.T[:, None] @ offsets)
        stds = variances.clamp(min=1e-12).sqrt()
        # Chance alone scatters equal spreads this widely (Marchenko and Pastur 1967).
        scatter = (x.shape[1] * shares.square().sum(0) / worth).sqrt()[:, None]
        bulk = variances.mean(1, True).sqrt().where(scatter > 1, stds.median(1, True).values)
        bulk = bulk.clamp(min=1) if x.shape[1] > 4 else torch.ones_like(bulk)
        stds = (stds * (1.1 + scatter / 2)).where((stds / bulk - 1).abs() > scatter, bulk)
        return cls.at(means, axes, stds, masses.sum(0))
