"""Importance sampling where the weights are bounded, and subset simulation for the rest."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor, nn

from torchrel.estimators.audit import excess
from torchrel.estimators.framework import FailureModel, check_parts
from torchrel.estimators.importance import ImportanceSampler
from torchrel.estimators.levels import mean_of
from torchrel.estimators.niche_densities import defended, niche_densities
from torchrel.models.densities.base import Density
from torchrel.models.densities.named import DensitySpec, as_density
from torchrel.niching.chain_audit import ChainAudit
from torchrel.niching.proposal import ProposalModel
from torchrel.niching.widths import narrowed
from torchrel.numerics.tensors import joined_columns
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run

# The draws and the chains are each sized for this part of the target CoV.
_DRAWS_AIM = 0.5
_CHAINS_AIM = 0.75
# The audit passes if the proposal misses a share of pf under this part of the target CoV.
_HARMLESS = 0.4
_MOST_PLANNED_BATCHES = 10
_FEWEST_REPEATS = 3
_UNFINISHED = "Some of the planned samples were not drawn, so the interval is itself rough."


class AuditedModel(FailureModel):
    """Importance sampling from the proposal, with chains for the part of pf that it misses.

    For weights ``w`` and a bound ``B``, pf is split as::

        pf = E_q[failed * min(w, B)] + pf * E[(1 - B / w)_+ | failed]

    Draws from the proposal ``q`` give the first term, and subset simulation the second. ``B`` is pf
    times the root of the number of draws (Ionides, 2008). Pilot draws and one audit set the bound
    and the sizes. If the audit passes, the second term is too small to need more chains.

    Example::

        tr.NichingFramework(tr.AuditedModel(density="vmfn"))

    Args:
        density: A family to fit to each niche, in place of the proposal's own mixture.
        audit: Gives one subset simulation's estimate. If None, a ``ChainAudit``.
    """

    audits = True

    def __init__(self, density: DensitySpec | None = None, audit: nn.Module | None = None) -> None:
        super().__init__()
        self.density = None if density is None else as_density(density)
        self.audit = ChainAudit() if audit is None else audit

    def check(self, run: Run) -> None:
        check_parts(run, self.density)

    def estimates(
        self, run: Run, proposal: ProposalModel, batch_size: int, target_cov: float
    ) -> Iterator[Estimate]:
        return self(run, proposal, batch_size, target_cov)  # type: ignore[no-any-return]

    def forward(
        self, run: Run, proposal: ProposalModel, batch_size: int, target_cov: float = 0.05
    ) -> Iterator[Estimate]:
        density: Density = proposal.mixture
        if self.density is not None:
            density = defended(niche_densities(self.density, proposal, run.generator), proposal)
        pilot = ImportanceSampler(run, density)
        rough = pilot.draw(narrowed(run, batch_size / 8))
        audit = self.audit(run)
        batch = narrowed(run, batch_size)

        def batches_for(error: float, pf: float) -> int:
            """The batches that would cut the pilot's standard error to its part of the target."""
            wanted = pilot.size * (error / (_DRAWS_AIM * target_cov * pf)) ** 2 / batch
            return math.ceil(min(max(wanted, 1), _MOST_PLANNED_BATCHES))

        pf = max(rough.pf, proposal.rough_pf, audit.pf, 1e-300)
        bound = pf * math.sqrt(batch * batches_for(rough.cov or math.inf, 1.0))
        rest = excess(audit, density, bound)
        rough = pilot.estimate(bound)
        pf = max(rough.pf + rest.pf, 1e-300)
        batches = batches_for(_error(rough), pf)
        run.log(missed_share=rest.pf / pf)
        passed = rest.pf <= _HARMLESS * target_cov * pf
        # An audit that saw no failure, as is usual with labels, has shown nothing.
        verdict = {"passed": passed if audit.pf else None, "missed_share": rest.pf / pf}
        details = {"audit": verdict}

        repeats = 0
        if not passed:
            # An audit that failed is likelier to read high, so it only sizes those that replace it.
            wanted = (_error(rest) / (_CHAINS_AIM * target_cov * pf)) ** 2
            repeats = max(math.ceil(wanted), _FEWEST_REPEATS)
            yield replace(_sum(rough, rest), model=density, warnings=(_UNFINISHED,))
        sampler = ImportanceSampler(run, density)
        rests: list[Estimate] = []
        drawn = Estimate(0.0)
        while True:
            planned = batches > 0 or repeats > 0
            if batches > 0 or (not planned and (passed or _error(drawn) > _error(rest))):
                whole = sampler.draw(narrowed(run, batch_size))
                drawn = sampler.estimate(bound)
                batches -= 1
            else:
                latest = excess(self.audit(run), density, bound)
                if latest.pf:  # only one run's failures are kept, to save memory
                    rests = [replace(e, failures=None) for e in rests]
                rests.append(latest)
                rest = mean_of(rests)
                repeats -= 1
            estimate = _sum(drawn, rest)
            if passed:
                estimate = _widened(whole, estimate.pf - whole.pf)
            if batches > 0 or repeats > 0:  # The warning also keeps the run from ending here.
                estimate = estimate.warned(_UNFINISHED)
            yield replace(estimate, model=density, details=details)


def _error(estimate: Estimate) -> float:
    return estimate.pf * (estimate.cov or 0.0)


def _widened(estimate: Estimate, unseen: float) -> Estimate:
    """With an error that allows for the large weights that the audit saw and the draws did not."""
    if unseen <= 0 or estimate.cov is None or not isinstance(estimate.error_bar, Spread):
        return estimate
    cov = math.hypot(estimate.cov, unseen / estimate.pf)
    return replace(estimate, cov=cov, error_bar=Spread.from_cov(cov, estimate.error_bar.dof))


def _sum(first: Estimate, second: Estimate) -> Estimate:
    """The sum of two independent estimates, with the failures of both."""
    if not (first.pf and second.pf):
        return first if first.pf else second
    parts = (first, second)
    pf = first.pf + second.pf
    error = math.hypot(_error(first), _error(second))
    # The degrees of freedom are by Welch and Satterthwaite.
    dofs = (e.error_bar.dof if isinstance(e.error_bar, Spread) else math.inf for e in parts)
    shares = ((_error(e) / max(error, 1e-300)) ** 4 for e in parts)
    dof = 1 / max(sum(share / own for share, own in zip(shares, dofs, strict=True)), 1e-300)
    weighted = [_weighted(e) for e in parts]
    failures = Failures(*joined_columns(weighted))
    return Estimate(pf, error / pf, Spread.from_cov(error / pf, dof), failures=failures)


def _weighted(estimate: Estimate) -> tuple[Tensor, Tensor]:
    """An estimate's failures, with log-weights that sum to its pf."""
    assert estimate.failures is not None
    u, log_weights, *_ = estimate.failures
    assert log_weights is not None
    return u, log_weights.log_softmax(0) + math.log(estimate.pf)
