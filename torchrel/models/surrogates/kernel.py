"""What every Gaussian process here is made of. Leading axes hold independent models."""

import torch
from torch import Tensor

#: Pairs of points to take at a time, so that they stay in the processor's cache.
PAIRS_AT_ONCE = 2**17


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Between all rows. A floor keeps the root's derivative finite, for users' autograd."""
    squares = (a @ (-2 * b.mT)).add_(a.square().sum(-1)[..., None])
    return squares.add_(b.square().sum(-1)[..., None, :]).clamp_(min=1e-300).sqrt_()


def matern(r: Tensor) -> Tensor:
    """The Matern 5/2 correlation, at ``sqrt(5)`` times the scaled distance."""
    return torch.addcmul(r, r, r, value=1 / 3).add_(1).mul_(r.neg().exp_())


def by_coordinates(weights: Tensor, z: Tensor, r: Tensor) -> Tensor:
    """The slopes of ``(weights * matern(r)).sum()`` in the points ``z``, for symmetric weights."""
    weights = r.neg().exp_().mul_(1 + r).mul_(weights)
    return 2 / 3 * (weights @ z - weights.sum(-1, keepdim=True) * z)


def cholesky(covariances: Tensor, nugget: Tensor | None = None) -> Tensor:
    """With a nugget on the diagonal, which grows for any model that rounding leaves no factor."""
    nugget = covariances.new_zeros(covariances.shape[:-2]) if nugget is None else nugget
    while nugget.isfinite().all():
        padded = covariances.clone()
        padded.diagonal(dim1=-2, dim2=-1).add_(nugget[..., None])
        factor, failed = torch.linalg.cholesky_ex(padded)
        if not failed.any():
            return factor  # type: ignore[no-any-return]
        nugget = nugget.where(failed == 0, (100 * nugget).where(nugget > 0, 3e-8))
    raise FloatingPointError("A surrogate's covariances are not finite.")


def whitener(covariances: Tensor, nugget: Tensor | None = None) -> Tensor:
    """The inverse of the Cholesky factor."""
    factor = cholesky(covariances, nugget)
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False)  # type: ignore[no-any-return]
