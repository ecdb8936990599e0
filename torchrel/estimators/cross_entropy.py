"""The loop that the cross-entropy methods share (Kinnear 2.3.3)."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchrel.estimators.audit import audited
from torchrel.estimators.batches import meets_target
from torchrel.estimators.failure_models import as_failure_model
from torchrel.estimators.framework import FailureModel, NichingLoop, check_parts
from torchrel.estimators.importance import ImportanceSampler, importance_estimate, log_weights
from torchrel.models.classifiers.named import ClassifierSpec
from torchrel.models.configured import Positive, Unchecked, Whole
from torchrel.models.densities.base import Density
from torchrel.models.densities.centred import CentredNormal
from torchrel.models.densities.mixture import Blend, EMMixture, ShiftedNormals
from torchrel.models.densities.named import DensitySpec
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.niching.proposal import NicheData
from torchrel.numerics import draws
from torchrel.numerics.clusters import compact, group_by_direction, group_means
from torchrel.numerics.tensors import indices
from torchrel.numerics.weights import effective_size
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import BudgetExhausted, Run
from torchrel.sampling.levels import LevelSize

# The relative variance of the weights above which a new fit is better than more samples.
_POOR_VARIANCE = 20.0
# From here on, a start from k-means may lose a mode.
_MANY_DIMENSIONS = 15
_HANDED_OVER = 500


class AdaptiveImportanceSampling(Estimator):
    """Fit a density to targets that close in on the failure region, then sample it to the end.

    A target is the inputs' density times a relaxed failure indicator. One number sets how relaxed
    it is, from infinity at the start.
    """

    needs_values = True
    serves_seeds = False

    target_cov: Positive = 0.05
    density: DensitySpec = None
    level_size: LevelSize = 2000
    max_levels: Whole = 30
    failure_model: Unchecked = "importance"
    classifier: ClassifierSpec = None

    def __post_init__(self) -> None:
        self.last_stage = None
        if self.failure_model != "importance" or self.classifier is not None:
            family = None if isinstance(self.failure_model, FailureModel) else self.density
            model = as_failure_model(self.failure_model, family, self.classifier)
            self.last_stage = NichingLoop(model, self.target_cov)
        del self.failure_model, self.classifier  # They belong to the last stage.
        if self.density is None:
            self.density = VMFNMixture(4)

    def arrived(self, g: Tensor, slack: float) -> bool:
        """Whether samples for this target can be fitted to the failure region itself."""
        raise NotImplementedError

    def tighten(
        self, run: Run, g: Tensor, log_ratios: Tensor, slack: float
    ) -> tuple[float, Tensor] | None:
        """The next target's number and its log-indicator at the samples, unless there is none."""
        raise NotImplementedError

    def forward(self, run: Run) -> Iterator[Estimate]:
        check_parts(run, self.density)
        model = None if self.last_stage is None else self.last_stage.failure_model
        if model is not None:
            model.check(run)
        return audited(run, self._levels(run), weighted=model is None or model.weighted)

    def _levels(self, run: Run) -> Iterator[Estimate]:
        density: Density = ShiftedNormals.at(run.origin)
        slack = math.inf
        for left in reversed(range(self.max_levels + 1)):
            u = density.sample(run.affordable(self.level_size), run.generator)
            g = run.evaluate(u)
            log_ratios = log_weights(density, u)
            estimate = importance_estimate(run, u[g <= 0], log_ratios[g <= 0], len(u), density)
            if self.arrived(g, slack) or _is_good(estimate, len(u)):
                if self.last_stage is None:
                    yield from self._finish(run, estimate, left)
                else:
                    yield estimate
                    yield from _handed_over(run, estimate, self.last_stage)
                return
            yield estimate
            if not run.remaining:
                raise BudgetExhausted
            if not left or (target := self.tighten(run, g, log_ratios, slack)) is None:
                return
            slack, log_indicators = target
            density = self._fitted(run, u, log_ratios + (log_indicators - log_indicators.max()))

    def _finish(self, run: Run, estimate: Estimate, levels: int) -> Iterator[Estimate]:
        """Pool levels from one fit if it is good, and refit it while it is poor."""
        sampler = None
        failures = estimate.failures
        for left in reversed(range(levels + 1)):
            # A fitted level that ended the approach was chosen for its looks, so it is biased.
            trusted = sampler is not None or levels == self.max_levels
            converged = trusted and meets_target(estimate, self.target_cov)
            yield replace(estimate, converged=converged)
            if converged or not left:
                return
            failures = estimate.failures or failures
            if sampler is None or not _is_good(estimate, sampler.size):
                assert failures is not None
                sampler = ImportanceSampler(run, self._fitted(run, failures.u, failures.logs))
            estimate = sampler.draw(self.level_size)

    def _fitted(self, run: Run, u: Tensor, log_ratios: Tensor) -> Density:
        """A fit to the weighted points, with a guard against unbounded weights and lost modes."""
        run.log(fit_effective_size=effective_size(log_ratios))
        weights = _clipped(log_ratios, 10 + run.dim)
        u = u[weights > 0]
        weights = weights[weights > 0]
        fitted = copy.deepcopy(self.density).fit(u, weights, run.generator)
        if isinstance(fitted, EMMixture) and run.dim >= _MANY_DIMENSIONS:
            modes = one_hot(_modes(u, weights))
            if 1 < modes.shape[1] <= fitted.components:
                fitted.refine(u, modes * weights[:, None])
        run.log(em_log_likelihood=float(weights @ fitted.log_prob(u)))
        spread = (weights @ u.square().mean(1)).clamp(min=1).sqrt()
        # The guard thins out quickly with the dimension, and then only wastes calls.
        shares = u.new_tensor([1, 1 / (1 + run.dim)])
        if not isinstance(fitted, VMFNMixture):
            # A free covariance narrows level by level across the limit state, until the far side
            # of the failure region is never drawn, and both pf and its error read low. So each
            # mode also has a normal of the inputs' own spread.
            tails = ShiftedNormals.at(group_means(u, group_by_direction(u, weights), weights))
            fitted = Blend([fitted, tails], u.new_tensor([2, 1]))
        return Blend([fitted, CentredNormal(spread.repeat(run.dim))], shares)


