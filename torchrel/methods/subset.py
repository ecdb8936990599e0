"""Subset simulation (Au and Beck 2001; Kinnear 2.3.1)."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchrel.estimators.batches import meets_target
from torchrel.estimators.levels import level_estimate, mean_of
from torchrel.models.configured import Fraction, Positive, Whole
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.kernels import KernelSpec
from torchrel.sampling.levels import Level, LevelSize, first_level, reached_failure, subset_levels

_CURVE_SHARES = np.logspace(0, -1, 11)
# A first run's CoV is itself uncertain, so the next is this much larger than it suggests.
_SPARE = 1.3
_MOST_SIZED_RUNS = 4
_MOST_NUMBERS = 8_000_000


class SubsetSimulation(Estimator):
    """Subset simulation writes pf as a product of larger probabilities, in any dimension.

    It follows the slope of ``g``, so it misses a failure mode that the slope points away from.
    ``details["exceedance"]`` has the probability of failure at other thresholds.

    Source: Au and Beck (2001); Kinnear's thesis, section 2.3.1.

    Example::

        tr.estimate(problem, tr.SubsetSimulation(level_size=5000))

    Args:
        level_size: The samples of each level.
        level_probability: The share of each level that seeds the next.
        kernel: ``"pcn"``, ``"metropolis"``, or a kernel object.
        max_levels: The most levels after the first.
        target_cov: If given, the first run only shows how large the levels must be for this
            coefficient of variation, and larger ones follow.
    """

    name = "subset"
    needs_values = True

    level_size: LevelSize = 2000
    level_probability: Fraction = 0.1
    kernel: KernelSpec = "pcn"
    max_levels: Whole = 20
    target_cov: Positive | None = None

    def forward(self, run: Run) -> Iterator[Estimate]:
        target_cov = self.target_cov
        if target_cov is None:
            yield from self._levels(run, self.level_size)
            return
        for pilot in self._levels(run, self.level_size):
            yield replace(pilot, converged=meets_target(pilot, target_cov) and pilot.converged)
        if pilot.cov is None or not pilot.converged or meets_target(pilot, target_cov):
            return
        wanted = _SPARE * self.level_size * (pilot.cov / target_cov) ** 2
        # Runs are repeated where the memory, or the budget, does not allow one that is so large.
        affordable = run.remaining / (_SPARE * run.n_calls / self.level_size)
        size = int(max(min(wanted, _MOST_NUMBERS / run.dim, affordable), self.level_size))
        repeats: list[Estimate] = []
        for _ in range(_MOST_SIZED_RUNS * math.ceil(wanted / size)):
            *_, last = self._levels(run, size)
            repeats = [*(replace(e, failures=None) for e in repeats), last]
            mean = replace(mean_of(repeats), details=last.details, warnings=last.warnings)
            yield replace(mean, converged=meets_target(mean, target_cov))
            if meets_target(mean, target_cov):
                return

    def _levels(self, run: Run, size: int) -> Iterator[Estimate]:
        walker = Walker.of(run, self.kernel)
        first = first_level(run, size)
        curve: dict[float, float] = {}
        for level in subset_levels(first, walker, self.level_probability, self.max_levels):
            run.log(threshold=level.threshold, acceptance=level.acceptance)
            curve = {g: p for g, p in curve.items() if g > level.threshold} | _exceedance(level)
            thresholds = run.problem.to_response(level.points.g.new_tensor(list(curve)))
            exceedance = {"threshold": thresholds, "probability": list(curve.values())}
            estimate = level_estimate(level, reached_failure(level, self.level_probability))
            # Components of unlike units have no threshold in common.
            yield replace(
                estimate, details={"exceedance": exceedance} if run.scales is None else {}
            )


def _exceedance(level: Level) -> dict[float, float]:
    """The probability of a margin at or below each of some values, the largest first."""
    g = np.sort(level.points.g.numpy(force=True))
    values = g[(_CURVE_SHARES * (len(g) - 1)).astype(int)]
    values = values[np.isfinite(values)]
    reached = level.genealogy.probability * np.searchsorted(g, values, side="right") / len(g)
    return dict(zip(values.tolist(), reached.tolist(), strict=True))
