"""A kernel that learns which directions hold a chain in the failure region.

In a far region, plain pCN must take short steps in every direction for the sake of one, and mixes
slowly in all. Short steps along that direction and long ones across it avoid that.
"""

import torch
from torch import Generator, Tensor

from torchrel.numerics import draws
from torchrel.numerics.regression import rank_scores, slopes
from torchrel.sampling.kernels import PCN, Kernel
from torchrel.sampling.points import Points

# In fewer dimensions than this, there is too little room across the directions to gain from.
_LEAST_GUIDED_DIM = 4

_SHORT_STEP = 0.35
# A direction is sometimes left unguarded, so that a wrongly learnt one cannot freeze a chain.
_GUARDED = 0.85


def may_guide(kernel: Kernel, dim: int) -> bool:
    """Only the default kernel is replaced. One that the user chose or tuned stays as it is."""
    return dim >= _LEAST_GUIDED_DIM and type(kernel) is PCN and repr(kernel) == repr(PCN())


def binding_directions(proposals: Points) -> Tensor:
    """Orthonormal columns ``(dim, 2)``: the slope of the margin, then that of failure itself."""
    targets = torch.stack([-rank_scores(proposals.g), proposals.failed.to(proposals.g)], dim=1)
    q, r = torch.linalg.qr(slopes(proposals.u, targets, ridge=0.02 * proposals.u.shape[1]))
    return q * torch.where(r.diagonal() < 0, -1, 1)  # type: ignore[no-any-return]


class GuidedPCN(PCN):
    """pCN with short steps along each chain's own directions, ``([chains,] dim, k)``."""

    # Long steps across the directions are worth more rejections than usual.
    target_acceptance = 0.25

    def __init__(self, directions: Tensor) -> None:
        super().__init__()
        self.directions = directions

    def propose(self, u: Tensor, scale: float | Tensor, generator: Generator) -> Tensor:
        noise = draws.normal(generator, *u.shape)
        short = _SHORT_STEP * scale
        keep = (1 - scale**2) ** 0.5
        keep_along = (1 - short**2) ** 0.5
        change = ((keep_along - keep) * u + (short - scale) * noise)[:, None] @ self.directions
        change *= draws.uniform(generator, *change.shape) < _GUARDED
        return keep * u + scale * noise + (change @ self.directions.mT)[:, 0]
