"""Torch's multivariate normal distributions as inputs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.followed import Followed, is_learnable
from torchrel.inputs.marginals.closed_form import Normal
from torchrel.inputs.nataf import Spearman, check_size
from torchrel.inputs.vector import Vector

#: The covariance, from the tensors that may define it, by the name of the first.
_COVARIANCES: dict[str, Callable[..., Tensor]] = {
    "covariance_matrix": torch.clone,
    "precision_matrix": torch.inverse,
    "scale_tril": lambda factor: factor.tril() @ factor.tril().mT,
    "cov_factor": lambda factor, own: factor @ factor.mT + torch.atleast_1d(own).diag_embed(),
}


class MultivariateNormal:
    """It follows the mean and the matrix of a torch distribution, which may be batched."""

    def __init__(self, distribution: Any) -> None:
        self._shape = tuple(distribution.loc.shape)
        check_size(math.prod(self._shape))
        # The matrix that the user gave is stored first. Any other was computed from it.
        self._matrix = next(name for name in vars(distribution) if name in _COVARIANCES)
        names = [name for name in ("loc", self._matrix, "cov_diag") if name in vars(distribution)]
        tensors = [getattr(distribution, name) for name in names]
        self.followed = [*map(Followed, tensors)]
        self.learns = any(map(is_learnable, tensors))

    def frozen(self) -> Vector:
        """The plain input at the tensors' present values."""
        mean, covariance = (tensor.detach().cpu() for tensor in self._moments())
        std = covariance.diagonal().sqrt()
        normals = Normal(mean=mean.view(self._shape).tolist(), std=std.view(self._shape).tolist())
        # Normal variables have these rank correlations, which need no search as Pearson's do.
        ranks = 6 / math.pi * (covariance / std.outer(std) / 2).asin()
        return Vector(normals, correlation=Spearman(ranks))

    def values(self, u: Tensor) -> Tensor:
        """For independent standard normals ``(n, size)``, with a graph to the tensors."""
        mean, covariance = self._moments()
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed:
            raise InputError("A MultivariateNormal's covariance is no longer positive definite.")
        return mean.to(u) + u @ factor.to(u).T  # type: ignore[no-any-return]

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, *matrices = (followed.tensor() for followed in self.followed)
        blocks = _COVARIANCES[self._matrix](*matrices)
        covariance = torch.block_diag(*blocks.reshape(-1, *blocks.shape[-2:]))
        return mean.flatten(), (covariance + covariance.T) / 2
