"""The least of several planes: a model of kinks, and of the worst of many members.

One plane holds what all have in common. To it is added the soft minimum of a few free planes, and
of two planes along each input, one for either side. Features and targets are of about unit size,
and float32 is enough.
"""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, softplus

from torchrel.numerics import draws
from torchrel.numerics.clusters import group_means, k_means
from torchrel.numerics.regression import slopes

_FREE_PLANES = 6
_MOST_TRIALS = 90
# A plane this far above the least counts for a share of 1 / e.
_SOFTNESS = 0.03
# Errors beyond this count by their size and not its square, so far points cannot pull the fit.
_OUTLYING = 0.05
# Exponentials are kept clear of subnormal numbers, which are many times slower.
_LEAST_EXPONENT = -25.0
# Penalties on the free slopes: on their squares for labels, and on their sizes for values. A size
# is rounded off within the last of these.
_RIDGE = 30.0
_LASSO = 3.0
_ROUNDED = 0.01
# A plane starts with about the height and the slope of a margin that fails at five sigma.
_START_HEIGHT = 0.85
_START_SLOPE = 0.18


class Planes(NamedTuple):
    """A fitted model. Its first ``k`` features are the inputs that have planes of their own.

    Attributes:
        free: ``(features + 1, planes + 1)``, with the offsets last and the common plane first.
        heights: Those of the inputs' own planes, ``(2 k,)``.
        tilts: Their slopes, ``(2 k,)``.
        std: The usual size of its errors.
    """

    free: Tensor
    heights: Tensor
    tilts: Tensor
    std: float = 2 * _SOFTNESS

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values ``(n,)``, and each plane's share in them, with the free planes first."""
        free = torch.addmm(self.free[-1], x, self.free[:-1])
        planes = torch.cat([free[:, 1:], self.heights + self.sides(x) * self.tilts], 1)
        least = planes.amin(1, keepdim=True)
        shares = planes.sub_(least).div_(-_SOFTNESS).clamp_(min=_LEAST_EXPONENT).exp_()
        totals = shares.sum(1, keepdim=True)
        return free[:, 0] + (least - _SOFTNESS * totals.log())[:, 0], shares.div_(totals)

    def sides(self, x: Tensor) -> Tensor:
        inputs = x[:, : len(self.heights) // 2]
        return torch.cat([inputs, -inputs], 1)


class Training(NamedTuple):
    """Features ``x`` and margins ``y``. With ``labels``, ``y`` is -1 for failure and else 1."""

    x: Tensor
    y: Tensor
    weights: Tensor
    labels: bool

    def start(self, inputs: int, generator: Generator) -> Planes:
        """A free plane faces each cluster of the lowest points."""
        x, y = self[:2]
        lowest = normalize(x[y < 0 if self.labels else y <= y.quantile(0.3)].double())
        normals = normalize(group_means(lowest, k_means(lowest, _FREE_PLANES, generator)))
        normals = normals[torch.arange(_FREE_PLANES, device=x.device) % len(normals)]
        normals += 0.1 * draws.directions(generator, *normals.shape)  # copies must part
        free = x.new_zeros(x.shape[1] + 1, _FREE_PLANES + 1)
        free[:-1, 1:] = -_START_SLOPE * normals.T
        free[-1, 1:] = _START_HEIGHT
        ones = x.new_ones(2 * inputs)
        planes = Planes(free, _START_HEIGHT * ones, -_START_SLOPE * ones)
        if not self.labels:
            residuals = y - planes(x)[0]
            free[:-1, 0] = slopes(x, residuals[:, None], _RIDGE)[:, 0]
            free[-1, 0] = (residuals - x @ free[:-1, 0]).median()
        return planes

    def trained(self, start: Planes) -> tuple[float, Planes]:
        """The loss that L-BFGS reaches from a start, and the planes there."""
        from scipy import optimize

        def planes_of(flat: Any) -> Planes:
            sizes = [start.free.numel(), len(start.heights), len(start.tilts)]
            free, heights, tilts = self.y.new_tensor(flat).split(sizes)
            return Planes(free.view_as(start.free), heights, tilts)

        found = optimize.minimize(
            lambda flat: self._loss_and_gradient(planes_of(flat)),
            _flat(start.free, start.heights, start.tilts),
            jac=True,
            method="L-BFGS-B",
            options={"maxfun": _MOST_TRIALS, "ftol": 1e-6},
        )
        planes = planes_of(found.x)
        if not self.labels:
            errors = (planes(self.x)[0] - self.y).abs().clamp(max=0.3)
            planes = planes._replace(std=float(self.weights @ errors / self.weights.sum()))
        return float(found.fun), planes

    def _loss_and_gradient(self, planes: Planes) -> tuple[float, Any]:
        """The logistic loss for labels, and Charbonnier's for values."""
        x, y = self[:2]
        values, shares = planes(x)
        free_slopes = planes.free[:-1]
        if self.labels:
            against = (-y * values / _SOFTNESS).clamp(min=_LEAST_EXPONENT)
            losses = softplus(against)
            pulls = -y * against.sigmoid() / _SOFTNESS
            penalty = _RIDGE * free_slopes.square().sum()
            by_penalty = 2 * _RIDGE * free_slopes
        else:
            losses = (values - y).hypot(y.new_tensor(_OUTLYING)) / _OUTLYING
            pulls = (values - y) / (losses * _OUTLYING**2)
            sizes = free_slopes.hypot(y.new_tensor(_ROUNDED))
            penalty = _LASSO * sizes.sum()
            by_penalty = _LASSO * free_slopes / sizes
        pulls = (pulls * self.weights)[:, None]
        free, own = shares.mul_(pulls).tensor_split([_FREE_PLANES], 1)
        free = torch.cat([pulls, free], 1)
        by_tilt = (own * planes.sides(x)).sum(0)
        gradient = _flat(x.T @ free + by_penalty, free.sum(0), own.sum(0), by_tilt)
        return float(self.weights.double() @ losses.double() + penalty), gradient


def _flat(*parts: Tensor) -> Any:
    return torch.cat([part.flatten() for part in parts]).double().numpy(force=True)
