"""Sequential importance sampling (Papaioannou et al. 2016; Kinnear 2.3.2)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

from torch import Tensor

from torchrel.estimators.levels import level_estimate
from torchrel.methods.subset import SubsetSimulation
from torchrel.models.configured import Positive, at_least
from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.genealogy import Genealogy
from torchrel.sampling.levels import Level, first_level
from torchrel.sampling.points import Points
from torchrel.sampling.smoothing import is_sharp, log_indicator, next_width

# At a safe minimum of g the product plunges, and no later estimate can be over twice as large.
_TRAPPED = 1e-30


class SequentialImportanceSampling(SubsetSimulation):
    """Sequential importance sampling is subset simulation with soft thresholds.

    It follows the slope of ``g``, so it misses a failure mode that the slope points away from.

    Source: Papaioannou et al. (2016); Kinnear's thesis, section 2.3.2.

    Example::

        tr.estimate(problem, tr.SequentialImportanceSampling(level_size=1000))

    Args:
        level_size: The samples of each level.
        level_probability: The number of chains, as a share of ``level_size``.
        weight_cov: The coefficient of variation of the weights between two levels. A smaller one
            takes more and shorter steps.
        kernel: ``"pcn"``, ``"metropolis"``, or a kernel object.
        max_levels: The most levels after the first.
        burn_in: The steps that each chain takes before its states count.
    """

    name = "sis"
    fixed = ("target_cov",)

    max_levels = 30
    weight_cov: Positive = 1.5
    burn_in: Annotated[int, at_least(0)] = 0

    def forward(self, run: Run) -> Iterator[Estimate]:
        walker = Walker.of(run, self.kernel)
        chains = math.ceil(self.level_probability * self.level_size)
        first = first_level(run, self.level_size)
        level = _SoftLevel(first.points, first.genealogy)
        for left in reversed(range(self.max_levels + 1)):
            run.log(width=level.width, acceptance=level.acceptance)
            sharp = is_sharp(level.points.g, level.width, self.weight_cov)
            failed = level.points.failed
            failures = level.failures()._replace(log_weights=level.log_weights[failed])
            yield replace(level_estimate(level, sharp), failures=failures)
            trapped = level.genealogy.probability < _TRAPPED and not failed.any()
            if sharp or trapped or not left:
                return
            width = next_width(level.points.g, level.log_weights, level.width, self.weight_cov)
            if width is None:
                return
            level = level.sharpened(width, walker, chains, self.burn_in)


@dataclass(frozen=True)
class _SoftLevel(Level):
    """Samples of the inputs' density times the smoothed indicator."""

    width: float = math.inf

    @property
    def log_weights(self) -> Tensor:
        """The weights that take the samples back to the inputs' density."""
        return -log_indicator(self.points.g, self.width)

    def to_failure(self) -> Genealogy:
        return self.genealogy.times(self.log_weights.exp().where(self.points.failed, 0.0))

    def sharpened(self, width: float, walker: Walker, chains: int, burn_in: int) -> "_SoftLevel":
        """The next level: chains from a weighted resample (Eq. 2.105)."""

        def accept(candidates: Points, states: Points) -> Tensor:
            log_ratios = log_indicator(candidates.g, width) - log_indicator(states.g, width)
            return draws.uniform(walker.generator, len(states)).log() < log_ratios

        log_ratios = log_indicator(self.points.g, width) + self.log_weights
        seeds = self.resampled(log_ratios, chains, walker.generator)
        level = self.bred(seeds, log_ratios.exp(), walker, accept, burn_in=burn_in)
        return replace(level, width=width)
