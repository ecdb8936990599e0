"""Niching importance sampling (Kinnear 5.2.1)."""

from torchrel.methods.niching import NichingFramework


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
    fixed = ("failure_model", "classifier", "proposal", "fit")

    density = "vmfn"
