"""A surrogate's failure probability, by ring and local importance sampling (Vorechovsky 5.2)."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchrel.numerics import draws
from torchrel.numerics.clusters import group_means, k_means
from torchrel.numerics.special import chi_isf, chi_sf, ndtri
from torchrel.numerics.tensors import norms, squared_norms
from torchrel.sampling.points import Margin, Points

_SCREENING_SIZE = 1024
_CLUSTERS = 8
_CLUSTERED = 256
# The ring holds this many times the probability beyond the nearest failure that was seen.
_RING_SLACK = 1.5


class Nodes(NamedTuple):
    """Integration nodes. The mean of their weights over a region is its probability."""

    u: Tensor
    log_weights: Tensor


def integration_nodes(surrogate: Margin, design: Points, size: int, generator: Generator) -> Nodes:
    """Nodes for the surrogate's failure region. The design starts at the origin, and has a failure.

    Half lie in the ring outside the safe ball, which suits failure in many directions. Half lie
    round clusters of failures, which suits a small region. Each is weighted by both densities.
    """
    failed = design.u[design.failed]
    if design.failed[0]:
        u = draws.Sobol(generator, failed.shape[1]).normal(size)
        return Nodes(u, u.new_zeros(size))
    dots = _nodes(failed, _outside(failed), _SCREENING_SIZE, generator)
    hit = surrogate(dots.u) <= 0
    centres = failed
    if hit.any():
        drawn = dots.u[hit][draws.resample(generator, dots.log_weights[hit].softmax(0), _CLUSTERED)]
        labels = k_means(drawn, _CLUSTERS, generator, iterations=3)
        centres = group_means(drawn, labels)
    return _nodes(centres, _outside(torch.cat([failed, dots.u[hit]])), size, generator)


def _outside(failed: Tensor) -> Tensor:
    """The probability of the ring that holds these failures."""
    return (_RING_SLACK * chi_sf(norms(failed).min(), failed.shape[1])).clamp(max=1)


def _nodes(centres: Tensor, outside: Tensor, size: int, generator: Generator) -> Nodes:
    dim = centres.shape[1]
    uniform = draws.Sobol(generator, dim + 1).uniform(size // 2)
    picks = uniform[:, 0]
    noise = ndtri(uniform[:, 1:])
    # Radii from the upper tail, since 1 - p in Eq. 19 loses every digit there.
    ring = chi_isf(picks * outside, dim)[:, None] * torch.nn.functional.normalize(noise)
    u = torch.cat([ring, centres[(picks * len(centres)).long()] + noise])
    # Both densities, as logarithms of their ratios to the standard normal one.
    in_ring = torch.where(norms(u) >= chi_isf(outside, dim), -outside.log(), -math.inf)
    local = (u @ centres.T - squared_norms(centres) / 2).logsumexp(1) - math.log(len(centres))
    return Nodes(u, math.log(2) - in_ring.logaddexp(local))
