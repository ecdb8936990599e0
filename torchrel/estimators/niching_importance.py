"""The niching framework around an importance sampler (Kinnear 5.2.1)."""

from collections.abc import Iterator
from typing import Any

from torchrel.estimators.audit import audited
from torchrel.estimators.framework import NichingFramework, defended, niche_densities
from torchrel.estimators.importance import ImportanceSampler
from torchrel.models.densities.named import DensitySpec, as_density
from torchrel.niching.initial import NichingInitialSampling
from torchrel.niching.proposal import ProposalModel
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run


class NichingImportance(NichingFramework):
    """Finds every failure mode, then samples a density fitted to each.

    Args:
        density: The family fitted to each niche: a name or a ``Density``.

    The other arguments are those of ``NichingFramework``.
    """

    def __init__(
        self,
        target_cov: float = 0.05,
        density: DensitySpec = "vmfn",
        search: NichingInitialSampling | dict[str, Any] | None = None,
        chain_budget: int = 40,
        batch_size: int = 500,
        max_batches: int = 20,
        max_fits: int = 5,
        least_weight: float = 0.05,
    ) -> None:
        super().__init__(
            target_cov, search, chain_budget, batch_size, max_batches, max_fits, least_weight
        )
        self.density = as_density(density)

    @audited
    def forward(self, run: Run) -> Iterator[Estimate]:
        return super().forward(run)

    def failure_model(self, run: Run, proposal: ProposalModel) -> ImportanceSampler:
        fitted = niche_densities(self.density, proposal, run.generator)
        return ImportanceSampler(run, defended(fitted, proposal))
