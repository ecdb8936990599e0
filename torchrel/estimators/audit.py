"""Checks on an importance sampler's final estimate, against all else that its run has seen."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps
from typing import TypeVar

from torchrel.estimators.importance import log_weights
from torchrel.models.densities.base import Density
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.error_bars import Count
from torchrel.runtime.run import Run

E = TypeVar("E")
Forward = Callable[[E, Run], Iterator[Estimate]]

LOST_REGION = (
    "A part of the failure region was reached once but is hardly sampled, so pf may be too low. "
    "Allow more calls, or compare another method."
)


def audited(forward: Forward[E]) -> Forward[E]:
    """Adds a warning to a converged estimate that lost a region, or is below an earlier stage."""

    @wraps(forward)
    def checked(estimator: E, run: Run) -> Iterator[Estimate]:
        earlier: list[Estimate] = []
        for estimate in forward(estimator, run):
            if estimate.converged:
                doubts = _lost_region(run, estimate) + _disagreement(earlier, estimate)
                yield replace(estimate, warnings=estimate.warnings + doubts)
                continue
            if estimate.cov is not None and not estimate.warnings:
                earlier.append(Estimate(estimate.pf, estimate.cov, estimate.error_bar))
            yield estimate

    return checked


def exceeds(first: Estimate, second: Estimate) -> bool:
    """Whether the first estimate is larger than their errors can account for."""
    if first.cov is None or second.cov is None:
        return first.cov is not None
    return math.log(first.pf / second.pf) > 3.5 * math.hypot(first.cov, second.cov)


def _disagreement(earlier: list[Estimate], final: Estimate) -> tuple[str, ...]:
    return tuple(
        f"An earlier stage gave {stage.pf:.3g}, which is more than the errors allow, so a mode may "
        "have been lost. Compare another method."
        for stage in earlier
        if exceeds(stage, final) and not _lucky_count(stage, final)
    )[:1]


def _lucky_count(stage: Estimate, final: Estimate) -> bool:
    """A count of a few failures strays further above its mean than its CoV suggests."""
    count = stage.error_bar
    return isinstance(count, Count) and count.interval(stage.pf, 0.9995)[0] <= final.pf


def _lost_region(run: Run, estimate: Estimate) -> tuple[str, ...]:
    """Whether a failure seen at any time would have doubled the estimate, had it been drawn."""
    failures, density = estimate.failures, estimate.model
    if failures is None or failures.log_weights is None or not isinstance(density, Density):
        return ()
    seen = run.result().evaluations
    u = seen.u[seen.g <= 0]
    # A search also reaches failures so far out that their weights say nothing of their mode's.
    plausible = u.square().sum(1) < run.dim + (2 * run.dim) ** 0.5 - 2 * math.log(estimate.pf)
    lost = log_weights(density, u[plausible]) > failures.log_weights.logsumexp(0)
    return (LOST_REGION,) if lost.any() else ()
