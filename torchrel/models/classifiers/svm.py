"""The linear support vector classifier (Kinnear 5.2.2)."""

from typing import Self

import torch
from torch import Tensor

from torchrel import options
from torchrel.models.base import centre_and_scale
from torchrel.models.classifiers.base import Classifier, signs_and_weights

_NEWTON_STEPS = 50


class LinearSVM(Classifier):
    """A half-space, fitted to standardised points with the squared hinge loss (Eq. 5.41)::

        |a|**2 / 2 + penalty * sum(w * max(0, 1 - y (a.x + b))**2)

    Source: Kinnear's thesis, section 5.2.2.

    Example::

        u = torch.randn(200, 2, dtype=torch.float64)
        print(tr.LinearSVM(penalty=10).fit(u, u[:, 0] > 1).slope)

    Args:
        penalty: The cost of the loss against the margin: the ``C`` of scikit-learn.

    Attributes:
        slope: With ``intercept``, the logit ``x @ slope + intercept`` of points as they are given.
    """

    slope: Tensor
    intercept: Tensor

    def __init__(self, penalty: float = 1.0) -> None:
        super().__init__()
        self.penalty = options.positive("penalty", penalty)

    def fit(self, x: Tensor, labels: Tensor, weights: Tensor | None = None) -> Self:
        signs, weights = signs_and_weights(x, labels, weights)
        centre, scale = centre_and_scale(x, weights)
        rows = torch.cat([(x - centre) / scale, torch.ones_like(x[:, :1])], 1) * signs[:, None]
        solution = _solve(rows, 2 * self.penalty * weights)
        self.slope = solution[:-1] / scale
        self.intercept = solution[-1] - self.slope @ centre
        return self

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.slope + self.intercept


def _solve(rows: Tensor, costs: Tensor) -> Tensor:
    """The finite Newton method of Keerthi and DeCoste (2005). The last unknown has no penalty."""
    ridge = torch.ones_like(rows[0])
    ridge[-1] = 1e-9
    lengths = 0.5 ** rows.new_tensor(range(12))[:, None]
    solution = torch.zeros_like(ridge)
    for _ in range(_NEWTON_STEPS):
        active = rows @ solution < 1
        weighted = rows[active].T * costs[active]
        target = torch.linalg.solve(weighted @ rows[active] + ridge.diag(), weighted.sum(1))
        if (rows @ target < 1).equal(active):
            return target  # type: ignore[no-any-return]
        trials = solution + lengths * (target - solution)
        losses = trials.square() @ ridge + (1 - trials @ rows.T).clamp(min=0).square() @ costs
        solution = trials[losses.argmin()]
    return solution
