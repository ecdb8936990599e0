"""Surveys the problem, launches a screened sampler, and measures with it."""

from collections.abc import Generator, Iterator
from dataclasses import replace

from torchrel.estimators.audit import LOST_REGION, exceeds
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.sampler.event_run import EventRun
from torchrel.methods.auto.sampler.measuring import measure
from torchrel.methods.auto.sampler.review import Review
from torchrel.methods.auto.sampler.screened import ScreenedSampler
from torchrel.methods.auto.sampler.survey import MOST_DIRECT, Survey
from torchrel.methods.auto.search import what_may_be_missed
from torchrel.methods.nis import NichingImportanceSampling
from torchrel.methods.subset import repeated_subset
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.sampling.points import Points

# Each of these measures the whole probability again.
_WIDENINGS, _MOST_MENDS = 3, 2
# Calls, times the square of the target CoV. A sampler that needs more than the first is worth more
# directions, and one that needs more than the second is given up.
_PATIENT_WORK, _MOST_WORK = 40.0, 300.0
_BLIND = (
    "Widely spread points all fail by the mode that was found, so the search could not look for "
    "another, and pf may be too low. If the model has several modes, give them as a system."
)


def sample(
    event: Event, target_cov: float, decisions: list[str], *, thin: bool
) -> Generator[Estimate, None, Estimate]:
    """Estimates of an event that start from all that is known of it, and trust none of it.

    Args:
        thin: Whether a lower rung met a region that may be hard to hit, such as a band.
    """
    run, calls, estimate = EventRun(event), event.calls, Estimate(0.0)
    for estimate in _estimates(Survey(run, decisions, thin=thin), target_cov):
        if estimate.failures is not None and estimate.pf > 0:
            estimate = replace(
                estimate,
                failures=estimate.failures._replace(u=calls.inputs(estimate.failures.u)),
                model=estimate.model if calls.order is None and run.dim == event.run.dim else None,
                details={},
            )
        if estimate.converged:
            sentence = what_may_be_missed(Points.cat(run.first), calls.dear, estimate.pf)
            estimate = replace(estimate, details={"search": sentence})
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
    """Screened importance sampling, again for as long as a review finds what it overlooked."""
    sampler = survey.sampler()
    if survey.subset is not None and survey.subset.pf > 0:
        yield survey.subset
    if sampler is None:
        return None
    for mends in range(_MOST_MENDS + 1):
        estimate = yield from _measure(survey, sampler, target_cov)
        if not estimate.converged:
            return estimate
        review = Review(survey.run, estimate)
        if not len(missed := review.overlooked()):
            estimate = replace(estimate, warnings=estimate.warnings + (_BLIND,) * review.blind)
            break
        estimate = replace(estimate, warnings=(*estimate.warnings, LOST_REGION))
        if mends < _MOST_MENDS:
            yield replace(estimate, converged=False)
            sampler = survey.including(missed, estimate)
    yield estimate
    return estimate


def _measure(
    survey: Survey, sampler: ScreenedSampler, target_cov: float
) -> Generator[Estimate, None, Estimate]:
    """With more directions for as long as they help."""
    for _ in range(_WIDENINGS):
        if not survey.reduced:
            break
        estimate = yield from measure(sampler, target_cov, _PATIENT_WORK, survey.decisions)
        if estimate.converged:
            return estimate
        if estimate.pf == 0 or not (wider := survey.widened(estimate)):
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
