"""Subset simulation (Au and Beck 2001; Kinnear 2.3.1)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchrel import options
from torchrel.estimators.base import Estimator
from torchrel.numerics import draws
from torchrel.runtime.error_bars import Count
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.kernels import Kernel, as_kernel
from torchrel.sampling.levels import Level, reached_failure, subset_levels
from torchrel.sampling.points import Points

_CURVE_SHARES = np.logspace(0, -1, 11)
_REPEAT_SIZE, _MOST_REPEATS = 4000, 12


class SubsetSimulation(Estimator):
    """Subset simulation: the probability as a product of larger ones, in any dimension.

    It follows the slope of ``g``, so it misses a failure mode that the slope points away from.
    ``details["exceedance"]`` has the probability of failure at other thresholds.

    Args:
        level_size: The samples of each level.
        level_probability: The share of each level that seeds the next.
        kernel: ``"pcn"``, ``"metropolis"``, or a kernel object.
        max_levels: The most levels after the first.
    """

    name = "subset"
    needs_values = True

    def __init__(
        self,
        level_size: int = 2000,
        level_probability: float = 0.1,
        kernel: Kernel | str | dict[str, Any] = "pcn",
        max_levels: int = 20,
    ) -> None:
        super().__init__()
        self.level_size = options.count("level_size", level_size, 2)
        self.level_probability = options.fraction("level_probability", level_probability)
        self.kernel = as_kernel(kernel)
        self.max_levels = options.count("max_levels", max_levels)

    def forward(self, run: Run) -> Iterator[Estimate]:
        walker = Walker(run.evaluate, self.kernel, run.generator)
        first = first_level(run, self.level_size)
        curve: dict[float, float] = {}
        for level in subset_levels(first, walker, self.level_probability, self.max_levels):
            run.log(threshold=level.threshold, acceptance=level.acceptance)
            curve = {g: p for g, p in curve.items() if g > level.threshold} | _exceedance(level)
            thresholds = run.problem.to_response(level.points.g.new_tensor(list(curve)))
            exceedance = {"threshold": thresholds, "probability": list(curve.values())}
            estimate = level_estimate(level, reached_failure(level, self.level_probability))
            yield replace(estimate, details={"exceedance": exceedance})


def repeated_subset(run: Run, target_cov: float) -> Iterator[Estimate]:
    """The mean of independent runs of subset simulation, until its CoV meets a target."""
    done: list[Estimate] = []
    while len(done) < _MOST_REPEATS * max(1, (0.05 / target_cov) ** 2):
        size = int(max(20, min(_REPEAT_SIZE, run.remaining / 8)))
        for latest in SubsetSimulation(size)(run):
            if not done:
                yield replace(latest, converged=False)
        if latest.cov is None and not done:
            return
        done.append(latest)
        mean = mean_of(done)
        converged = mean.cov is not None and mean.cov <= target_cov
        yield replace(mean, converged=converged)
        if converged:
            return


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
    if level.genealogy.probability == 1 or product.probability == 0:
        # With no failure, the levels' own small probability proves nothing: they may be in a trap.
        count = Count(len(failures.u), len(level.points))
        return Estimate(product.probability, product.cov, count, converged, failures)
    return replace(product.estimate(), converged=converged, failures=failures)


def _exceedance(level: Level) -> dict[float, float]:
    """The probability of a margin at or below each of some values, the largest first."""
    g = np.sort(level.points.g.numpy(force=True))
    values = g[(_CURVE_SHARES * (len(g) - 1)).astype(int)]
    values = values[np.isfinite(values)]
    reached = level.genealogy.probability * np.searchsorted(g, values, side="right") / len(g)
    return dict(zip(values.tolist(), reached.tolist(), strict=True))
