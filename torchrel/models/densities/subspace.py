"""The few coordinates of standard normal space on which failure depends.

Stored results of earlier releases hold a density on them as their model.
"""

import torch
from scipy import special
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.models.base import Model, own_generator
from torchrel.models.densities.base import Density
from torchrel.numerics import draws
from torchrel.numerics.special import (
    chi_isf,
    chi_sf,
    ndtr,
    normal_log_prob,
    normal_score,
    through_numpy,
)


class Subspace(Model):
    """Coordinates ``z`` that are standard normal, and independent of all that they leave out.

    Args:
        radial: Whether there is one more coordinate: the normal score of the distance from the
            directions' span. It stands for many weak inputs that act together.

    Attributes:
        basis: Orthonormal directions ``(dim, k)``, one for each coordinate.
    """

    basis: Tensor

    def __init__(self, radial: bool = False) -> None:
        super().__init__()
        self.radial = radial

    @property
    def left_out(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    def forward(self, u: Tensor) -> Tensor:
        """The coordinates ``(n, rank)`` of points ``(n, dim)``."""
        if not self.radial:
            return u @ self.basis
        radius, half = self.across(u).norm(dim=1), self.left_out / 2
        inside = through_numpy(lambda r: special.gammainc(half, r * r / 2), radius)
        score = normal_score(inside, chi_sf(radius, self.left_out)).clamp(-30, 30)
        return torch.cat([u @ self.basis, score[:, None]], dim=1)

    def across(self, u: Tensor) -> Tensor:
        """The part of ``u`` that is at right angles to every direction."""
        return u - u @ self.basis @ self.basis.T

    def lift(self, z: Tensor, noise: Tensor) -> Tensor:
        """Points with these coordinates. Standard normal ``noise`` supplies what they leave out."""
        if not self.left_out:
            return z @ self.basis.T
        across = self.across(noise)
        if self.radial:
            score, half = z[:, -1].clamp(-30, 30), self.left_out / 2
            inner = through_numpy(lambda p: (2 * special.gammaincinv(half, p)) ** 0.5, ndtr(score))
            radius = inner.where(score < 0, chi_isf(ndtr(-score), self.left_out))
            across = normalize(across) * radius[:, None]
        return z[:, : self.basis.shape[1]] @ self.basis.T + across

    def draw(self, z: Tensor, generator: Generator) -> Tensor:
        """Points of the inputs' own distribution, given their coordinates."""
        return self.lift(z, draws.normal(generator, len(z), len(self.basis)))


class SubspaceDensity(Density):
    """A fitted density in a subspace, and the inputs' own density in all else."""

    def __init__(self, subspace: Subspace, density: Density) -> None:
        super().__init__()
        self.subspace, self.density = subspace, density

    @property
    def dim(self) -> int:
        return len(self.subspace.basis)

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        generator = own_generator(generator, self.subspace.basis)
        return self.subspace.draw(self.density.sample(n, generator), generator)

    def log_prob(self, x: Tensor) -> Tensor:
        z = self.subspace(x)
        return self.density.log_prob(z) - normal_log_prob(z) + normal_log_prob(x)
