"""Estimates from the levels of subset simulation."""

import math
from dataclasses import replace
from statistics import fmean, variance

from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.error_bars import Count, Spread
from torchrel.sampling.levels import Level


def mean_of(estimates: list[Estimate]) -> Estimate:
    """The mean of independent estimates, with the failures of the last one that has any."""
    pf = fmean(estimate.pf for estimate in estimates)
    if not pf:
        return Estimate(0.0)
    # The scatter shows what the ancestry of each run cannot, such as a mode that only some reach.
    own = fmean((estimate.pf * (estimate.cov or 0)) ** 2 for estimate in estimates)
    scatter = variance(estimate.pf for estimate in estimates) if len(estimates) > 1 else 0.0
    cov = math.sqrt(max(own, scatter) / len(estimates)) / pf
    dof = sum(e.error_bar.dof for e in estimates if isinstance(e.error_bar, Spread)) or math.inf
    if scatter > 2 * own:  # The error then rests on these few runs alone.
        dof = len(estimates) - 1
    failures = [estimate.failures for estimate in estimates if estimate.pf][-1]
    return Estimate(pf, cov, Spread.from_cov(cov, dof), failures=failures)


def level_estimate(level: Level, converged: bool) -> Estimate:
    """The failure probability as a level sees it, with the error from its genealogy."""
    product = level.to_failure()
    failures = level.failures()
    counted = level.genealogy.probability == 1 and failures.log_weights is None
    if counted or product.probability == 0:
        # With no failure, the levels' own small probability proves nothing: they may be in a trap.
        count = Count(len(failures.u), len(level.points))
        return Estimate(product.probability, product.cov, count, converged, failures)
    return replace(product.estimate(), converged=converged, failures=failures)
