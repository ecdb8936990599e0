"""The importance sampling estimate, with the checks that every such method applies."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.densities.base import Density
from torchrel.models.densities.restricted import mass_cov
from torchrel.numerics.special import normal_log_prob
from torchrel.numerics.weights import effective_size, mean_and_cov, variance_dof
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run, random_points

# With one weight above this share of the sum, the variance cannot be trusted.
_LARGEST_SHARE = 0.1
# Every failure's weight counts, but only the latest points are kept, to bound the memory.
_NUMBERS_KEPT = 2_000_000
_FEWEST_KEPT = 1000


@dataclass
class ImportanceSampler:
    """Draws batches from one density, and pools them (Kinnear, Eq. 2.65 and 2.66)."""

    run: Run
    density: Density
    size: int = 0

    def __post_init__(self) -> None:
        self._mass_cov = mass_cov(self.density)
        self._failed = random_points(self.run, 0)
        self._log_weights = self._failed[:, 0]

    def draw(self, n: int) -> Estimate:
        """The estimate after ``n`` more model calls, or as many as the budget allows."""
        u = self.density.sample(self.run.affordable(n), self.run.generator)
        failed = u[self.run.evaluate(u) <= 0]
        self.size += len(u)
        kept = max(_NUMBERS_KEPT // self.run.dim, _FEWEST_KEPT)
        self._failed = torch.cat([self._failed, failed[-kept:]])[-kept:]
        self._log_weights = torch.cat([self._log_weights, log_weights(self.density, failed)])
        return self.estimate()

    def estimate(self, bound: float = math.inf) -> Estimate:
        """The estimate from all the draws so far, with no weight counted as more than a bound."""
        weights = self._log_weights.clamp(max=math.log(bound))
        # A region's mass that was itself estimated scales every weight in it alike.
        doubt = (self._mass_cov * float(weights.exp().sum())) ** 2
        return importance_estimate(self.run, self._failed, weights, self.size, self.density, doubt)


def log_weights(density: Density, u: Tensor) -> Tensor:
    return normal_log_prob(u) - density.log_prob(u).detach()


def importance_estimate(
    run: Run,
    failed: Tensor,
    log_weights: Tensor,
    size: int,
    density: Density,
    added_variance: float = 0.0,
) -> Estimate:
    """The estimate from the points that failed among ``size`` drawn from a density.

    ``failed`` may hold only the last of those points, but ``log_weights`` has a weight for each.
    ``added_variance`` is any variance of the weights' sum that their own scatter does not show.
    """
    if not len(failed):
        return Estimate(0.0, model=density)
    padded = torch.cat([log_weights, log_weights.new_full((size - len(log_weights),), -math.inf)])
    pf, cov = mean_and_cov(padded)
    if pf == 0:
        return Estimate(0.0, model=density)
    cov = math.hypot(cov, math.sqrt(added_variance) / (size * pf))
    shares = padded.softmax(0)
    run.log(effective_size=effective_size(log_weights))
    warnings = []
    if shares.max() > _LARGEST_SHARE:
        warnings.append(
            f"One sample carries {float(shares.max()):.0%} of the estimate, so the density misses "
            "part of the failure region and the interval may be too narrow. Allow more calls, or "
            "try another method."
        )
    spread = Spread.from_cov(cov, variance_dof(shares))
    failures = Failures(failed, log_weights[-len(failed) :])
    return Estimate(pf, cov, spread, False, failures, density, (*warnings,))
