"""Niching bridge sampling (Kinnear 5.2.2)."""

from torchrel.errors import InputError
from torchrel.estimators.batches import BatchSize
from torchrel.estimators.framework import AnySearch
from torchrel.methods.niching import NichingFramework
from torchrel.models.classifiers.named import ClassifierSpec
from torchrel.models.configured import Fraction, Positive, Whole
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

    failure_model = "bridge"

    target_cov: Positive = 0.05
    classifier: ClassifierSpec = None
    density: DensitySpec = None
    search: AnySearch = None
    chain_budget: Whole = 40
    batch_size: BatchSize = 500
    max_batches: Whole | None = None
    max_fits: Whole = 5
    least_weight: Fraction = 0.05

    def __post_init__(self) -> None:
        if self.classifier is not None and self.density is not None:
            raise InputError("Give nbs a classifier or a density, not both.")
        super().__post_init__()
