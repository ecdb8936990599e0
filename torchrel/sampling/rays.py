"""The failing stretches of rays from the origin, and their probabilities (Cheng et al., Eq. 12)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchrel.numerics import draws
from torchrel.numerics.special import chi_isf, chi_sf, through_numpy
from torchrel.numerics.weights import sums_by


@dataclass(frozen=True, eq=False)
class Rays:
    """Unit ``directions`` ``(rays, dim)``, and a list of the stretches of them that fail.

    Stretch ``i`` lies on the ray ``ray[i]``, between the radii ``start[i]`` and ``end[i]``. A ray
    may have any number. A ``spread`` is the standard deviation of magnified inputs.
    """

    directions: Tensor
    ray: Tensor
    start: Tensor
    end: Tensor

    def probabilities(self, spread: float = 1.0) -> Tensor:
        """The probability of failure on each ray."""
        return sums_by(self.ray, self.masses(spread), len(self.directions))

    def fails(self, radii: Tensor) -> Tensor:
        """Whether each ray fails at its own radius, ``(rays,)``."""
        inside = (self.start <= radii[self.ray]) & (radii[self.ray] <= self.end)
        return self.ray[inside].bincount(minlength=len(radii)) > 0

    def masses(self, spread: float = 1.0) -> Tensor:
        """The probability of each stretch, given its ray."""
        return chi_mass(self.start / spread, self.end / spread, self.directions.shape[1])

    def sample(self, stretches: Tensor, generator: Generator, spread: float = 1.0) -> Tensor:
        """A point in each of the listed stretches, from the inputs' density along it."""
        start = self.start[stretches]
        end = self.end[stretches]
        dim = self.directions.shape[1]
        beyond = chi_sf(start / spread, dim).lerp(
            chi_sf(end / spread, dim), draws.uniform(generator, len(stretches))
        )
        radii = (spread * chi_isf(beyond.clamp(min=1e-320), dim)).clamp(start, end)
        return radii[:, None] * self.directions[self.ray[stretches]]


@dataclass(frozen=True, eq=False)
class Profile:
    """Margins ``g`` at ``radii``, both ``(rays, n)``, on the rays whose indices are ``ray``."""

    ray: Tensor
    radii: Tensor
    g: Tensor

    def __len__(self) -> int:
        return len(self.ray)

    def __getitem__(self, rows: Tensor) -> "Profile":
        return Profile(self.ray[rows], self.radii[rows], self.g[rows])

    def joined(self, radii: Tensor, g: Tensor) -> "Profile":
        """With more points, and in order of radius, which the methods below need."""
        radii, order = torch.cat([self.radii, radii], 1).sort(dim=1, stable=True)
        return Profile(self.ray, radii, torch.cat([self.g, g], 1).gather(1, order))

    @property
    def crossed(self) -> Tensor:
        """Whether the limit state passes between each point and the next."""
        return (self.g <= 0).diff(dim=1)

    def roots(self) -> Tensor:
        """Between each point and the next, the root by interpolation, or else the midpoint."""
        share = self.g[:, :-1] / -self.g.diff(dim=1)
        share = share.where(self.crossed & self.g.diff(dim=1).isfinite(), 0.5)
        return self.radii[:, :-1].lerp(self.radii[:, 1:], share)

    def stretches(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each failing stretch's ray, start and end. A ray keeps its state past its last point."""
        edges = pad(pad(self.roots(), (1, 0)), (0, 1), value=torch.inf)
        changes = pad((self.g <= 0).to(torch.int8), (1, 1)).diff(dim=1)
        return self.ray[(changes > 0).nonzero()[:, 0]], edges[changes > 0], edges[changes < 0]


def chi_density(radii: Tensor, dim: int) -> Tensor:
    """The density of the length of a standard normal vector."""
    constant = (dim / 2 - 1) * math.log(2) + math.lgamma(dim / 2)
    return (torch.xlogy(dim - 1, radii) - radii.square() / 2 - constant).exp()


def chi_mass(start: Tensor, end: Tensor, dim: int) -> Tensor:
    """The probability of a radius between two others, from the tail that keeps its digits."""

    def mass(a: np.ndarray, b: np.ndarray) -> Any:
        shape = dim / 2
        a = a * a / 2
        b = b * b / 2
        outer = special.gammaincc(shape, a) - special.gammaincc(shape, b)
        return np.where(b > shape, outer, special.gammainc(shape, b) - special.gammainc(shape, a))

    return through_numpy(mass, start, end).clamp(min=0)
