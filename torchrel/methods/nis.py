"""Niching importance sampling (Kinnear 5.2.1)."""

from torchrel.estimators.niching_importance import NichingImportance


class NichingImportanceSampling(NichingImportance):
    """Niching importance sampling: finds every failure mode, then samples a density fitted to each.

    Args:
        density: The family fitted to each niche: a name or a ``Density``.

    The other arguments are those of ``NichingFramework``.
    """

    name = "nis"
