"""A smooth failure surface through margins or between labels."""

from typing import Self

import torch
from torch import Tensor

from torchrel.models.base import Model
from torchrel.numerics.bisection import bisect
from torchrel.numerics.special import through_numpy
from torchrel.numerics.tensors import indices

# A Matern 3/2 kernel many times as long as the data is a cubic spline, with no length to tune.
_LENGTH = 8.0
_RIDGE = 1e-9
_PAIRS_AT_ONCE = 100_000
_BISECTIONS = 8
_JOINING = 150
_MOST_ROUNDS = 40
_LEAST_MARGIN = 0.9


class Spline(Model):
    """A function whose sign tells failure, at 0 and below, from safety.

    It passes through the margins that it is given. With ``labels`` it keeps only their signs, and
    is the smoothest function that separates them (a hard-margin support vector machine).

    Attributes:
        mistakes: The share of the fitted points whose sign it gets wrong when each is left out.
    """

    projection: Tensor
    centres: Tensor
    coefficients: Tensor
    mistakes: Tensor

    def __init__(self, labels: bool = False) -> None:
        super().__init__()
        self.labels = labels

    def fit(self, x: Tensor, g: Tensor, axes: Tensor | None = None) -> Self:
        """Fit to points ``(n, dim)`` and their margins, with distances taken in ``x @ axes``."""
        axes = x.new_ones(x.shape[1]).diag() if axes is None else axes
        spread = (x @ axes).var(0, correction=0).sum().sqrt().clamp(min=1e-12)
        self.projection = axes / (_LENGTH * spread)
        z = x @ self.projection
        y = 1 - 2 * (g <= 0).to(x) if self.labels else tamed(g)
        if self.labels:
            kept = _support(z, y)
            z, y = z[kept], y[kept]
        inverse = torch.linalg.cholesky(_gram(z)).cholesky_inverse()
        self.centres, self.coefficients = z, inverse @ y
        left_out = y - self.coefficients / inverse.diagonal()
        self.mistakes = ((left_out <= 0) != (y <= 0)).sum().to(x) / len(x)
        return self

    def forward(self, x: Tensor) -> Tensor:
        chunks = (x @ self.projection).split(max(1, _PAIRS_AT_ONCE // len(self.centres)))
        return torch.cat([_kernel(z, self.centres) @ self.coefficients for z in chunks])

    def normals(self, x: Tensor) -> Tensor:
        """Unit vectors ``(n, dim)`` along the gradient, which points towards safety."""
        z = x @ self.projection
        pull = (-torch.cdist(z, self.centres)).exp() * self.coefficients
        gradient = (pull @ self.centres - pull.sum(1, keepdim=True) * z) @ self.projection.T
        return torch.nn.functional.normalize(gradient, dim=1, eps=1e-300)

    def crossing(self, failed: Tensor, safe: Tensor) -> Tensor:
        """Where the surface cuts each segment from a failed point to a safe one."""
        failed, safe = bisect(lambda x: self(x)[:, None] <= 0, failed, safe, _BISECTIONS)
        return (failed + safe) / 2  # type: ignore[no-any-return]


def _kernel(a: Tensor, b: Tensor) -> Tensor:
    distances = torch.cdist(a, b)
    return (1 + distances) * (-distances).exp()


def _gram(z: Tensor) -> Tensor:
    return _kernel(z, z) + z.new_full((len(z),), _RIDGE).diag()


def tamed(g: Tensor) -> Tensor:
    """The margins, with infinite and outlying ones drawn in so that they cannot bend the fit."""
    sizes = g[g.isfinite() & (g != 0)].abs()
    limit = 5 * float(sizes.quantile(0.75)) if len(sizes) else 1.0
    return g.clamp(-limit, limit) / limit


def _support(z: Tensor, signs: Tensor) -> Tensor:
    """The support vectors' indices. Points join a working set for as long as any is too near."""
    working = indices(z)[:: 1 + len(z) // _JOINING]
    for _ in range(_MOST_ROUNDS):
        weights = _dual_weights(z[working], signs[working])
        support, weights = working[weights > 0], weights[weights > 0]
        margins = signs * (_kernel(z, z[support]) @ (signs[support] * weights))
        worst = margins.index_fill(0, support, 1).topk(min(len(z), _JOINING), largest=False)
        joining = worst.indices[worst.values < _LEAST_MARGIN]
        if not len(joining):
            break
        working = torch.cat([support, joining])
    return support


def _dual_weights(z: Tensor, signs: Tensor) -> Tensor:
    """The machine's dual problem, which is one of non-negative least squares."""
    from scipy.optimize import nnls

    lower = torch.linalg.cholesky(_gram(z) * signs.outer(signs))
    target = torch.linalg.solve_triangular(lower, signs.abs()[:, None], upper=False)[:, 0]
    return through_numpy(lambda a, b: nnls(a, b, maxiter=30 * len(b))[0], lower.T, target)
