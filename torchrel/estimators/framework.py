"""The niching model framework's loop, and what it asks of a failure model (Kinnear 5.1.2)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import nn

from torchrel import options
from torchrel.estimators.audit import audited
from torchrel.estimators.batches import meets_target
from torchrel.estimators.facets import Faceted, split_at_creases
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.models.classifiers.base import Classifier
from torchrel.models.densities.base import Density
from torchrel.models.densities.named import DensitySpec, as_density
from torchrel.niching.initial import Niches, NichingInitialSampling, as_search
from torchrel.niching.proposal import NicheData, ProposalModel
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Chains, Walker
from torchrel.sampling.points import Points

_USUAL_COV = 0.04
# Lines that meet known faces agree closely, and say nothing of a small face that is not known.
_LEAST_FACETED_COV = 0.025
_MANY_NICHES = 12  # the search stops at 16, some of which it may have found twice
_MANY = (
    "The search found about as many failure modes as it can hold, so there may be more, and pf may "
    "be too low. Compare subset, or give the modes as a system to auto."
)


class _Usual(int):
    """A default, which can be told from the same number when a user gives it."""


#: The batches that a fit gets at the usual CoV. A tighter target needs more of even the best fit.
BATCHES = _Usual(20)


def check_parts(run: Run, *parts: Density | Classifier | None) -> None:
    """Refuse a part that cannot serve a run, before any call."""
    for part in parts:
        if part is not None:
            part.check(torch.zeros(3, run.dim, dtype=torch.float64, device=run.device))


class FailureModel(nn.Module):
    """Turns samples of each niche into estimates. It holds only settings."""

    #: Whether its estimates come from importance weights under their ``model``, and nothing else.
    weighted = False

    def check(self, run: Run) -> None:
        """Refuse a problem that it cannot serve, before any call."""

    def forward(self, run: Run, proposal: ProposalModel, batch_size: int) -> Iterator[Estimate]:
        """Fit, and then yield the pooled estimate after each batch, without end.

        Args:
            proposal: Its ``mixture`` has a component for each niche, and ``shares`` their rough
                shares of pf. ``data.states.u`` are failures, and ``data.niche`` their niches.
        """
        raise NotImplementedError


class NichingLoop(Estimator):
    """Find the niches, sample them, fit a failure model, and refit it while it is too poor."""

    def __init__(
        self,
        failure_model: FailureModel,
        target_cov: float = 0.05,
        search: NichingInitialSampling | dict[str, Any] | None = None,
        chain_budget: int = 40,
        batch_size: int = 500,
        max_batches: int = BATCHES,
        max_fits: int = 5,
        least_weight: float = 0.05,
        proposal: DensitySpec | None = None,
    ) -> None:
        super().__init__()
        self.failure_model, self.search = failure_model, as_search(search)
        self.target_cov = options.positive("target_cov", target_cov)
        self.chain_budget = options.count("chain_budget", chain_budget)
        self.batch_size = options.count("batch_size", batch_size, 10)
        self.max_batches = options.count("max_batches", max_batches)
        self._may_stretch = isinstance(max_batches, _Usual)
        self.max_fits = options.count("max_fits", max_fits)
        self.least_weight = options.fraction("least_weight", least_weight)
        self.proposal = None if proposal is None else as_density(proposal)

    def forward(self, run: Run) -> Iterator[Estimate]:
        self.failure_model.check(run)
        check_parts(run, self.proposal)
        steps = NichingLoop._from_the_start
        return (audited(steps) if self.failure_model.weighted else steps)(self, run)

    def _from_the_start(self, run: Run) -> Iterator[Estimate]:
        if (yield from check_rarity(run, self.target_cov)) and len(niches := self.search(run)):
            proposal = self.fitted(run, NicheData.of(niches))
            yield Estimate(proposal.rough_pf, failures=Failures(proposal.data.states.u))
            doubts = (_MANY,) * (len(proposal.shares) >= _MANY_NICHES)
            for estimate in self.estimates(run, proposal, niches):
                yield replace(estimate, warnings=estimate.warnings + doubts)

    def fitted(self, run: Run, data: NicheData) -> ProposalModel:
        return ProposalModel.fit(
            data, self.least_weight, self.search.kernel, self.proposal, run.generator
        )

    def estimates(
        self, run: Run, proposal: ProposalModel, niches: Niches | None = None
    ) -> Iterator[Estimate]:
        """From some niches' first samples on. With the search's ``niches``, it can add one."""
        walker = Walker(run.evaluate, self.search.kernel, run.generator)
        for fit in range(1, self.max_fits + 1):
            size = int(min(self.chain_budget * run.dim, run.remaining / 3))
            proposal = self.fitted(run, proposal.data.extended(walker, proposal.weights, size))
            proposal = self._split(run, proposal)
            run.log(em_log_likelihood=proposal.log_likelihood)
            run.log(**{f"mode_weight/{k + 1}": s for k, s in enumerate(proposal.shares.tolist())})
            estimate = Estimate(0.0)
            for estimate in self._batches(run, proposal, last=fit == self.max_fits):
                yield estimate
            if estimate.converged:
                return
            if niches and (chains := self._late_mode(run, niches, estimate)):
                proposal = self.fitted(run, proposal.data.with_niche(chains))

    def _split(self, run: Run, proposal: ProposalModel) -> ProposalModel:
        split = split_at_creases(run, proposal, self.least_weight)
        # A family that the user chose still weighs the niches.
        return split if self.proposal is None or split is proposal else self.fitted(run, split.data)

    def _late_mode(self, run: Run, niches: Niches, estimate: Estimate) -> Chains | None:
        """Chains in a new niche, if a sample that dominates the estimate lies in no known one."""
        failures = estimate.failures
        if not estimate.warnings or failures is None or failures.log_weights is None:
            return None
        u = failures.u[failures.log_weights.argmax()][None]
        return self.search.adopt(run, niches, Points(u, u.new_zeros(1)))

    def _batches(self, run: Run, proposal: ProposalModel, *, last: bool) -> Iterator[Estimate]:
        """Draw from one fit for as long as it promises to reach the target (Eq. 5.26)."""
        start, allowed, most = run.n_calls, self.max_batches, self.max_batches
        if self._may_stretch:
            allowed *= math.ceil(max(1, (_USUAL_COV / self.target_cov) ** 2))
            most = allowed * (self.max_fits if last else 1)
        estimates = islice(self.failure_model(run, proposal, self.batch_size), most)
        least_cov = min(_LEAST_FACETED_COV, self.target_cov / 2) * isinstance(proposal, Faceted)
        for batch, estimate in enumerate((_no_sharper(e, least_cov) for e in estimates), 1):
            cov = math.inf if estimate.cov is None else estimate.cov
            converged = meets_target(estimate, self.target_cov)
            notes = tuple(estimate.details.get("unused", ()))
            yield replace(estimate, converged=converged, warnings=estimate.warnings + notes)
            hopeless = cov * math.sqrt(batch / allowed) > self.target_cov
            # A new fit starts its count again, so it needs a budget well above what this one used.
            can_refit = not last and run.remaining > 3 * (run.n_calls - start)
            if converged or (hopeless and can_refit):
                return


def _no_sharper(estimate: Estimate, least_cov: float) -> Estimate:
    if estimate.cov is None or estimate.cov >= least_cov:
        return estimate
    bar = estimate.error_bar
    dof = bar.dof if isinstance(bar, Spread) else math.inf
    return replace(estimate, cov=least_cov, error_bar=Spread.from_cov(least_cov, dof))
