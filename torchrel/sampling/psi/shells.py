"""Evenly spread points on nested spheres, which explore outwards (Vorechovsky 4.1)."""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from torchrel.numerics import draws
from torchrel.numerics.special import chi_isf, cpu_tensor

_POOL_FACTOR = 7


def shell_radius(level: int, dim: int) -> float:
    """The radius that leaves a probability of ``10**-level`` outside (Eq. 16)."""
    return float(chi_isf(cpu_tensor(10.0**-level), dim))


def shell_size(level: int, dim: int) -> int:
    """The points that cover a shell (Eq. 25). In one dimension it has only two."""
    return 2 if dim == 1 else math.floor(dim * math.log(dim * 10.0**level))


def shell(level: int, dim: int, generator: Generator) -> Tensor:
    return shell_radius(level, dim) * even_directions(shell_size(level, dim), dim, generator)


def even_directions(n: int, dim: int, generator: Generator) -> Tensor:
    """Unit vectors: a larger pool, less the most crowded ones, one at a time (Appendix B)."""
    if dim == 1:
        return torch.tensor([[1.0], [-1.0]], dtype=torch.float64, device=generator.device)[:n]
    pool = torch.nn.functional.normalize(draws.Sobol(generator, dim).normal(_POOL_FACTOR * n))
    pairs = torch.cdist(pool, pool).clamp(min=1e-5).pow(-dim).fill_diagonal_(0).numpy(force=True)
    pressures = pairs.sum(1)
    for _ in range(len(pool) - n):
        crowded = pressures.argmax()
        pressures -= pairs[crowded]
        pressures[crowded] = -np.inf
    return pool[torch.as_tensor(pressures > -np.inf, device=pool.device)]
