"""The least of several planes: a model of kinks, and of the worst of many members.

A shared plane holds what all members have in common. Besides a few free planes, each input may
have one of its own, for a member that it alone weakens.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, softplus

from torchrel.numerics import draws
from torchrel.numerics.clusters import group_means, k_means
from torchrel.numerics.regression import slopes

_FREE_PLANES, _ITERATIONS = 6, 80
# With more inputs, planes of their own would cost more than all the rest.
_MOST_OWN = 130
# A plane this far above the least counts for a share of 1 / e. Targets are of about unit size.
_SOFTNESS = 0.03
# Errors beyond this count by their size and not its square, so far points cannot pull the fit.
_OUTLYING = 0.05


@dataclass(frozen=True)
class Planes:
    """``free`` is ``(features + 1, planes + 1)``, with offsets last and the shared plane first.

    ``own`` has an offset and a slope for each side of each input, ``(2, 2, inputs)``, and the
    weight of its second feature.
    """

    free: Tensor
    own: Tensor
    std: float = 1.0

    def __call__(self, features: Tensor) -> Tensor:
        return self.with_shares(features.to(self.free))[0].to(features)

    def with_shares(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The heights ``(n,)``, and each plane's share in them, the free ones' first."""
        heights = torch.addmm(self.free[-1], features, self.free[:-1])
        own = torch.addcmul(self.own[0], features[:, None, : self.own.shape[2]], self.own[1])
        members = torch.cat([heights[:, 1:], own.flatten(1)], 1)
        least = members.amin(1, keepdim=True)
        # The floor keeps clear of subnormal numbers, which are many times slower.
        shares = members.sub_(least).div_(-_SOFTNESS).clamp_(min=-25).exp_()
        totals = shares.sum(1, keepdim=True)
        return heights[:, 0] + (least - _SOFTNESS * totals.log())[:, 0], shares.div_(totals)


def fit_planes(
    features: Tensor,
    targets: Tensor,
    weights: Tensor,
    last: Planes | None,
    generator: Generator,
    *,
    labels: bool,
    afresh: bool,
) -> Planes:
    """To margins, or to labels as -1 for failure and 1 for safety. It may go on from the last."""
    x, y, weights = features.float(), targets.float(), weights.float()
    starts = [] if last is None or len(last.free) != x.shape[1] + 1 else [last]
    if afresh or not starts:
        starts.append(_first(x, y, generator, labels))
    return min(
        (_trained(start, x, y, weights, labels) for start in starts), key=lambda fit: fit[0]
    )[1]


def _first(x: Tensor, y: Tensor, generator: Generator, labels: bool) -> Planes:
    """A free plane faces each cluster of the lowest points."""
    lowest = normalize(x[y < 0 if labels else y <= y.quantile(0.3)].double(), dim=1)
    normals = normalize(group_means(lowest, k_means(lowest, _FREE_PLANES, generator)), dim=1)
    normals = normals[torch.arange(_FREE_PLANES, device=x.device) % len(normals)]
    normals = normals + 0.1 * draws.directions(generator, _FREE_PLANES, x.shape[1])
    free = x.new_zeros(x.shape[1] + 1, _FREE_PLANES + 1)
    free[:-1, 1:], free[-1, 1:] = -0.2 * normals.T, 0.8
    own = x.new_zeros(2, 2, 0 if labels or x.shape[1] > _MOST_OWN else x.shape[1])
    own[0], own[1, 0], own[1, 1] = 0.9, -0.15, 0.15
    if not labels:
        residuals = y - Planes(free, own)(x)
        free[:-1, 0] = slopes(x, residuals[:, None], 30.0)[:, 0]
        free[-1, 0] = (residuals - x @ free[:-1, 0]).median()
    return Planes(free, own)


def _trained(
    start: Planes, x: Tensor, y: Tensor, weights: Tensor, labels: bool
) -> tuple[float, Planes]:
    from scipy import optimize

    sizes = [start.free.numel(), start.own.numel()]

    def model(flat: Tensor) -> Planes:
        free, own = flat.split(sizes)
        return Planes(free.view_as(start.free), own.view_as(start.own))

    def objective(flat: Any) -> tuple[float, Any]:
        planes = model(x.new_tensor(flat))
        (heights, shares), tilts = planes.with_shares(x), planes.free[:-1]
        if labels:
            against = (-y * heights / _SOFTNESS).clamp(min=-25)
            losses, pulls = softplus(against), -y * against.sigmoid() * weights / _SOFTNESS
            penalty, by_tilt = 30 * tilts.square().sum(), 60 * tilts
        else:
            losses = (heights - y).hypot(y.new_tensor(_OUTLYING)) / _OUTLYING
            pulls = weights * (heights - y) / (losses * _OUTLYING**2)
            sizes = tilts.hypot(y.new_tensor(0.01))
            penalty, by_tilt = 3 * sizes.sum(), 3 * tilts / sizes
        free, own = shares.mul_(pulls[:, None]).tensor_split([_FREE_PLANES], 1)
        free, own = torch.cat([pulls[:, None], free], 1), own.reshape(len(x), 2, start.own.shape[2])
        by_own = [own.sum(0), (own * x[:, None, : own.shape[2]]).sum(0)]
        parts = [x.T @ free + by_tilt, free.sum(0), *by_own]
        gradient = torch.cat([part.flatten() for part in parts]).double()
        return float(weights.double() @ losses.double() + penalty), gradient.numpy(force=True)

    flat = torch.cat([start.free.flatten(), start.own.flatten()]).double().numpy(force=True)
    found = optimize.minimize(
        objective, flat, jac=True, method="L-BFGS-B", options={"maxfun": _ITERATIONS, "ftol": 1e-6}
    )
    planes = model(x.new_tensor(found.x))
    misfit = (weights @ (planes(x) - y).abs().clamp(max=0.3) / weights.sum()).clamp(min=1e-4)
    std = 2 * _SOFTNESS if labels else 1.25 * float(misfit)
    return float(found.fun), Planes(planes.free, planes.own, std)
