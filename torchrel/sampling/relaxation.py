"""Sequential importance sampling through ever narrower inputs (Rashki et al., Eq. 21 and 22).

A level's samples are reweighted to a narrower density, so a support point costs no model call,
and the regions need not be nested.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torchrel.numerics.bisection import bisect
from torchrel.numerics.weights import effective_size
from torchrel.runtime.estimate import Failures
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.genealogy import Genealogy
from torchrel.sampling.levels import Level
from torchrel.sampling.points import Points
from torchrel.sampling.weakening import Stage, WeakenedLevels, support_of

# A step keeps this share of the effective samples, as weights with a CoV of 1.5 do.
_KEPT = 1 / (1 + 1.5**2)
_SUPPORTS_A_LEVEL = 3
_BISECTIONS = 20


@dataclass(frozen=True)
class _WideLevel(Level):
    """Standard normal points, which the model has seen divided by ``lam``."""

    lam: float = 1.0

    def weights(self, lam: float) -> Tensor:
        """At each failure, the inputs' density at another ``lam`` over that at this one."""
        u = self.points.u
        ratio = lam / self.lam
        logs = u.shape[1] * math.log(ratio) - (ratio**2 - 1) * u.square().sum(1) / 2
        return logs.exp().where(self.points.failed, 0.0)

    def to_failure(self) -> Genealogy:
        return self.genealogy.times(self.weights(1.0))

    def failures(self) -> Failures:
        u, _, _, ancestors, _ = super().failures()
        return Failures(u / self.lam, self.weights(1.0)[self.points.failed].log(), None, ancestors)

    def next_lam(self) -> float:
        def even(lam: float) -> bool:
            return effective_size(self.weights(lam).log()) >= _KEPT * int(self.points.failed.sum())

        return 1.0 if even(1.0) else float(bisect(even, self.lam, 1.0, _BISECTIONS)[0])

    def narrowed(self, lam: float, walker: Walker, chains: int) -> "_WideLevel":
        """The next level: chains from a weighted resample."""
        weights = self.weights(lam)
        seeds = self.resampled(weights.log(), chains, walker.generator)
        rescaled = replace(
            self, points=Points(self.points.u * lam / self.lam, self.points.g), lam=lam
        )
        narrow = replace(walker, margin=lambda u: walker.margin(u / lam))
        return rescaled.bred(seeds, weights, narrow, below(0.0))


def relaxed_stages(levels: WeakenedLevels, dim: int, limit: int) -> Iterator[Stage]:
    """A first level of scaled inputs and at most ``limit`` more, until ``lam`` is 1."""
    first, lam = levels.first(dim, nested=False)
    level = _WideLevel(first.points, first.genealogy, lam=lam)
    supports = [support_of(level, lam, level.points.failed)]
    for left in reversed(range(limit + 1)):
        lam = level.next_lam()
        for i in range(1, _SUPPORTS_A_LEVEL + 1):
            between = level.lam + (lam - level.lam) * i / _SUPPORTS_A_LEVEL
            supports.append(support_of(level, between, level.weights(between)))
        yield Stage(level, tuple(supports), lam == 1, Level.failures(level), level.lam)
        if lam == 1 or not left:
            return
        level = level.narrowed(lam, levels.walker, math.ceil(levels.probability * levels.size))
