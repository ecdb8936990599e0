"""Normal densities of given shapes at given places."""

from typing import Self

import torch
from torch import Generator, Tensor

from torchrel.models.mixture import Mixture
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


class Ellipsoids(Mixture):
    """Normal densities, each with its own centre, orthonormal axes and spreads along them."""

    centres: Tensor
    axes: Tensor
    spreads: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.declare("weights", "centres", "axes", "spreads")

    @classmethod
    def at(cls, centres: Tensor, axes: Tensor, spreads: Tensor, weights: Tensor) -> Self:
        new = cls()
        new.centres, new.axes, new.spreads = centres, axes, spreads
        new.weights = weights / weights.sum()
        return new

    @classmethod
    def around(cls, x: Tensor, masses: Tensor) -> Self:
        """One for each column of ``masses``, with unit spread wherever the points allow it."""
        shares = (masses / masses.sum(0)).T
        centres = shares @ x
        offsets = x - centres[:, None]
        variances, axes = torch.linalg.eigh(offsets.mT * shares[:, None] @ offsets)
        # Chance alone moves the spreads this far from 1 (Marchenko and Pastur).
        chance = (x.shape[1] * shares.square().sum(1, keepdim=True)).sqrt()
        spreads = variances.clamp(min=1e-8).sqrt()
        narrow = (1.3 * spreads / (1 - chance).clamp(min=1e-9)).clamp(max=1)
        return cls.at(centres, axes, spreads.where(spreads > 1 + chance, narrow), masses.sum(0))

    @property
    def dim(self) -> int:
        return self.centres.shape[1]

    def component_log_probs(self, x: Tensor) -> Tensor:
        whiteners = self.axes / self.spreads[:, None]
        white = (x @ whiteners).sub_(self.centres[:, None] @ whiteners)
        squares: Tensor = torch.linalg.vecdot(white, white).T
        return -(squares + self.dim * LOG_2PI) / 2 - self.spreads.log().sum(1)

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        noise = self.spreads[components] * draws.normal(generator, len(components), self.dim)
        return self.centres[components] + (self.axes[components] @ noise[..., None])[..., 0]
