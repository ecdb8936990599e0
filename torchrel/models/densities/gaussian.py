"""The Gaussian mixture."""

import torch
from torch import Generator, Tensor

from torchrel.models.densities.mixture import EMMixture
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob

_LEAST_VARIANCE = 1e-3


class GaussianMixture(EMMixture):
    """A mixture of normal densities with full covariances.

    From ``n`` points in ``d`` dimensions, chance alone spreads unit variances over
    ``(1 +- sqrt(d / n))**2`` (Marchenko and Pastur, 1967). A principal variance in that range is
    set to 1, that of the inputs, so that only the directions which matter are learnt.

    Example::

        print(tr.GaussianMixture(components=2).fit(result.samples.u).means)

    Attributes:
        means: ``(components, dim)``.
        axes: The principal axes as columns, ``(components, dim, dim)``.
        stds: The standard deviation along each axis.
    """

    means: Tensor
    axes: Tensor
    stds: Tensor

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    def maximise(self, x: Tensor, shares: Tensor) -> None:
        self.means = shares.T @ x
        centred = zip((x - mean for mean in self.means), shares.T, strict=True)
        variances, self.axes = torch.linalg.eigh(torch.stack([c.T * s @ c for c, s in centred]))
        stds = variances.clamp(min=_LEAST_VARIANCE).sqrt()
        chance = (self.dim * shares.square().sum(0)).sqrt()[:, None]
        self.stds = stds.where((stds - 1).abs() > chance, 1.0)

    def component_log_probs(self, x: Tensor) -> Tensor:
        whitening = zip(self.means, self.axes / self.stds[:, None], strict=True)
        log_probs = [normal_log_prob((x - mean) @ matrix) for mean, matrix in whitening]
        return torch.stack(log_probs, dim=1) - self.stds.log().sum(1)

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        x = draws.normal(generator, len(components), self.dim) * self.stds[components]
        for index, axes in enumerate(self.axes):
            x[components == index] = x[components == index] @ axes.T
        return x + self.means[components]
