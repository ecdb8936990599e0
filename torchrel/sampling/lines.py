"""Where lines enter the failure region, and unbiased samples of the rest of each line."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchrel.numerics import draws
from torchrel.numerics.special import log_ndtr, ndtri_exp
from torchrel.sampling.points import Margin

_STRIDES = (0.4, 0.8, 1.6, 3.2, 6.4)
_NEGLIGIBLE = math.log(1e-3)  # of the probability beyond the start
_TIGHT = 0.05  # a bracket's share of the probability beyond its near end
_NUDGE = 1e-4
_BANDWIDTH = 0.5
_FOOT_SHARES = (0.3, 0.5, 0.2)

#: The most model calls that one line can take.
MOST_CALLS = 1 + len(_STRIDES) + 3 + 3


@dataclass(frozen=True)
class Lines:
    """The points ``feet + t * directions``, and the importance weight of each line."""

    feet: Tensor
    directions: Tensor
    log_weights: Tensor

    @staticmethod
    def along(directions: Tensor, variances: Tensor, generator: Generator) -> "Lines":
        """A random line for each of these unit vectors (Kinnear, Eq. 2.77).

        Where the limit state bends towards the origin, lines too far out to be drawn from the
        inputs can hold much of the probability. So the feet come from a mixture of three normal
        densities: the inputs', one with these variances, and a wider one.
        """
        n = len(directions)
        across = directions.shape[1] - 1
        wider = variances.clamp(min=1) * (1 + 4 / max(across, 1))
        choices = torch.stack([torch.ones_like(variances), variances, wider], dim=1)
        shares = variances.new_tensor(_FOOT_SHARES)
        u = draws.normal(generator, *directions.shape)
        u *= choices.gather(1, draws.choice(generator, shares, n)[:, None]).sqrt()
        feet = u - (u * directions).sum(1, keepdim=True) * directions
        squares = feet.square().sum(1, keepdim=True)
        log_ratios = (squares * (1 - 1 / choices) - across * choices.log()) / 2
        return Lines(feet, directions, -(log_ratios + shares.log()).logsumexp(1))

    def at(self, t: Tensor, rows: Tensor) -> Tensor:
        return self.feet[rows] + t[:, None] * self.directions[rows]


class Brackets:
    """On each line a safe height ``low`` and a failed one ``high`` above it, found in lock step.

    An end that was not found is infinite.
    """

    def __init__(self, lines: Lines, margin: Margin, start: Tensor) -> None:
        self._lines = lines
        self._margin = margin
        self.high = torch.full_like(start, math.inf)
        self.low = -self.high
        self._g_high = self.high.clone()
        self._g_low = self.low.clone()
        self._probe(start, start.isfinite())
        floor = log_ndtr(-start) + _NEGLIGIBLE
        for stride in _STRIDES:
            rising = self.high.isinf() & (log_ndtr(-self.low) > floor)
            t = torch.where(rising, self.low + stride, self.high - stride)
            self._probe(t, rising | self.low.isinf())
        # Two secant steps close on a smooth root from both sides. A jump or a pole needs halving.
        for secant in (True, True, False):
            share = (self._g_low / (self._g_low - self._g_high)).nan_to_num(0.5)
            share = share.where(self._g_high.isfinite() & secant, 0.5)
            t = self.low + (share + _NUDGE * (0.5 - share).sign()) * (self.high - self.low)
            loose = log_ndtr(-self.high) - log_ndtr(-self.low) < math.log1p(-_TIGHT)
            self._probe(t, t.isfinite() & loose)

    def _probe(self, t: Tensor, wanted: Tensor) -> None:
        rows = wanted.nonzero()[:, 0]
        g = self._margin(self._lines.at(t[rows], rows))
        failed = rows[g <= 0]
        safe = rows[g > 0]
        self.high[failed] = t[failed]
        self._g_high[failed] = g[g <= 0]
        self.low[safe] = t[safe]
        self._g_low[safe] = g[g > 0]


def stratified_heights(
    brackets: Brackets, likely: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """A height below, within and beyond each bracket, and their log-weights, both ``(3, n)``.

    The weights of the heights that fail sum to an unbiased estimate of the line's probability,
    wherever else it enters or leaves the region. Below the bracket, heights are drawn near the
    ``likely`` ones ``(n, m)``. A height that is not needed has no weight.
    """
    low = brackets.low
    high = brackets.high
    chosen = (draws.uniform(generator, len(low), 1) * likely.shape[1]).long()
    under = likely.gather(1, chosen)[:, 0] + _BANDWIDTH * draws.normal(generator, len(low))
    kernels = -((under[:, None] - likely) / _BANDWIDTH).square() / 2
    log_density = kernels.logsumexp(1) - math.log(likely.shape[1] * _BANDWIDTH)
    log_under = (-under.square() / 2 - log_density).where(under < low, -math.inf)

    near = log_ndtr(-torch.stack([low, high]))
    far = log_ndtr(-high)
    spans = torch.stack([-(far - near[0]).expm1(), torch.ones_like(far)])
    heights = -ndtri_exp(near + (-spans * draws.uniform(generator, 2, len(low))).log1p())
    log_weights = torch.cat([log_under[None], near + spans.log()])
    heights = torch.cat([under[None], heights])
    return heights, log_weights.where(heights.isfinite(), -math.inf)
