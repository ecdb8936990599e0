"""Checks on an importance sampler's final estimate, against all else that its run has seen."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torchrel.estimators.importance import log_weights
from torchrel.models.densities.base import Density
from torchrel.niching.chain_audit import ChainAudit
from torchrel.numerics.special import plausible
from torchrel.numerics.tensors import indices
from torchrel.numerics.weights import sums_by
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Count
from torchrel.runtime.run import Run
from torchrel.sampling.genealogy import bred_estimate

LOST_REGION = (
    "A part of the failure region was reached once but is hardly sampled, so pf may be too low. "
    "Allow more calls, or compare another method."
)
_MISSED = (
    "An independent subset simulation puts about {:.0%} of pf where this method hardly samples, so "
    "pf may be too low. Use nms."
)
# A weight of over this share of the sum turns up too seldom for the variance to show it.
_RARE_WEIGHT = 0.02


def audited(
    run: Run, estimates: Iterator[Estimate], *, weighted: bool = True, chains: bool = True
) -> Iterator[Estimate]:
    """Adds a warning to a converged estimate if anything else shows that it has lost a region.

    On a cheap model that includes a new subset simulation.

    Args:
        weighted: Whether the estimates come from importance weights under their ``model``.
        chains: Whether to run that subset simulation.
    """
    cheap = run.cheap
    earlier: list[Estimate] = []
    for estimate in estimates:
        if not estimate.converged:
            if estimate.cov is not None and not estimate.warnings:
                earlier.append(Estimate(estimate.pf, estimate.cov, estimate.error_bar))
            yield estimate
            continue
        doubts = _lost_region(run, estimate) if weighted else ()
        if weighted or cheap:
            doubts += _disagreement(earlier, estimate)
        if chains and cheap and not doubts and not isinstance(estimate.error_bar, Count):
            yield replace(estimate, converged=False)  # the budget may end during the audit
            doubts = _missed(ChainAudit()(run), estimate, weighted)
        yield estimate.warned(*doubts)


def _missed(chains: Estimate, estimate: Estimate, weighted: bool) -> tuple[str, ...]:
    """A warning, if chains find more of pf under very large weights than the draws did."""
    density = estimate.model
    if not (weighted and isinstance(density, Density) and estimate.failures):
        return (_MISSED.format(1 - estimate.pf / chains.pf),) if exceeds(chains, estimate) else ()
    log_weights = estimate.failures.logs
    bound = _RARE_WEIGHT * float(log_weights.exp().sum())
    seen = float((log_weights.softmax(0) - _RARE_WEIGHT).clamp(min=0).sum())
    missed = excess(chains, density, bound).pf / estimate.pf - seen
    return (_MISSED.format(missed / (1 + missed)),) if missed > (estimate.cov or 0) else ()


def excess(chains: Estimate, density: Density, bound: float) -> Estimate:
    """The part of pf by which a density's weights exceed a bound, from the failures of chains."""
    if not chains.pf or chains.failures is None:
        return Estimate(0.0)
    u, _, _, ancestors, _ = chains.failures
    parts = (1 - (math.log(bound) - log_weights(density, u)).exp()).clamp(min=0)
    share = float(parts.mean())
    if not share:
        return Estimate(0.0)
    # Relatives err together, so their errors are summed before they are squared.
    families = indices(u) if ancestors is None else ancestors
    error = float(sums_by(families, parts - share).norm()) / (share * len(u))
    survivors = 1 / float(sums_by(families, parts / parts.sum()).square().sum())
    estimate = bred_estimate(share * chains.pf, math.hypot(error, chains.cov or 0), survivors)
    failures = Failures(u[parts > 0], parts[parts > 0].log(), ancestors=families[parts > 0])
    return replace(estimate, failures=failures, warnings=())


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
    failures = estimate.failures
    density = estimate.model
    if failures is None or failures.log_weights is None or not isinstance(density, Density):
        return ()
    seen = run.result().evaluations
    u = seen.u[seen.g <= 0]
    # A search also reaches failures so far out that their weights say nothing of their mode's.
    lost = log_weights(density, u[plausible(u, estimate.pf)]) > failures.log_weights.logsumexp(0)
    return (LOST_REGION,) if lost.any() else ()
