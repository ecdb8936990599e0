"""Niching bridge sampling (Kinnear 5.2.2)."""

from torchrel.errors import InputError
from torchrel.methods.niching import NichingFramework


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
    fixed = ("failure_model", "proposal", "fit")

    failure_model = "bridge"

    def __post_init__(self) -> None:
        if self.classifier is not None and self.density is not None:
            raise InputError("Give nbs a classifier or a density, not both.")
        super().__post_init__()
