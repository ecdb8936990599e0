"""Formulas that are quick to call, with failure regions of awkward shapes."""

import numpy as np
import torch
from scipy import special, stats
from scipy.spatial.distance import cdist
from torch import Tensor

from torchrel.benchmarks.entry import Entry, entry, normals
from torchrel.inputs.marginals.closed_form import Exponential, Normal
from torchrel.inputs.vector import Vector
from torchrel.problem.problem import Problem


def near_miss(x: Tensor, y: Tensor) -> Tensor:
    """Two satellites pass too close: a small target at the tip of a cone."""
    return torch.hypot(x, y) - 5


def claims(sizes: Tensor) -> Tensor:
    """Any one of twenty heavy-tailed claims can exhaust the reserve."""
    return 1000 - sizes.sum(1)


def two_trains(faults: Tensor) -> Tensor:
    """The plant fails if each of its two trains has a faulty part."""
    return (faults[:, :3] > 0).any(1) & (faults[:, 3:7] > 0).any(1)


def all_weak(strengths: Tensor) -> Tensor:
    return strengths.amax(1) + 0.3


def ridge(u: Tensor) -> Tensor:
    """A thin slab that leans across all the inputs."""
    return 4 - u.sum(1) / 10 + 2.5 * (u[:, 0] - u[:, 1:10].sum(1)).square()


def exponential_sum(terms: Tensor) -> Tensor:
    """The sum is under its 1e-4 quantile. The limit state is curved in every direction."""
    return terms.sum(1) - float(special.gammaincinv(terms.shape[1], 1e-4))


def _all_weak(dim: int) -> Problem:
    grid = [*np.ndindex(6, 6)]
    correlation = np.exp(-0.3 * cdist(grid, grid, "sqeuclidean"))
    strengths = Vector(Normal(mean=0, std=1), dim, correlation=correlation)
    return Problem(all_weak, {"strengths": strengths})


ENTRIES = {
    "near_miss": entry(
        near_miss,
        6.531e-5,
        "two satellites, by quadrature",
        normals(x=(100, 100), y=(700, 650)),
    ),
    "claims": entry(
        claims, 6.86e-7, "Pareto claims, sampled to 2%", {"sizes": Vector(stats.pareto(2.5), 20)}
    ),
    "two_trains": entry(
        two_trains, 1.197e-5, "on/off parts, exact", {"faults": Vector(stats.bernoulli(0.001), 25)}
    ),
    "all_weak": Entry(_all_weak, {36: 1.28e-4}, "a correlated grid, sampled to 2%"),
    "ridge": entry(ridge, 1.166e-6, "a thin slab, by quadrature", 100),
    "exponential_sum": entry(
        exponential_sum,
        1e-4,
        "after Fujita and Rackwitz, exact",
        {"terms": Vector(Exponential(rate=1), 200)},
    ),
}
