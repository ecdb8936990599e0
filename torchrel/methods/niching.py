"""The niching model framework, with every part open (Kinnear 5.1.2)."""

from torchrel.estimators.failure_models import FailureModelSpec, as_failure_model
from torchrel.estimators.framework import NichingLoop, PartSpec
from torchrel.models.classifiers.named import ClassifierSpec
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
        search: The initial sampling, or its options. Its kernel moves every chain.
        chain_budget: The Markov chain samples before each fit, for each dimension.
        batch_size: The samples drawn from the failure model at a time.
        max_batches: The most batches drawn from one fit. The default grows for a tight target.
        max_fits: The most fits.
        least_weight: The least share of the samples that any niche gets.
    """

    name = "niching"
    needs_order = True

    def __init__(
        self,
        failure_model: FailureModelSpec = "importance",
        *,
        target_cov: float = 0.05,
        density: DensitySpec | None = None,
        classifier: ClassifierSpec | None = None,
        proposal: DensitySpec | None = None,
        search: PartSpec = None,
        chain_budget: int = 40,
        batch_size: int = 500,
        max_batches: int | None = None,
        max_fits: int = 5,
        least_weight: float = 0.05,
        fit: PartSpec = None,
    ) -> None:
        model = as_failure_model(failure_model, density, classifier)
        super().__init__(
            model,
            target_cov,
            search,
            chain_budget,
            batch_size,
            max_batches,
            max_fits,
            least_weight,
            proposal,
            fit,
        )
