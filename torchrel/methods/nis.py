"""Niching importance sampling (Kinnear 5.2.1)."""

from torchrel.estimators.batches import BatchSize
from torchrel.estimators.framework import AnySearch
from torchrel.methods.niching import NichingFramework
from torchrel.models.configured import Fraction, Positive, Whole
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

    target_cov: Positive = 0.05
    density: DensitySpec = "vmfn"
    search: AnySearch = None
    chain_budget: Whole = 40
    batch_size: BatchSize = 500
    max_batches: Whole | None = None
    max_fits: Whole = 5
    least_weight: Fraction = 0.05
