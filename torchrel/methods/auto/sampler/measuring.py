"""Which stages of a screened sampler count, and when to stop."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrel.estimators.audit import LOST_REGION
from torchrel.estimators.importance import importance_estimate
from torchrel.methods.auto.findings import with_tips
from torchrel.methods.auto.sampler.screened import ScreenedSampler, Stage
from torchrel.numerics import draws
from torchrel.numerics.clusters import group_modes, tip_of
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread

_LEAST_LEARNING_STAGES, _MOST_LEARNING_STAGES = 3, 12
_LEAST_MEASURED = 250
_LARGEST_STAGE = 1500
_RESTARTS, _TYPICAL = 4, 200
# The least share of the calls that goes to the scouts.
_SCOUTING_TO_LEARN, _SCOUTING_TO_MEASURE = 0.3, 0.06


def measure(
    sampler: ScreenedSampler, target_cov: float, most_work: float, decisions: list[str]
) -> Generator[Estimate, None, Estimate]:
    """Learn until the stages agree, then pool new stages until the target is met.

    Whether a stage counts is settled before it is drawn, which keeps the pool unbiased. The one
    exception is a late discovery: that stage is too uneven to pool, and learning starts again.

    Args:
        most_work: Give up once the sampler would need more calls than this over ``target_cov**2``.
    """
    stages: list[Stage] = []
    restarts = 0
    while True:
        if not stages:
            yield from _learn(sampler)
            size = max(_LEAST_MEASURED // 2, sampler.stage_size)
        stages.append(_draw(sampler, size, _SCOUTING_TO_MEASURE, alone=not stages))
        estimate, n = _pooled(sampler, stages), sum(stage.size for stage in stages)
        if restarts < _RESTARTS and stages[-1].surprising and _uneven(estimate, 0.1):
            decisions.append("Found more of the failure region late, and measured again.")
            yield estimate
            sampler.anchor_at(stages[-1])
            stages, restarts = [], restarts + 1
            continue
        needed = _needed(estimate, n, target_cov, stages[-1].heaviest)
        if needed <= n:
            decisions.append(
                f"Chose points mostly by {sampler.most_trusted}, which did best when held out."
            )
            yield replace(estimate := _concluded(sampler, estimate, n), converged=False)
            return estimate
        if n > 50 * most_work and needed > most_work / min(target_cov, 0.05) ** 2:
            lost = stages[-1].heaviest > n * estimate.pf
            yield (
                estimate := replace(estimate, warnings=estimate.warnings + (LOST_REGION,) * lost)
            )
            return estimate
        yield estimate
        # Short of what seems needed, since the screen improves with each stage.
        wanted = max(0.7 * (needed - n), _LEAST_MEASURED - n, 50)
        size = int(min(wanted, n, max(_LARGEST_STAGE, n / 8)))


def weighted_failures(estimate: Estimate) -> tuple[Tensor, Tensor]:
    """The failures of an importance sampling estimate above 0, and weights that sum to 1."""
    assert estimate.failures is not None
    assert estimate.failures.log_weights is not None
    return estimate.failures.u, estimate.failures.log_weights.softmax(0)


def typical_failures(estimate: Estimate, generator: torch.Generator) -> Tensor:
    """Some of them that are equally likely."""
    u, weights = weighted_failures(estimate)
    return u[draws.resample(generator, weights, _TYPICAL)]


def _learn(sampler: ScreenedSampler) -> Iterator[Estimate]:
    """Stages that do not count, until one holds no surprise and agrees with the one before."""
    least, previous = _LEAST_LEARNING_STAGES if sampler.fresh else 1, 0.0
    for index in range(1, _MOST_LEARNING_STAGES + 1):
        size = int(sampler.stage_size * 1.2 ** max(0, index - 4))
        stage = _draw(sampler, size, _SCOUTING_TO_LEARN, alone=not sampler.fresh)
        yield (estimate := _pooled(sampler, [stage]))
        agrees = least == 1 or previous / 2 < estimate.pf < 2 * previous
        settled = index >= least and agrees and not stage.surprising and not _uneven(estimate, 0.3)
        if settled or sampler.run.remaining < 3 * size:
            return
        previous = estimate.pf


def _draw(sampler: ScreenedSampler, size: int, scouting: float, *, alone: bool) -> Stage:
    """A stage whose estimate stands ``alone`` is not cut so short as to be worse than the last."""
    return sampler.draw(max(sampler.run.affordable(size), size // 3 if alone else 1), scouting)


def _pooled(sampler: ScreenedSampler, stages: list[Stage]) -> Estimate:
    return importance_estimate(
        sampler.run,
        torch.cat([stage.u for stage in stages]),
        torch.cat([stage.log_terms for stage in stages]),
        sum(stage.size for stage in stages),
        stages[-1].density,
        added_variance=sum(stage.pool_variance for stage in stages),
    )


def _concluded(sampler: ScreenedSampler, estimate: Estimate, n: int) -> Estimate:
    """The final estimate. Its modes are told apart in the subspace, clear of the noise outside."""
    u, weights = weighted_failures(estimate)
    modes, basis = group_modes(sampler.subspace(u), weights), sampler.subspace.basis
    tips = [basis @ tip_of(u[modes == i] @ basis, weights[modes == i]) for i in modes.unique()]
    failures = (
        with_tips(u, weights, modes, torch.stack(tips))
        if basis.numel() and not sampler.subspace.radial
        else Failures(u, weights.log(), modes)
    )
    # A run that has missed the largest terms reads both pf and its error low. So the interval is
    # longer above, by the first Cornish-Fisher term of a studentised mean at 95% (Johnson 1978).
    errors = torch.nn.functional.pad(weights, (0, n - len(weights))) - 1 / n
    skew = float(errors.pow(3).sum() / errors.square().sum().clamp(min=1e-300) ** 1.5)
    spread = estimate.error_bar
    assert isinstance(spread, Spread)
    spread = replace(spread, above=spread.above * (1 + 0.74 * max(0.0, skew)))
    return replace(estimate, converged=True, failures=failures, error_bar=spread)


def _uneven(estimate: Estimate, share: float) -> bool:
    """Whether one sample carries more than this share of the estimate."""
    return estimate.pf == 0 or bool(weighted_failures(estimate)[1].max() > share)


def _needed(estimate: Estimate, n: int, target_cov: float, heaviest: float) -> float:
    """The samples that this sampler needs in all."""
    if estimate.cov is None or not isinstance(estimate.error_bar, Spread):
        return math.inf
    # Stopping as soon as the CoV dips under the target would favour runs that read it low.
    cov = estimate.cov * (1 + 0.6 / math.sqrt(2 * estimate.error_bar.dof))
    # No known failure may be so undersampled that drawing it would have changed the answer.
    needed = max(n * (cov / target_cov) ** 2, _LEAST_MEASURED, 2 * heaviest / estimate.pf)
    return max(needed, 1.2 * n) if estimate.warnings else needed
