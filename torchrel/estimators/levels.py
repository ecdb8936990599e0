"""Estimates from the levels of subset simulation."""

import math
from dataclasses import replace

import torch

from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Count
from torchrel.runtime.run import Run
from torchrel.sampling.levels import Level
from torchrel.sampling.points import Points


def mean_of(estimates: list[Estimate]) -> Estimate:
    """The mean of independent estimates, with the failures of the last few."""
    total = sum(estimate.pf for estimate in estimates)
    error = math.hypot(*(estimate.pf * (estimate.cov or 0) for estimate in estimates))
    kept = [estimate.failures for estimate in estimates if estimate.failures is not None][-4:]
    failures = Failures(torch.cat([part.u for part in kept]))
    # Each run has ancestors of its own.
    own = [len(kept) * f.ancestors + i for i, f in enumerate(kept) if f.ancestors is not None]
    if len(own) == len(kept):
        failures = failures._replace(ancestors=torch.cat(own))
    return Estimate(total / len(estimates), error / total if total else None, failures=failures)


def first_level(run: Run, size: int) -> Level:
    """Independent samples of the inputs."""
    return Level.first(Points.at(draws.normal(run.generator, size, run.dim), run.evaluate))


def level_estimate(level: Level, converged: bool) -> Estimate:
    """The failure probability as a level sees it, with the error from its genealogy."""
    product, failures = level.to_failure(), level.failures()
    counted = level.genealogy.probability == 1 and failures.log_weights is None
    if counted or product.probability == 0:
        # With no failure, the levels' own small probability proves nothing: they may be in a trap.
        count = Count(len(failures.u), len(level.points))
        return Estimate(product.probability, product.cov, count, converged, failures)
    return replace(product.estimate(), converged=converged, failures=failures)
