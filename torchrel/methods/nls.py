"""Niching line sampling (Kinnear 5.2.3)."""

from torchrel.estimators.framework import PartSpec
from torchrel.methods.niching import NichingFramework


class NichingLineSampling(NichingFramework):
    """Niching line sampling finds every failure mode, and samples lines that point at each.

    The arguments are those of ``NichingFramework``. A batch is so many model calls, about six for
    each line.

    Source: Kinnear's thesis, section 5.2.3.

    Example::

        tr.estimate(problem, tr.NichingLineSampling(target_cov=0.1))
    """

    name = "nls"

    def __init__(
        self,
        target_cov: float = 0.05,
        search: PartSpec = None,
        chain_budget: int = 20,
        batch_size: int = 1000,
        max_batches: int | None = None,
        max_fits: int = 5,
        least_weight: float = 0.05,
    ) -> None:
        super().__init__(
            "line",
            target_cov=target_cov,
            search=search,
            chain_budget=chain_budget,
            batch_size=batch_size,
            max_batches=max_batches,
            max_fits=max_fits,
            least_weight=least_weight,
        )
