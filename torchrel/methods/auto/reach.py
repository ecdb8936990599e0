"""Tells a failure that the known modes account for from one that may belong to another."""

import torch
from scipy import special
from torch import Tensor

from torchrel.models.densities.subspace import Subspace

#: Reaches: under the first a point is well clear of the modes, and over the second it is in one.
CLEAR, KNOWN = 0.6, 0.85
# A direction is one of the modes' if the failures' mean square along it is over this.
_LEAST_MOMENT = 2.0


class Reach:
    """How far points are towards a known mode: 0 at the origin, and 1 on a plane that touches it.

    Args:
        typical: Failures of those modes that are equally likely.
    """

    def __init__(self, subspace: Subspace, typical: Tensor, pf: float) -> None:
        self._subspace, z = subspace, subspace(typical)
        # In other directions the failures only scatter, and would seem to face every way.
        moments, axes = torch.linalg.eigh(z.T @ z / len(z))
        self._axes: Tensor = axes[:, moments > _LEAST_MOMENT]
        tips, beta = z @ self._axes, max(-float(special.ndtri(pf)), 1.0)
        self._planes: Tensor = tips / tips.square().sum(1, keepdim=True).clamp(min=beta**2 / 2)

    def __call__(self, u: Tensor) -> Tensor:
        return (self._subspace.forward(u) @ self._axes @ self._planes.T).amax(1)

    def held_back(self, u: Tensor) -> Tensor:
        """The points, drawn in along the modes' directions until clear. A radius stays as it is."""
        basis, excess = self._subspace.basis, 1 - CLEAR / self(u).clamp(min=CLEAR)
        along = self._subspace.forward(u) @ self._axes @ self._axes.T
        return u - excess[:, None] * along[:, : basis.shape[1]] @ basis.T
