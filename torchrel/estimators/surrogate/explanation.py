"""Which calls a surrogate accounts for, and which contradict it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.estimators.surrogate.fit import Fit
from torchrel.sampling.points import Points

# These are margins, which fall by about 1 on the way to failure. A guess over the first is clearly
# safe, no guess counts as smaller than the second, and a rise of the third parts two points.
_SAFE, _LEAST_SIZE, _HILL = 0.1, 0.3, 0.05
_NEIGHBOURS = 6


@dataclass(frozen=True)
class Explanation:
    """A surrogate, as far as it can be believed.

    Attributes:
        failures: True ones that bear it out. Without any, it knows of no mode.
        others: All the true failures that have a value.
        noise: The most that the solver's noise can explain.
    """

    fit: Fit | None
    failures: Tensor
    others: Tensor
    noise: float = 0.0

    @property
    def informed(self) -> bool:
        return self.fit is not None and len(self.failures) > 0

    def guess(self, u: Tensor) -> Tensor:
        return u.new_ones(len(u)) if self.fit is None else self.fit.margin(u)

    def margin(self, u: Tensor) -> Tensor:
        """It is 0 or less where failure would be no surprise, and would be of a known mode."""
        if not self.informed:
            return u.new_ones(len(u))
        own = self.guess(u) - self._errors(u).clamp(0, _SAFE + self.noise)
        return own.maximum(self._hills(u, self.failures) - 2 * _HILL - self.noise)

    def too_low(self, points: Points, deviations: float) -> Tensor:
        """Which values cannot be put down to its error."""
        if self.fit is None or (guess := self.fit.guess(points.u)).std is None:
            return torch.zeros_like(points.failed)
        std = self.fit.chances.doubt * guess.std.nan_to_num(torch.inf)
        falls, size = guess.margin - points.g, guess.margin.abs().clamp(min=_LEAST_SIZE)
        low = (falls > size / 2) & (falls > deviations * std)
        low |= (falls > size / 5) & (falls > 6 * std)
        # Far out a surrogate is wrong everywhere, and only what stands out from that is news.
        low &= falls > 5 * falls.abs().nanmedian() * (len(points) > 10)
        return low & (guess.margin > -_SAFE) & (points.g < 1)

    def unforeseen(self, points: Points) -> Tensor:
        """Which are failures that it takes as clearly safe."""
        if self.fit is None or not len(points):
            return points.failed
        margin, score = self.fit.guess(points.u)[:2]
        sure = score > 3 * self.fit.chances.doubt
        return points.failed & (sure | (margin > _SAFE + self.noise))

    def lucky(self, u: Tensor) -> bool:
        """Whether noise could have failed there. A lead is chosen for its luck, and keeps it."""
        return bool(self.noise and self.informed and self.guess(u) < 2 * self._errors(u))

    def rules_out(self, point: Points) -> bool:
        """Whether no blur of its own could have a failure there."""
        if self.fit is None or not self.informed or (guess := self.fit.guess(point.u)).std is None:
            return True
        return bool(point.g.isinf() | (guess.score > 3 * self.fit.chances.doubt))

    def unexplained(self, points: Points) -> Tensor:
        """Which it misses even after learning from them, or sees parted from the known modes."""
        if not (self.informed and len(points)):
            return torch.ones_like(points.failed)
        margin = self.guess(points.u)
        level = 1.1 * margin.clamp(min=0) + _HILL + self.noise
        # A safe point says no more than a failure beside it does, or one straight behind it.
        alone = self._hills(points.u, torch.cat([self.failures, self.others])) > level
        alone &= self.guess(1.3 * points.u) > 0
        parted = (self._hills(points.u, self.failures) > level) & (points.failed | alone)
        low = margin - points.g > margin.clamp(min=_LEAST_SIZE) / 3 + self.noise
        low &= (points.g < _SAFE) | (margin - points.g > self._errors(points.u))
        return parted | self.unforeseen(points) | (low & (margin > 0))

    def _errors(self, u: Tensor) -> Tensor:
        """Two of its standard deviations."""
        assert self.fit is not None
        margin, score = self.fit.guess(u)[:2]
        return (2 * self.fit.chances.doubt * margin / score).nan_to_num()

    def _hills(self, u: Tensor, failures: Tensor) -> Tensor:
        """The margin that each point must rise to, on a straight way to one of some failures."""
        ends = failures[torch.cdist(u, failures).argsort(1)[:, :_NEIGHBOURS]]
        ways = torch.stack([u[:, None].lerp(ends, share) for share in (0.15, 0.35, 0.6)], 2)
        return self.guess(ways.flatten(0, 2)).view(ways.shape[:3]).amax(2).amin(1)
