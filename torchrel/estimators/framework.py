"""The niching model framework's loop, and what it asks of a failure model (Kinnear 5.1.2)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Annotated, Any

from torch import nn

from torchrel import options
from torchrel.estimators.audit import LOST_REGION, audited
from torchrel.estimators.batches import BatchSize, meets_target
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.estimators.wide_start import wide_start
from torchrel.models.classifiers.base import Classifier
from torchrel.models.configured import Fraction, Positive, Unchecked, Whole
from torchrel.models.densities.base import Density
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.models.densities.named import DensitySpec
from torchrel.niching.initial import Niches, NichingInitialSampling, as_search
from torchrel.niching.mixture_fit import MixtureFit
from torchrel.niching.proposal import NicheData, ProposalModel
from torchrel.niching.wide_search import WideSearch
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Chains, Walker
from torchrel.sampling.kernels import PCN, Kernel
from torchrel.sampling.points import Points

#: Any module that searches, or the options of a ``NichingInitialSampling``.
AnySearch = Annotated[Any, lambda _, spec: spec if isinstance(spec, nn.Module) else as_search(spec)]
#: Any module that fits a proposal, or the options of a ``MixtureFit``.
FitSpec = Annotated[Any, partial(options.module, factory=MixtureFit)]

# A fit gets so many batches at the usual CoV. A tighter target needs more of even the best fit.
_USUAL_BATCHES = 20
_USUAL_COV = 0.04
# A rough fit leaves some of the search's failures uncovered by chance, but covers this share.
_LEAST_COVERED = 0.8
_MANY_NICHES = 12  # the search stops at 16, some of which it may have found twice
_MANY = (
    "The search found about as many failure modes as it can hold, so there may be more, and pf may "
    "be too low. Compare nms, or give the modes as a system to auto."
)


def check_parts(run: Run, *parts: Density | Classifier | None) -> None:
    """Refuse a part that cannot serve a run, before any call."""
    for part in parts:
        if part is not None:
            part.check(run.origin.repeat(3, 1))


class FailureModel(nn.Module):
    """Turns samples of each niche into estimates. It holds only settings."""

    #: Whether its estimates come from importance weights under their ``model``, and nothing else.
    weighted = False
    #: Whether it runs an audit's chains itself, so that the framework need not.
    audits = False

    def check(self, run: Run) -> None:
        """Refuse a problem that it cannot serve, before any call."""

    def forward(self, run: Run, proposal: ProposalModel, batch_size: int) -> Iterator[Estimate]:
        """Fit, and then yield the pooled estimate after each batch, without end.

        Args:
            proposal: Its ``mixture`` has a component for each niche, and ``shares`` their rough
                shares of pf. ``data.states.u`` are failures, and ``data.niche`` their niches.
        """
        raise NotImplementedError

    def estimates(
        self, run: Run, proposal: ProposalModel, batch_size: int, target_cov: float
    ) -> Iterator[Estimate]:
        """What the framework calls. A model that sizes its own samples reads the target here."""
        return self(run, proposal, batch_size)  # type: ignore[no-any-return]


class NichingLoop(Estimator):
    """Find the niches, fit a proposal to them, and sample a failure model to the target.

    There are two ways to a proposal. The thesis's saves calls: niching initial sampling, and then
    Markov chains in each niche, which grow while the fit is too poor. The wide one saves time: a
    ``WideSearch`` and a ``MixtureFit``. With no search given, the cost of a call decides.
    """

    failure_model: Unchecked = None
    target_cov: Positive = 0.05
    search: AnySearch = None
    chain_budget: Whole = 40
    batch_size: BatchSize = 500
    max_batches: Whole | None = None
    max_fits: Whole = 5
    least_weight: Fraction = 0.05
    proposal: DensitySpec = None
    fit: FitSpec = None

    def forward(self, run: Run) -> Iterator[Estimate]:
        return self.estimates(run)

    def estimates(self, run: Run, start: nn.Module | None = None) -> Iterator[Estimate]:
        """Ever better estimates.

        Args:
            start: The ``model`` of an estimate of a region like this one. A wide fit builds on it.
        """
        self.failure_model.check(run)
        check_parts(run, self.proposal)
        search = self.search
        if search is None:
            search = WideSearch() if run.cheap or self.fit else NichingInitialSampling()
        if isinstance(search, NichingInitialSampling):
            steps = self._by_chains(run, search)
        else:
            steps = self._by_wide_batches(run, search, start)
        model = self.failure_model
        return audited(run, steps, weighted=model.weighted, chains=not model.audits)

    def _by_wide_batches(
        self, run: Run, search: nn.Module, start: nn.Module | None
    ) -> Iterator[Estimate]:
        mixture = start if isinstance(start, LowRankMixture) else None
        fitted = yield from wide_start(
            run, self.target_cov, search, self.fit or MixtureFit(), mixture
        )
        if fitted is None:
            return
        found, pilot = fitted
        if len(pilot.log_weights):
            proposal = pilot.proposal_model(self._kernel, run.generator)
        else:  # no draw has failed, so the search's failures are all that is known
            u = found.failures
            proposal = self.fitted(run, NicheData.of_failures(u, u.new_zeros(len(u)).long()))
        if self.proposal is not None:
            proposal = self.fitted(run, proposal.data)
        # Chains that have no slope to follow cannot make up for what the mixture misses.
        blind = run.labelled or not found.estimate.pf
        missed = blind and pilot.covers(found.failures).double().mean() < _LEAST_COVERED
        doubts = (LOST_REGION,) if missed else ()
        for estimate in self._batches(run, proposal, last=True):
            yield estimate.warned(*doubts)

    def _by_chains(self, run: Run, search: NichingInitialSampling) -> Iterator[Estimate]:
        if (yield from check_rarity(run, self.target_cov)) and len(niches := search(run)):
            proposal = self.fitted(run, NicheData.of(niches))
            yield Estimate(proposal.rough_pf, failures=Failures(proposal.data.states.u))
            doubts = (_MANY,) if len(proposal.shares) >= _MANY_NICHES else ()
            for estimate in self.from_proposal(run, proposal, (search, niches)):
                yield estimate.warned(*doubts)

    @property
    def _kernel(self) -> Kernel:
        return getattr(self.search, "kernel", None) or PCN()

    def fitted(self, run: Run, data: NicheData) -> ProposalModel:
        return ProposalModel.fit(
            data, self.least_weight, self._kernel, self.proposal, run.generator
        )

    def from_proposal(
        self,
        run: Run,
        proposal: ProposalModel,
        searched: tuple[NichingInitialSampling, Niches] | None = None,
    ) -> Iterator[Estimate]:
        """From some niches' first samples on. Given a search and its niches, it can add one."""
        walker = Walker(run.evaluate, self._kernel, run.generator)
        for fit in range(1, self.max_fits + 1):
            size = int(min(self.chain_budget * run.dim, run.remaining / 3))
            proposal = self.fitted(run, proposal.data.extended(walker, proposal.weights, size))
            estimate = Estimate(0.0)
            for estimate in self._batches(run, proposal, last=fit == self.max_fits):
                yield estimate
            if estimate.converged:
                return
            if searched and (chains := _late_mode(run, *searched, estimate)):
                proposal = self.fitted(run, proposal.data.with_niche(chains))

    def _batches(self, run: Run, proposal: ProposalModel, *, last: bool) -> Iterator[Estimate]:
        """Draw from one fit for as long as it promises to reach the target (Eq. 5.26)."""
        run.log(em_log_likelihood=proposal.log_likelihood)
        largest = proposal.shares[:_MANY_NICHES].tolist()
        run.log(**{f"mode_weight/{k + 1}": share for k, share in enumerate(largest)})
        start = run.n_calls
        usual = _USUAL_BATCHES * math.ceil(max(1, (_USUAL_COV / self.target_cov) ** 2))
        allowed = self.max_batches or usual
        most = self.max_batches or usual * (self.max_fits if last else 1)
        estimates = self.failure_model.estimates(run, proposal, self.batch_size, self.target_cov)
        for batch, estimate in enumerate(islice(estimates, most), 1):
            cov = math.inf if estimate.cov is None else estimate.cov
            converged = meets_target(estimate, self.target_cov)
            notes = tuple(estimate.details.get("unused", ()))
            yield replace(estimate, converged=converged, warnings=estimate.warnings + notes)
            hopeless = cov * math.sqrt(batch / allowed) > self.target_cov
            # A new fit starts its count again, so it needs a budget well above what this one used.
            can_refit = not last and run.remaining > 3 * (run.n_calls - start)
            if converged or (hopeless and can_refit):
                return


def _late_mode(
    run: Run, search: NichingInitialSampling, niches: Niches, estimate: Estimate
) -> Chains | None:
    """Chains in a new niche, if a sample that dominates the estimate lies in no known one."""
    failures = estimate.failures
    if not estimate.warnings or failures is None or failures.log_weights is None:
        return None
    u = failures.u[failures.log_weights.argmax()][None]
    return search.adopt(run, niches, Points(u, u.new_zeros(1)))
