"""Torch's multivariate normal distributions as inputs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.followed import Followed
from torchrel.inputs.marginals.closed_form import Normal
from torchrel.inputs.nataf import Spearman, check_size
from torchrel.inputs.vector import Vector

#: The covariance, from each matrix that may define it.
_COVARIANCES: dict[str, Callable[[Tensor], Tensor]] = {
    "covariance_matrix": torch.clone,
    "precision_matrix": torch.inverse,
    "scale_tril": lambda factor: factor.tril() @ factor.tril().mT,
}


class MultivariateNormal:
    """It follows the mean and the matrix of a torch distribution, which may be batched."""

    def __init__(self, distribution: Any) -> None:
        self._shape = tuple(distribution.loc.shape)
        check_size(math.prod(self._shape))
        # The matrix that the user gave is stored first. Any other was computed from it.
        stored = (name for name in vars(distribution) if name in _COVARIANCES)
        self._matrix = next(stored, "covariance_matrix")
        self.followed = [Followed(distribution.loc), Followed(getattr(distribution, self._matrix))]

    def frozen(self) -> Vector:
        """The plain input at the tensors' present values."""
        mean, covariance = (tensor.detach().cpu() for tensor in self._moments())
        std = covariance.diagonal().sqrt()
        normals = Normal(mean=mean.view(self._shape).tolist(), std=std.view(self._shape).tolist())  # type: ignore[arg-type]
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
        mean, matrix = (followed.tensor() for followed in self.followed)
        blocks = _COVARIANCES[self._matrix](matrix).reshape(-1, *matrix.shape[-2:])
        covariance = torch.block_diag(*blocks)
        return mean.flatten(), (covariance + covariance.T) / 2
