"""A denominator that passes through 0, as ``1 - P / Pe`` does. Values times it are smooth."""

import math

import torch
from torch import Tensor

from torchrel.models.surrogates.process import Sites

_PASSES, _LEAST_SIZE = 4, 1e-10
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
        distances = self(sites)
        weights = 1 / (1 + (distances / _NEAR).square())
        fits = [_fitted(_with_ones(group), values, weights, distances) for group in sites.groups]
        self._group = min(range(len(fits)), key=lambda group: fits[group][0])
        self._plane = fits[self._group][1]


def _fitted(
    features: Tensor, values: Tensor, weights: Tensor, guess: Tensor
) -> tuple[float, Tensor]:
    """The misfit of the values times a plane that is close to a guess, and that plane."""
    rows, before = weights * features, (weights * guess)[:, 0]
    inverse = torch.linalg.pinv(rows, rtol=_LEAST_SIZE)
    basis, sizes, _ = torch.linalg.svd(rows, full_matrices=False)
    basis, plane = basis[:, sizes > _LEAST_SIZE * sizes[0]], inverse @ before
    products = values * basis
    for _ in range(_PASSES):
        smooth = torch.cat([rows, (features @ plane)[:, None] * rows], 1)
        left = products - smooth @ (torch.linalg.pinv(smooth, rtol=_LEAST_SIZE) @ products)
        # Among planes of one size, the best is the last singular vector of what is left.
        _, misfits, planes = torch.linalg.svd(left, full_matrices=False)
        alike = float((best := basis @ planes[-1]) @ before / before.norm())
        plane = inverse @ best * math.copysign(before.norm(), alike)
    return float(misfits[-1]) if abs(alike) > 0.7 else math.inf, plane


def _with_ones(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features, (1, 0), value=1.0)
