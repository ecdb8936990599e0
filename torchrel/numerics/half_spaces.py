"""Standard normal probability in half-spaces ``direction . u >= distance``, and in their union."""

import math

import torch
from torch import Tensor

from torchrel.numerics import draws
from torchrel.numerics.special import log_ndtr, ndtri_exp

_UNION_POINTS = 2**13


def moved_beyond(u: Tensor, uniform: Tensor, directions: Tensor, distances: Tensor) -> Tensor:
    """Standard normal points, each with its height redrawn from the tail of its half-space."""
    heights = -ndtri_exp(log_ndtr(-distances) + uniform.log())
    return u + (heights - (u * directions).sum(1))[:, None] * directions


def nearest_in_all(directions: Tensor, distances: Tensor) -> Tensor | None:
    """The nearest point of their intersection, if there is one (Lawson and Hanson 1974)."""
    from scipy.optimize import nnls

    matrix = torch.cat([directions.T, distances[None]])
    target = torch.zeros_like(matrix[:, 0])
    target[-1] = 1
    weights = nnls(matrix.numpy(force=True), target.numpy(force=True))[0]
    residual = matrix @ matrix.new_tensor(weights) - target
    return -residual[:-1] / residual[-1] if residual.norm() > 1 / math.hypot(38, 1) else None


def own_shares(directions: Tensor, distances: Tensor) -> Tensor:
    """The share of each half-space that is its own, when every overlap is split evenly.

    The union's probability is the sum of ``share * Phi(-distance)`` (Owen, Maximov and Chertkov
    2019). Fixed Sobol points give each share to about 1e-3, however small the probabilities.
    """
    if len(distances) < 2:
        return torch.ones_like(distances)
    directions = torch.linalg.qr(directions.T).R.T  # only their span matters
    sobol = draws.Sobol(draws.fixed_generator(distances), directions.shape[1] + 1)
    uniform = sobol.uniform(_UNION_POINTS)
    normal = torch.special.ndtri(uniform[:, 1:])
    shares = []
    for direction, distance in zip(directions, distances, strict=True):
        u = moved_beyond(normal, uniform[:, 0], direction, distance)
        holders = (u @ directions.T >= distances).sum(1).clamp(min=1)
        shares.append(holders.double().reciprocal().mean())
    return torch.stack(shares)
