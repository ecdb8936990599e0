"""Free samples of an account's failure region, among which true calls are later picked."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Generator, Tensor

from torchrel.methods.auto.reach import CLEAR, Reach
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.subspace import Subspace
from torchrel.numerics import draws
from torchrel.numerics.special import ndtr

#: A score beyond this is taken as certain. The core of the inputs outweighs failure by millions,
#: so even a remote doubt about it would swamp the estimate.
CERTAIN = 3.0


@dataclass(frozen=True)
class Pool:
    """Importance samples ``u`` with their scores. ``weights`` sum to a probability."""

    z: Tensor
    u: Tensor
    weights: Tensor
    margins: Tensor
    scores: Tensor
    density: Blend
    subspace: Subspace

    def __add__(self, other: "Pool") -> "Pool":
        share = len(self.u) / (len(self.u) + len(other.u))
        weights = torch.cat([share * self.weights, (1 - share) * other.weights])
        z, u = torch.cat([self.z, other.z]), torch.cat([self.u, other.u])
        margins = torch.cat([self.margins, other.margins])
        return Pool(
            z,
            u,
            weights,
            margins,
            torch.cat([self.scores, other.scores]),
            self.density,
            self.subspace,
        )

    @property
    def normals(self) -> ShiftedNormals:
        return cast(ShiftedNormals, self.density.parts[0])

    @cached_property
    def chances(self) -> Tensor:
        """Each sample's chance of failure."""
        return chance_of_failure(self.scores)

    @cached_property
    def pf(self) -> float:
        return float(self.weights @ self.chances)

    @property
    def variance(self) -> float:
        """That of ``pf``, from the pool's own size."""
        return float((self.weights * self.chances).var()) * len(self.u)

    def size_for(self, cov: float) -> float:
        return len(self.u) * self.variance / max((cov * self.pf) ** 2, 1e-300)

    def below(self, score: float) -> float:
        """The probability of a score that is at most this."""
        return float(self.weights[self.scores <= score].sum())

    def clear_of(self, u: Tensor) -> Tensor:
        """Which points lie well short of all its modes."""
        typical = draws.resample(
            Generator(u.device).manual_seed(0), self.weights * self.chances, 400
        )
        return Reach(self.subspace, self.u[typical], self.pf)(u) < CLEAR


def chance_of_failure(scores: Tensor) -> Tensor:
    return ndtr(-scores).where(scores.abs() < CERTAIN, (scores < 0).double())
