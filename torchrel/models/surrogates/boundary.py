"""The signed distance to a limit state in a few coordinates, from labels alone.

A point is no further from the limit state than from the nearest point with the other label. A
Gaussian process is given those bounds by expectation propagation (Minka, 2001).
"""

import math

import torch
from torch import Tensor

from torchrel.models.surrogates.kernel import whitener
from torchrel.models.surrogates.process import Covariance, Posterior, Sites
from torchrel.numerics.special import LOG_2PI, log_ndtr

# One length scale that can turn a corner, and one that keeps a plane flat.
_LENGTHS = (1.5, 5.0)
# The least standard deviation, in the units of the points.
_BLUR = 0.01
_SWEEPS = 10
_DAMPING = 0.6
# Each sweep costs the cube of the points.
_MOST_POINTS = 250


class Boundary:
    """Fitted to points ``z`` of both labels. Its mean is negative where it guesses failure."""

    def __init__(self, z: Tensor, failed: Tensor) -> None:
        gaps = torch.cdist(z, z)
        most, other = gaps.where(failed[:, None] != failed, math.inf).min(1)
        kept = _informative(gaps, most, failed)
        # Where no point of the other label is near, the limit state is taken not to be either.
        least = 0.7 * (most - most[other] - 0.4).clamp(min=0)
        low = (-most - _BLUR).where(failed, least)
        high = (-least).where(failed, most + _BLUR)
        fits = [_propagate(z[kept], low[kept], high[kept], length) for length in _LENGTHS]
        self._posterior = max(fits, key=lambda fit: fit[0])[1]

    def __call__(self, z: Tensor, *, stds: bool = True) -> tuple[Tensor, Tensor]:
        """The means and the standard deviations of the distance."""
        means, variances = self._posterior(Sites(z, (z,)), variances=stds)
        return means[:, 0], (variances + _BLUR**2).sqrt()


def _informative(gaps: Tensor, depths: Tensor, failed: Tensor) -> Tensor:
    """The points that say most. One says little beside a like one that is nearer the limit state.

    A third are kept since they alone hold their part of the space, and the rest for the detail.
    """
    ranks = depths.argsort(stable=True).argsort()
    room = gaps.where((failed[:, None] == failed) & (ranks < ranks[:, None]), math.inf).amin(1)
    lone = room.argsort(descending=True, stable=True)[: _MOST_POINTS // 3]
    worth = (room / (depths + _BLUR)).index_fill(0, lone, math.inf)
    return worth.argsort(descending=True, stable=True)[:_MOST_POINTS]


def _propagate(z: Tensor, low: Tensor, high: Tensor, length: float) -> tuple[float, Posterior]:
    """How well each point's bounds follow from the others', and the posterior."""
    sites = Sites(z, (z,))
    # A distance has a slope of 1, which sets the Matern kernel's variance.
    variances = z.new_tensor([0.6 * length**2 / z.shape[1], 1])
    covariance = Covariance(sites, variances, torch.ones_like(z[0]).diag() / length)
    prior = covariance(sites)[0]
    precisions = 3 / (high - low).square()
    shifts = precisions * (low + high) / 2
    for _ in range(_SWEEPS):
        white = whitener(prior + torch.diag(1 / precisions))
        pulls = white.T @ (white @ (shifts / precisions))
        own = white.square().sum(0)
        # The distribution of each point's distance, given all the other points.
        mean = shifts / precisions - pulls / own
        variance = (1 / own - 1 / precisions).clamp(min=1e-8)
        log_mass, moved, shrunk = _cut_normal(mean, variance + _BLUR**2, low, high)
        new = (shrunk / (1 - shrunk * variance)).clamp(_BLUR**2, 1 / _BLUR**2)
        shifts = shifts.lerp(new * (mean + moved * variance) + moved, _DAMPING)
        precisions = precisions.lerp(new, _DAMPING)
    return float(log_mass.sum()), Posterior(covariance, white, pulls[:, None])


def _cut_normal(
    mean: Tensor, variance: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The log mass between two bounds, its slope in the mean, and minus its curvature."""
    std = variance.sqrt()
    a = (low - mean) / std
    b = (high - mean) / std
    upper = log_ndtr(b.minimum(-a))
    log_mass = upper + (-(log_ndtr(a.minimum(-b)) - upper).expm1()).log()
    at_a, at_b = ((-(t.square() + LOG_2PI) / 2 - log_mass).exp() for t in (a, b))
    shrunk = ((at_a - at_b).square() + b * at_b - a * at_a).clamp(0, 1 - 1e-6)
    return log_mass, (at_a - at_b) / std, shrunk / variance
