"""The smoothed failure indicator ``Phi(-g / width)`` of SIS and iCE (Kinnear, Eq. 2.102)."""

import math

import torch
from torch import Tensor

from torchrel.numerics.bisection import bisect
from torchrel.numerics.regression import typical_size
from torchrel.numerics.special import log_ndtr
from torchrel.numerics.weights import effective_size

_LARGEST_FALL = 1e4
_BISECTIONS = 12
# Where the weights are uneven already, a step may still cost this share of their effective size.
_LEAST_LOSS = 0.3
# Below this share of the usual size, the samples lag behind their target, and it waits for them.
_LAGGING = 0.25


def log_indicator(g: Tensor, width: float) -> Tensor:
    """At an infinite width it is 1, which leaves the inputs' own density."""
    return torch.zeros_like(g) if math.isinf(width) else log_ndtr(-g / width)


def is_sharp(g: Tensor, width: float, weight_cov: float) -> bool:
    """Whether the true indicator is one step from this width (Eq. 2.103 and 2.114)."""
    return effective_size(-log_indicator(g[g <= 0], width)) >= len(g) / (1 + weight_cov**2)


def next_width(g: Tensor, log_weights: Tensor, width: float, weight_cov: float) -> float | None:
    """The width at which the weights have this coefficient of variation (Eq. 2.104 and 2.115).

    The weights take the points to the inputs' density. None means that the margins are safe and
    too much alike for any width to tell apart.
    """

    def size(trial: float) -> float:
        log_indicators = log_indicator(g, trial)
        return effective_size(log_weights + (log_indicators - log_indicators.max()))

    typical = float(typical_size(g))
    usual = len(g) / (1 + weight_cov**2)
    present = size(width)
    if present < _LAGGING * usual:
        return width
    wanted = min(usual, (1 - _LEAST_LOSS) * present)
    high = min(width, 100 * typical)
    low = min(high, typical) / _LARGEST_FALL
    if not size(low) < wanted:
        return low if (g <= 0).any() else None
    ends = math.log(low), math.log(high)
    return math.exp(bisect(lambda log: size(math.exp(log)) < wanted, *ends, _BISECTIONS)[0])
