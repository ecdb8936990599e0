"""The niching model framework, which NIS, NBS and NLS share (Kinnear 5.1.2)."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Generator

from torchrel import options
from torchrel.estimators.batches import FailureModel, meets_target
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.models.densities.base import Density
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.niching.initial import Niches, NichingInitialSampling, as_search
from torchrel.niching.proposal import NicheData, ProposalModel
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Chains, Walker
from torchrel.sampling.points import Points


class NichingFramework(Estimator):
    """Find the niches, sample them, fit a failure model, and refit it while it is too poor.

    Args:
        target_cov: The coefficient of variation at which to stop.
        search: The initial sampling, or its options.
        chain_budget: The Markov chain samples before each fit, for each dimension.
        batch_size: The samples drawn from the failure model at a time.
        max_batches: The most batches drawn from one fit.
        max_fits: The most fits.
        least_weight: The least share of the samples that any niche gets.
    """

    def __init__(
        self,
        target_cov: float,
        search: NichingInitialSampling | dict[str, Any] | None,
        chain_budget: int,
        batch_size: int,
        max_batches: int,
        max_fits: int,
        least_weight: float,
    ) -> None:
        super().__init__()
        self.target_cov = options.positive("target_cov", target_cov)
        self.search = as_search(search)
        self.chain_budget = options.count("chain_budget", chain_budget)
        self.batch_size = options.count("batch_size", batch_size, 10)
        self.max_batches = options.count("max_batches", max_batches)
        self.max_fits = options.count("max_fits", max_fits)
        self.least_weight = options.fraction("least_weight", least_weight)

    def failure_model(self, run: Run, proposal: ProposalModel) -> FailureModel:
        raise NotImplementedError

    def forward(self, run: Run) -> Iterator[Estimate]:
        if not (yield from check_rarity(run, self.target_cov)):
            return
        niches = self.search(run)
        if not len(niches):
            return
        walker = Walker(run.evaluate, self.search.kernel, run.generator)
        proposal = ProposalModel.fit(NicheData.of(niches), self.least_weight)
        yield Estimate(proposal.rough_pf, failures=Failures(proposal.data.states.u))
        for fit in range(1, self.max_fits + 1):
            size = int(min(self.chain_budget * run.dim, run.remaining / 3))
            data = proposal.data.extended(walker, proposal.weights, size)
            proposal = ProposalModel.fit(data, self.least_weight)
            run.log(em_log_likelihood=proposal.log_likelihood)
            run.log(**{f"mode_weight/{k + 1}": s for k, s in enumerate(proposal.shares.tolist())})
            for estimate in self._batches(run, proposal, last=fit == self.max_fits):
                yield estimate
            if estimate.converged:
                return
            if chains := self._late_mode(run, niches, estimate):
                proposal = ProposalModel.fit(proposal.data.with_niche(chains), self.least_weight)

    def _late_mode(self, run: Run, niches: Niches, estimate: Estimate) -> Chains | None:
        """Chains in a new niche, if a sample that dominates the estimate lies in no known one."""
        failures = estimate.failures
        if not estimate.warnings or failures is None or failures.log_weights is None:
            return None
        u = failures.u[failures.log_weights.argmax()][None]
        return self.search.adopt(run, niches, Points(u, u.new_zeros(1)))

    def _batches(self, run: Run, proposal: ProposalModel, *, last: bool) -> Iterator[Estimate]:
        """Draw from one fit for as long as it promises to reach the target (Eq. 5.26)."""
        model, start = self.failure_model(run, proposal), run.n_calls
        # A tight target needs more samples of even the best fit.
        allowed = self.max_batches * math.ceil(max(1, (0.04 / self.target_cov) ** 2))
        for batch in range(1, allowed * (self.max_fits if last else 1) + 1):
            estimate = model.draw(self.batch_size)
            cov = math.inf if estimate.cov is None else estimate.cov
            converged = meets_target(estimate, self.target_cov)
            yield replace(estimate, converged=converged)
            hopeless = cov * math.sqrt(batch / allowed) > self.target_cov
            # A new fit starts its count again, so it needs a budget well above what this one used.
            can_refit = not last and run.remaining > 3 * (run.n_calls - start)
            if converged or (hopeless and can_refit):
                return


def niche_densities(density: Density, proposal: ProposalModel, generator: Generator) -> Blend:
    """A copy of ``density`` for each niche, fitted to that niche's states (5.2.1)."""
    states, niche = proposal.data.states.u, proposal.data.niche
    parts = [copy.deepcopy(density).fit(states, weights, generator) for weights in niche.T]
    return Blend(parts, proposal.weights)


def defended(density: Density, proposal: ProposalModel) -> Blend:
    """``density``, with two guards against unbounded weights.

    Unit normals on the niches have tails as heavy as the inputs'. A shell through the samples, even
    in all directions, reaches the parts of the region that the chains did not.
    """
    states, niche = proposal.data.states.u, proposal.data.niche
    normals = ShiftedNormals.at((niche / niche.sum(0)).T @ states, proposal.weights)
    shell = VMFNMixture().fit(torch.cat([states, -states]))
    # The shell thins out quickly with the dimension, and then only wastes calls.
    return Blend([density, normals, shell], states.new_tensor([0.7, 0.2, 0.3 / states.shape[1]]))
