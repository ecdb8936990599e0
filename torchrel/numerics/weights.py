"""Statistics of importance weights, which are kept as logarithms. A zero weight is ``-inf``."""

import math

import torch
from torch import Tensor


def mean_and_cov(log_weights: Tensor, n: int | None = None) -> tuple[float, float]:
    """The mean of independent weights, and that mean's coefficient of variation.

    If their number ``n`` is given, the weights that are not listed are zero.
    """
    n = n or len(log_weights)
    mean = math.exp(float(log_weights.logsumexp(0)) - math.log(n))
    if mean == 0 or n == 1:
        return mean, math.inf
    return mean, math.sqrt(max(n / effective_size(log_weights) - 1, 0) / (n - 1))


def effective_size(log_weights: Tensor) -> float:
    """Kish's effective sample size, ``sum(w)**2 / sum(w**2)``."""
    if len(log_weights) == 0 or log_weights.max() == -math.inf:
        return 0.0
    return 1 / float(log_weights.softmax(0).square().sum())


def variance_dof(terms: Tensor) -> float:
    """The degrees of freedom of the sample variance of ``terms``, from their kurtosis.

    A variance that rests on a few large terms is itself uncertain, and has few.
    """
    squares = (terms - terms.mean()).square()
    if float(squares.max()) == 0:
        return math.inf
    squares = squares / squares.max()
    return 2 * float(squares.sum() ** 2 / squares.square().sum())


def weighted_mean(x: Tensor, weights: Tensor) -> Tensor:
    return torch.tensordot(weights, x, dims=1) / weights.sum()  # type: ignore[no-any-return]


def sums_by(labels: Tensor, values: Tensor, count: int | None = None) -> Tensor:
    """The sum of the values that have each label. Unlike ``index_add``, it repeats on CUDA."""
    if count is None:
        count = int(labels.max()) + 1 if len(labels) else 0
    return values.new_zeros(count).index_put_((labels,), values, accumulate=True)
