"""Niching line sampling (Kinnear 5.2.3)."""

from torchrel.estimators.batches import BatchSize
from torchrel.estimators.framework import AnySearch
from torchrel.methods.niching import NichingFramework
from torchrel.models.configured import Fraction, Positive, Whole


class NichingLineSampling(NichingFramework):
    """Niching line sampling finds every failure mode, and samples lines that point at each.

    The arguments are those of ``NichingFramework``. A batch is so many model calls, about six for
    each line.

    Source: Kinnear's thesis, section 5.2.3.

    Example::

        tr.estimate(problem, tr.NichingLineSampling(target_cov=0.1))
    """

    name = "nls"

    failure_model = "line"

    target_cov: Positive = 0.05
    search: AnySearch = None
    chain_budget: Whole = 20
    batch_size: BatchSize = 1000
    max_batches: Whole | None = None
    max_fits: Whole = 5
    least_weight: Fraction = 0.05
