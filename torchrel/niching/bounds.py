"""How much a niche can matter, judged from its chains alone, with no model call."""

import torch
from torch import Tensor

from torchrel.niching.initial import Niches
from torchrel.numerics.special import ndtr


def chain_centres(niches: Niches) -> Tensor:
    """The mean of each group of chains, ``(groups, dim)``."""
    return torch.stack([chains.states.u.mean((0, 1)) for chains in niches.chains])


def probability_bounds(niches: Niches) -> Tensor:
    """A rough upper bound on the probability of the region that each group of chains explores.

    Of all sets whose mean lies at a distance ``m``, the most probable is a half-space, and it
    begins at about ``m - 1 / m``. In high dimension noise would lengthen the mean, so its square
    is the product of the means of two halves of the chains.
    """
    groups = [chains.states.u for chains in niches.chains]
    squares = torch.stack([u[:, ::2].mean((0, 1)) @ u[:, 1::2].mean((0, 1)) for u in groups])
    distances = squares.clamp(min=1).sqrt()
    return ndtr(1 / distances - distances).clamp(min=1e-300)
