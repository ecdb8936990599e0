"""Niching importance sampling (Kinnear 5.2.1)."""

from torchrel.estimators.framework import PartSpec
from torchrel.methods.niching import NichingFramework
from torchrel.models.densities.named import DensitySpec


class NichingImportanceSampling(NichingFramework):
    """Niching importance sampling finds every failure mode, and samples a density for each.

    Source: Kinnear's thesis, section 5.2.1.

    Example::

        tr.estimate(problem, tr.NichingImportanceSampling(density="gaussian"))

    Args:
        density: The family fitted to each niche: a name or a ``Density``.

    The other arguments are those of ``NichingFramework``.
    """

    name = "nis"

    def __init__(
        self,
        target_cov: float = 0.05,
        density: DensitySpec = "vmfn",
        search: PartSpec = None,
        chain_budget: int = 40,
        batch_size: int = 500,
        max_batches: int | None = None,
        max_fits: int = 5,
        least_weight: float = 0.05,
    ) -> None:
        super().__init__(
            "importance",
            target_cov=target_cov,
            density=density,
            search=search,
            chain_budget=chain_budget,
            batch_size=batch_size,
            max_batches=max_batches,
            max_fits=max_fits,
            least_weight=least_weight,
        )
