"""A smooth failure surface through margins or between labels."""

from typing import Self

import torch
from torch import Tensor

from torchrel.models.base import Model
from torchrel.numerics.special import through_numpy

# A Matern 3/2 kernel many times as long as the data is a cubic spline, with no length to tune.
_LENGTH = 8.0
_RIDGE = 1e-9
_PAIRS_AT_ONCE = 100_000
_BISECTIONS = 8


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
        self.declare("projection", "centres", "coefficients", "mistakes")

    def fit(self, x: Tensor, g: Tensor, axes: Tensor | None = None) -> Self:
        """Fit to points ``(n, dim)`` and their margins, with distances taken in ``x @ axes``."""
        axes = x.new_ones(x.shape[1]).diag() if axes is None else axes
        spread = (x @ axes).var(0, correction=0).sum().sqrt().clamp(min=1e-12)
        self.projection = axes / (_LENGTH * spread)
        z = x @ self.projection
        gram = _kernel(z, z)
        gram.diagonal().add_(_RIDGE)
        y = 1 - 2 * (g <= 0).to(x) if self.labels else _tamed(g)
        kept = _support(gram, y) if self.labels else torch.ones_like(y, dtype=torch.bool)
        inverse = torch.linalg.cholesky(gram[kept][:, kept]).cholesky_inverse()
        self.centres, self.coefficients = z[kept], inverse @ y[kept]
        left_out = y[kept] - self.coefficients / inverse.diagonal()
        self.mistakes = ((left_out <= 0) != (y[kept] <= 0)).sum().to(x) / len(x)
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
        for _ in range(_BISECTIONS):
            middle = (failed + safe) / 2
            fails = self(middle)[:, None] <= 0
            failed, safe = middle.where(fails, failed), safe.where(fails, middle)
        return (failed + safe) / 2


def _kernel(a: Tensor, b: Tensor) -> Tensor:
    distances = torch.cdist(a, b)
    return (1 + distances) * (-distances).exp()


def _tamed(g: Tensor) -> Tensor:
    """The margins, with infinite and outlying ones drawn in so that they cannot bend the fit."""
    sizes = g[g.isfinite() & (g != 0)].abs()
    limit = 5 * float(sizes.quantile(0.75)) if len(sizes) else 1.0
    return g.clamp(-limit, limit) / limit


def _support(gram: Tensor, signs: Tensor) -> Tensor:
    """The support vectors: the dual problem is one of non-negative least squares."""
    from scipy.optimize import nnls

    lower = torch.linalg.cholesky(gram * signs.outer(signs))
    target = torch.linalg.solve_triangular(lower, signs.abs()[:, None], upper=False)[:, 0]
    return through_numpy(lambda a, b: nnls(a, b, maxiter=30 * len(b))[0], lower.T, target) > 0