def _handed_over(run: Run, estimate: Estimate, stage: NichingLoop) -> Iterator[Estimate]:
    """The last level's failures take the place of the niching framework's search."""
    assert estimate.failures is not None
    u = estimate.failures.u
    weights = _clipped(estimate.failures.logs, 10 + run.dim)
    rows = draws.resample(run.generator, weights, _HANDED_OVER)
    data = NicheData.of_failures(u[rows], compact(_modes(u, weights)[rows]))
    return stage.from_proposal(run, stage.fitted(run, data))


def _modes(u: Tensor, weights: Tensor) -> Tensor:
    """Each point's group, judged in the directions in which they lie further out than chance.

    In many dimensions the distance between two points is mostly noise, and hides the modes.
    """
    values, vectors = torch.linalg.svd(weights.sqrt()[:, None] * u, full_matrices=False)[1:]
    # Marchenko and Pastur's bound on the singular values of noise.
    noise = 1 + float(u.shape[1] * weights.square().sum()) ** 0.5
    return group_by_direction(u @ vectors[: max(1, int((values > noise).sum()))].T, weights)


def _is_good(estimate: Estimate, size: int) -> bool:
    """Whether the density that gave this many samples is worth keeping."""
    if estimate.cov is None or estimate.warnings:
        return False
    return size * estimate.cov**2 <= _POOR_VARIANCE


def _clipped(log_ratios: Tensor, size: int) -> Tensor:
    """Weights cut level at the top, so that none has over ``1 / size`` of their sum.

    No fit then rests on a point or two (Koblents and Miguez 2015). Estimates use the true weights.
    """
    ascending = log_ratios[log_ratios > -math.inf].sort().values
    uncut_sums = ascending.logcumsumexp(0)[-size:]
    uncut_shares = 1 + indices(uncut_sums).to(ascending)
    return log_ratios.clamp(max=(uncut_sums - uncut_shares.log()).min()).softmax(0)
