"""Many small ridge regressions at once."""

import torch
from torch import Tensor

_PENALTIES = (1e-11, 1e-7, 1e-5, 1e-3, 1e-2)
# A point that sets a coefficient alone would otherwise have an infinite error when it is left out.
_MOST_LEVERAGE = 0.98


class Ridge:
    """A regression for each column of ``y`` ``(n, m)``, on its own column of each of ``terms``.

    Each takes the penalty that best predicts a point from the others (Allen, 1974).

    Attributes:
        stds: The size of those errors, ``(m,)``.
    """

    def __init__(self, terms: list[Tensor], y: Tensor, weights: Tensor) -> None:
        shares = weights / weights.sum()
        x = torch.stack(terms, 2).transpose(0, 1)
        centres = shares @ x
        means = shares @ y
        x = (x - centres[:, None]) * weights.sqrt()[:, None]
        y = (y - means).T * weights.sqrt()
        scales = x.norm(dim=1, keepdim=True).clamp(min=1e-300)
        x = x / scales
        sizes, axes = torch.linalg.eigh(x.mT @ x)
        x = x @ axes
        moments = (y[:, None] @ x)[:, 0]
        best = torch.zeros_like(sizes)
        self.stds = torch.full_like(means, torch.inf)
        for penalty in _PENALTIES:
            gains = 1 / (sizes.clamp(min=0) + penalty)
            leverages = (x.square() @ gains[..., None])[..., 0] + shares
            residuals = y - (x @ (gains * moments)[..., None])[..., 0]
            errors = residuals / (1 - leverages.clamp(max=_MOST_LEVERAGE))
            stds = (errors.square().sum(1) / weights.sum()).sqrt()
            best = (gains * moments).where((stds < self.stds)[:, None], best)
            self.stds = stds.minimum(self.stds)
        slopes = (axes @ best[..., None])[..., 0] / scales[:, 0]
        self._offsets = means - (slopes * centres).sum(1)
        self._slopes = slopes.T.contiguous()

    def __call__(self, terms: list[Tensor], shifts: tuple[float, ...]) -> list[Tensor]:
        """The values ``(n, m)`` at each of some numbers of standard deviations from the mean."""
        means = self._offsets.repeat(len(terms[0]), 1)
        for term, slope in zip(terms, self._slopes, strict=True):
            means.addcmul_(term, slope)
        return [means + shift * self.stds for shift in shifts]
