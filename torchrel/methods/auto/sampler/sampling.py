"""Surveys the problem, launches a screened sampler, and measures with it."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrel.estimators.audit import exceeds
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.sampler.measuring import measure, weighted_failures
from torchrel.methods.auto.sampler.survey import MOST_DIRECT, Survey
from torchrel.methods.auto.search import what_may_be_missed
from torchrel.methods.nis import NichingImportanceSampling
from torchrel.methods.subset import repeated_subset
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run

# The search comes first, so later points add little to what it has ruled out.
_MOST_COUNTED = 3000
_WIDENINGS = 3
# Calls, times the square of the target CoV. A sampler that needs more than the first is worth more
# directions, and one that needs more than the second is given up.
_PATIENT_WORK, _MOST_WORK = 40.0, 300.0


class _EventRun(Run):
    """The run as a method sees it whose failure is some event of the default method's."""

    def __init__(self, event: Event) -> None:
        self._event, self.dim, self.far = event, event.dim, [event.known().u]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._event.run, name)

    def evaluate(self, u: Tensor) -> Tensor:
        if sum(map(len, self.far)) < _MOST_COUNTED:
            self.far.append(u)
        return self._event.probe(u)

    def log(self, **metrics: float) -> None:
        self._event.run.log(**metrics)


def sample(
    event: Event, target_cov: float, decisions: list[str], *, thin: bool
) -> Generator[Estimate, None, Estimate]:
    """Estimates of an event that start from all that is known of it, and trust none of it.

    Args:
        thin: Whether a lower rung met a region that may be hard to hit, such as a band.
    """
    run, calls, estimate = _EventRun(event), event.calls, Estimate(0.0)
    for estimate in _estimates(Survey(run, decisions, event.known(), thin=thin), target_cov):
        if estimate.failures is not None and estimate.pf > 0:
            estimate = replace(
                estimate,
                failures=estimate.failures._replace(u=calls.inputs(estimate.failures.u)),
                model=estimate.model if calls.order is None and run.dim == event.run.dim else None,
                details={},
            )
        if estimate.converged:
            tried = torch.cat(run.far)[:, calls.dear]
            estimate = replace(estimate, details={"search": what_may_be_missed(tried, estimate.pf)})
        yield estimate
    return estimate


def _estimates(survey: Survey, target_cov: float) -> Iterator[Estimate]:
    run, decisions = survey.run, survey.decisions
    if not (yield from check_rarity(run, target_cov)):
        return
    if run.dim > MOST_DIRECT and run.remaining < 8 * run.dim + 1000 and not run.labelled:
        decisions.append("Used subset simulation: the budget is too small to learn directions.")
        yield from repeated_subset(run, target_cov)
        return
    sampled = yield from _sample(survey, target_cov)
    if sampled is None or not survey.directions.diffuse:
        return
    # With no few directions to explain the model, a whole mode may lie outside the subspace.
    if survey.subset is not None and exceeds(survey.subset, sampled):
        decisions.append("Turned to subset simulation, which saw more than the sampler.")
        yield (sampled := replace(survey.subset, converged=False))
    elif not sampled.converged:
        decisions.append("Turned to a method with no surrogate, since learning did not pay.")
    else:
        return
    yield from _without_surrogate(run, sampled, target_cov)


def _sample(survey: Survey, target_cov: float) -> Generator[Estimate, None, Estimate | None]:
    """Screened importance sampling, with more directions for as long as they help."""
    sampler = survey.sampler()
    if survey.subset is not None and survey.subset.pf > 0:
        yield survey.subset
    if sampler is None:
        return None
    for _ in range(_WIDENINGS):
        if not survey.reduced:
            break
        estimate = yield from measure(sampler, target_cov, _PATIENT_WORK, survey.decisions)
        if estimate.converged:
            return estimate
        if estimate.pf == 0 or not (wider := survey.widened(*weighted_failures(estimate))):
            break
        sampler = wider
    return (yield from measure(sampler, target_cov, _MOST_WORK, survey.decisions))


def _without_surrogate(run: Run, best: Estimate, target_cov: float) -> Iterator[Estimate]:
    """Another method's estimates, once they are sharper than the best so far."""
    if run.labelled:
        estimates = NichingImportanceSampling(target_cov)(run)
    else:
        estimates = repeated_subset(run, target_cov)
    for estimate in estimates:
        if estimate.cov is None or (best.cov is not None and estimate.cov > best.cov):
            continue
        doubt = (
            f"An earlier stage gave {best.pf:.3g}, far above this estimate, which may miss a "
            "mode. Compare nis and ndsus."
        )
        yield replace(estimate, warnings=estimate.warnings + (doubt,) * exceeds(best, estimate))
