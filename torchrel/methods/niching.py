"""The niching model framework, with every part open (Kinnear 5.1.2)."""

from torchrel.estimators.failure_models import as_failure_model
from torchrel.estimators.framework import NichingLoop
from torchrel.models.classifiers.named import ClassifierSpec
from torchrel.models.configured import Unchecked
from torchrel.models.densities.named import DensitySpec


class NichingFramework(NichingLoop):
    """Finds every failure mode, and then estimates pf with any failure model.

    Source: Kinnear's thesis, section 5.1.2.

    Example::

        tr.estimate(problem, tr.NichingFramework("bridge", density="gaussian"))

    Args:
        failure_model: ``"importance"``, ``"bridge"``, ``"line"`` or a ``FailureModel``.
        target_cov: The coefficient of variation at which to stop.
        density: For a named failure model, the family to fit to each niche.
        classifier: For a named failure model, a model of each niche's region.
        proposal: The family that weighs the niches, and cuts the region into cells. vMFN if None.
        search: The initial sampling or its options, or a ``WideSearch``. The kernel of the first
            moves every chain.
        chain_budget: The Markov chain samples before each fit, for each dimension.
        batch_size: The samples drawn from the failure model at a time.
        max_batches: The most batches drawn from one fit. The default grows for a tight target.
        max_fits: The most fits.
        least_weight: The least share of the samples that any niche gets.
        fit: Fits the proposal after a ``WideSearch``: a module, or a ``MixtureFit``'s options.
    """

    name = "niching"
    needs_order = True

    failure_model: Unchecked = "importance"
    density: DensitySpec = None
    classifier: ClassifierSpec = None

    def __post_init__(self) -> None:
        self.failure_model = as_failure_model(self.failure_model, self.density, self.classifier)
        del self.density, self.classifier  # They belong to the failure model.
