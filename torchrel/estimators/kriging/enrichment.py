"""Where active Kriging evaluates the model (Razaaly and Congedo, 3.1 and 3.4)."""

import torch
from torch import Generator, Tensor

from torchrel.estimators.kriging.design import Surrogate
from torchrel.estimators.kriging.pool import Pool
from torchrel.numerics import draws
from torchrel.numerics.clusters import group_means, k_means, nearest
from torchrel.numerics.special import chi_isf, log_ndtr
from torchrel.numerics.tensors import norms

_BOX = 4.265  # the normal quantile of 1 - 1e-5
_HYPERCUBES = 32
_NEGLIGIBLE = 1e-20  # no point is chosen beyond the radius that has this probability outside it
_CANDIDATES = 1000
_CLOSEST = 1e-4
_SHARE_BEYOND = 0.05  # of pf, outside the radius that probes reach


def first_design(size: int, dim: int, generator: Generator) -> Tensor:
    """Of some Latin hypercubes in a box, the one whose closest points are furthest apart."""
    strata = draws.uniform(generator, _HYPERCUBES, size, dim).argsort(1)
    cubes = (strata + draws.uniform(generator, *strata.shape)) / size
    best = torch.stack([torch.pdist(cube).min() for cube in cubes]).argmax()
    return _BOX * (2 * cubes[best] - 1)


def doubtful_points(pool: Pool, design: Tensor, size: int, generator: Generator) -> Tensor:
    """The candidate of least U, and one from each weighted k-means cluster of the rest."""
    reach = chi_isf(design.new_tensor(_NEGLIGIBLE), design.shape[1])
    near = norms(pool.u) < reach
    u = pool.u[near]
    sureness = pool.scores[near].abs()
    if not len(u) or not size:
        return u[:0]
    chosen = sureness.argmin()[None]
    if size > 1:
        # A model that is sure of every candidate may be wrong: spread the batch as if it were not.
        misclassified = log_ndtr(-(sureness / sureness.min().clamp(min=1)).clamp(max=1e3))
        # The root of the importance weight favours what counts for pf, and still explores.
        doubt = (misclassified + pool.weights[near].log() / 2).softmax(0)
        drawn = draws.resample(generator, doubt, _CANDIDATES)
        centres = group_means(u[drawn], k_means(u[drawn], size - 1, generator))
        chosen = torch.cat([chosen, drawn[nearest(centres, u[drawn])]]).unique()
    return u[chosen][torch.cdist(u[chosen], design).amin(1) > _CLOSEST]


def probes(
    surrogate: Surrogate, pf: float, design: Tensor, size: int, generator: Generator
) -> Tensor:
    """Points that seem safe and would matter if they were not, far from the design and each other.

    A Kriging model can be sure, and wrong, about a mode that none of its points is near.
    """
    dim = design.shape[1]
    reach = chi_isf(design.new_tensor(max(_SHARE_BEYOND * pf, _NEGLIGIBLE)), dim)
    radii = reach * (1 - 0.2 * draws.uniform(generator, _CANDIDATES, 1))
    u = radii * draws.directions(generator, _CANDIDATES, dim)
    if (safe := surrogate(u) > 0).sum() >= size:
        u = u[safe]
    gaps = torch.cdist(u, design).amin(1)
    chosen = []
    for _ in range(size):
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum(norms(u - u[chosen[-1]]))
    return u[chosen]
