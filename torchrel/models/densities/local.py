"""Normal mixtures that stored results of earlier releases hold as their model."""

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
