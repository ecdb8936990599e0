"""Niching bridge sampling (Kinnear 5.2.2)."""

from torchrel.errors import InputError
from torchrel.estimators.framework import PartSpec
from torchrel.methods.niching import NichingFramework
from torchrel.models.classifiers.named import ClassifierSpec
from torchrel.models.densities.named import DensitySpec


class NichingBridgeSampling(NichingFramework):
    """Niching bridge sampling finds every failure mode, and learns its edge with a classifier.

    Source: Kinnear's thesis, section 5.2.2.

    Example::

        tr.estimate(problem, tr.NichingBridgeSampling(classifier=tr.LinearSVM(penalty=10)))

    Args:
        classifier: The model of each niche: ``"svm"`` (the default), ``"neural"``, a
            ``Classifier``, a torch module or a scikit-learn classifier.
        density: A family to fit to each niche in place of a classifier: a name or a ``Density``.

    The other arguments are those of ``NichingFramework``.
    """

    name = "nbs"

    def __init__(
        self,
        target_cov: float = 0.05,
        classifier: ClassifierSpec | None = None,
        density: DensitySpec | None = None,
        search: PartSpec = None,
        chain_budget: int = 40,
        batch_size: int = 500,
        max_batches: int | None = None,
        max_fits: int = 5,
        least_weight: float = 0.05,
    ) -> None:
        if classifier is not None and density is not None:
            raise InputError("Give nbs a classifier or a density, not both.")
        super().__init__(
            "bridge",
            target_cov=target_cov,
            density=density,
            classifier=classifier,
            search=search,
            chain_budget=chain_budget,
            batch_size=batch_size,
            max_batches=max_batches,
            max_fits=max_fits,
            least_weight=least_weight,
        )
