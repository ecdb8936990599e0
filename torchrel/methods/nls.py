"""Niching line sampling (Kinnear 5.2.3)."""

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
    fixed = ("failure_model", "density", "classifier", "proposal", "fit")

    failure_model = "line"
    chain_budget = 20
    batch_size = 1000
