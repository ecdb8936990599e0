"""Linear fits that stay stable with fewer points than dimensions."""

import torch
from torch import Tensor

from torchrel.numerics.special import ndtri


def rank_scores(y: Tensor) -> Tensor:
    """Normal scores of the ranks, which no outlier or jump can distort. Ties are equal."""
    y = y.contiguous()
    ordered = y.sort().values
    ranks = torch.searchsorted(ordered, y) + torch.searchsorted(ordered, y, right=True)
    return ndtri(ranks.to(y) / (2 * len(y)))


def slopes(x: Tensor, y: Tensor, ridge: float) -> Tensor:
    """Ridge regression with an intercept: slopes ``(dim, k)`` of ``y`` ``(n, k)`` on ``x``."""
    x = x - x.mean(0)
    y = y - y.mean(0)
    wide = len(x) < x.shape[1]
    gram = x @ x.T if wide else x.T @ x
    gram.diagonal().add_(ridge)
    factor = torch.linalg.cholesky(gram)
    return x.T @ y.cholesky_solve(factor) if wide else (x.T @ y).cholesky_solve(factor)


def typical_size(values: Tensor) -> Tensor:
    """The median size of the values that are finite and not 0, or 1 if there are none."""
    sizes = values[values.isfinite() & (values != 0)].abs()
    return sizes.median() if len(sizes) else values.new_ones(())
