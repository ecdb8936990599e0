"""A denominator that passes through 0, as ``1 - P / Pe`` does. Values times it are smooth."""

import torch
from torch import Tensor

from torchrel.models.surrogates.process import Sites

_PASSES = 4
# Points further than this from the pole, in standard deviations, say ever less about its place.
_NEAR = 0.3


class Pole:
    """A plane in the sites' coordinates, or in whichever group of their features fits best.

    It starts from some ``coordinates`` and a guess of their signed ``distances`` ``(n, 1)``.
    """

    def __init__(self, coordinates: Tensor, distances: Tensor) -> None:
        self._group, self._plane = 0, torch.linalg.pinv(_with_ones(coordinates)) @ distances[:, 0]

    def __call__(self, sites: Sites) -> Tensor:
        """About the signed distance ``(n, 1)`` from it, and never quite 0."""
        distances: Tensor = _with_ones(sites.groups[self._group]) @ self._plane[:, None]
        return distances.where(distances.abs() > 1e-12, 1e-12)

    def fit(self, sites: Sites, values: Tensor) -> None:
        """Place it so that nearby values ``(n, 1)`` are a plane plus a plane over the distance."""
        for _ in range(_PASSES):
            distances = self(sites)
            fits = [_fitted(_with_ones(group), values, distances) for group in sites.groups]
            self._group = min(range(len(fits)), key=lambda group: fits[group][0])
            self._plane = fits[self._group][1]


def _fitted(features: Tensor, values: Tensor, distances: Tensor) -> tuple[float, Tensor]:
    """A plane that is close to ``distances``, and the misfit of the values times it."""
    weights = 1 / (1 + (distances / _NEAR).square())
    whitener = torch.linalg.pinv(rows := weights * features, rtol=1e-10)
    smooth = torch.cat([rows, distances * rows], 1)
    # Among planes of one size, the best is the last singular vector of what smooth terms leave.
    basis, sizes, _ = torch.linalg.svd(rows, full_matrices=False)
    products = values * (basis := basis[:, sizes > 1e-10 * sizes[0]])
    left = products - smooth @ (torch.linalg.pinv(smooth, rtol=1e-10) @ products)
    _, misfits, planes = torch.linalg.svd(left, full_matrices=False)
    best, before = basis @ planes[-1], (weights * distances)[:, 0]
    alike = float(best @ before / before.norm())
    scale = before.norm() * (1 if alike > 0 else -1)
    return float(misfits[-1]) if abs(alike) > 0.7 else torch.inf, whitener @ best * scale


def _with_ones(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features, (1, 0), value=1.0)
