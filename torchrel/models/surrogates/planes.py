"""The least of several planes: a model of kinks, and of the worst of many members.

One plane holds what all have in common. A few more are free. Each member has one as well, in its
own few features: members that are alike share its slopes, and differ in its height.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, softplus

from torchrel.numerics import draws
from torchrel.numerics.clusters import group_means, k_means
from torchrel.numerics.regression import slopes

_FREE_PLANES, _ITERATIONS = 6, 90
# A plane this far above the least counts for a share of 1 / e. Targets are of about unit size.
_SOFTNESS = 0.03
# Errors beyond this count by their size and not its square, so far points cannot pull the fit.
_OUTLYING = 0.05
# The scatter of like members' heights, beyond their trend.
_HEIGHTS = 0.12


class Design(NamedTuple):
    """``features`` ``(n, d)`` of the whole, and ``members`` ``(n, k, j)``. float32 is enough."""

    features: Tensor
    members: Tensor


@dataclass(frozen=True)
class Planes:
    """A common plane, plus the soft minimum of the others.

    Attributes:
        free: ``(d + 1, planes + 1)``, with the offsets last and the common plane first.
        heights: Each member's, ``(k,)``.
        tilts: The members' slopes, ``(k, j)``, or ``(1, j)`` if they are alike.
    """

    free: Tensor
    heights: Tensor
    tilts: Tensor
    std: float = 1.0

    def __call__(self, design: Design) -> tuple[Tensor, Tensor]:
        """The values ``(n,)``, and each plane's share in them, the free ones' first."""
        free = torch.addmm(self.free[-1], design.features, self.free[:-1])
        planes = torch.cat([free[:, 1:], self.heights + (design.members * self.tilts).sum(2)], 1)
        least = planes.amin(1, keepdim=True)
        # The floor keeps clear of subnormal numbers, which are many times slower.
        shares = planes.sub_(least).div_(-_SOFTNESS).clamp_(min=-25).exp_()
        totals = shares.sum(1, keepdim=True)
        return free[:, 0] + (least - _SOFTNESS * totals.log())[:, 0], shares.div_(totals)


@dataclass(frozen=True)
class Training:
    """On margins ``y``, or on ``labels``, which are -1 for failure and 1 for safety."""

    design: Design
    y: Tensor
    weights: Tensor
    labels: bool

    def best(self, starts: list[Planes]) -> Planes:
        return min(map(self._trained, starts), key=lambda fit: fit[0])[1]

    def start(self, generator: Generator, *, alike: bool) -> Planes:
        """A free plane faces each cluster of the lowest points."""
        (x, members), y = self.design, self.y
        lowest = normalize(x[y < 0 if self.labels else y <= y.quantile(0.3)].double())
        normals = normalize(group_means(lowest, k_means(lowest, _FREE_PLANES, generator)))
        normals = normals[torch.arange(_FREE_PLANES, device=x.device) % len(normals)]
        normals += 0.1 * draws.directions(generator, _FREE_PLANES, x.shape[1])
        free, tilts = x.new_zeros(x.shape[1] + 1, _FREE_PLANES + 1), members[0] * 0 - 0.15
        free[:-1, 1:], free[-1, 1:] = -0.2 * normals.T, 0.8
        if alike:
            tilts = slopes(members.sum(1), y[:, None], 30.0).T
            tilts, free[-1, 1:] = 0.15 * normalize(tilts), 1.2
        planes = Planes(free, torch.full_like(members[0, :, 0], 0.9), tilts)
        if not self.labels:
            residuals = y - planes(self.design)[0]
            free[:-1, 0] = slopes(x, residuals[:, None], 30.0)[:, 0]
            free[-1, 0] = (residuals - x @ free[:-1, 0]).median()
        return planes

    def _trained(self, start: Planes) -> tuple[float, Planes]:
        from scipy import optimize

        parts = start.free, start.heights, start.tilts

        def model(flat: Any, std: float = 1.0) -> Planes:
            values = self.y.new_tensor(flat).split([part.numel() for part in parts])
            free, heights, tilts = (v.view_as(part) for v, part in zip(values, parts, strict=True))
            return Planes(free, heights, tilts, std)

        found = optimize.minimize(
            lambda flat: self._loss_and_gradient(model(flat)),
            torch.cat([part.flatten() for part in parts]).double().numpy(force=True),
            jac=True,
            method="L-BFGS-B",
            options={"maxfun": _ITERATIONS, "ftol": 1e-6},
        )
        errors = (model(found.x)(self.design)[0] - self.y).abs().clamp(max=0.3)
        misfit = max(1.25 * float(self.weights @ errors / self.weights.sum()), 1e-4)
        return float(found.fun), model(found.x, 2 * _SOFTNESS if self.labels else misfit)

    def _loss_and_gradient(self, planes: Planes) -> tuple[float, Any]:
        (x, members), y, (values, shares) = self.design, self.y, planes(self.design)
        if self.labels:
            against = (-y * values / _SOFTNESS).clamp(min=-25)
            losses, pulls = softplus(against), -y * against.sigmoid() / _SOFTNESS
            penalty, by_slope = 30 * planes.free[:-1].square().sum(), 60 * planes.free[:-1]
        else:
            losses = (values - y).hypot(y.new_tensor(_OUTLYING)) / _OUTLYING
            pulls = (values - y) / (losses * _OUTLYING**2)
            sizes = planes.free[:-1].hypot(y.new_tensor(0.01))
            penalty, by_slope = 3 * sizes.sum(), 3 * planes.free[:-1] / sizes
        # Members that are alike have about one height, so one that has never governed is not lost.
        apart = (planes.heights - planes.heights.mean()) / _HEIGHTS * (len(planes.tilts) == 1)
        penalty += apart.square().sum() / 2
        pulls = (pulls * self.weights)[:, None]
        free, own = shares.mul_(pulls).tensor_split([_FREE_PLANES], 1)
        free, by_tilt = torch.cat([pulls, free], 1), (own[..., None] * members).sum(0)
        parts = (
            x.T @ free + by_slope,
            free.sum(0),
            own.sum(0) + apart / _HEIGHTS,
            by_tilt.sum_to_size(planes.tilts.shape),
        )
        gradient = torch.cat([part.flatten() for part in parts]).double()
        return float(self.weights.double() @ losses.double() + penalty), gradient.numpy(force=True)
