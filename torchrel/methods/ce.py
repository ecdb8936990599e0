"""The cross-entropy method (Rubinstein 1997; Kinnear 2.3.3)."""

from torch import Tensor

from torchrel.estimators.cross_entropy import AdaptiveImportanceSampling
from torchrel.models.configured import Fraction
from torchrel.runtime.run import Run
from torchrel.sampling.levels import next_threshold


class CrossEntropy(AdaptiveImportanceSampling):
    """The cross-entropy method fits a density to the lowest margins, level by level.

    Source: Rubinstein (1997); Kinnear's thesis, section 2.3.3.

    Example::

        tr.estimate(problem, tr.CrossEntropy(density="gaussian"))

    Args:
        target_cov: The coefficient of variation at which to stop.
        density: The family to fit: a name or a ``Density``. If None, four vMFN components.
        level_size: The samples of each level.
        level_probability: The share of each level to which the next density is fitted.
        max_levels: The most levels after the first.
        failure_model: The last stage: ``"importance"``, ``"bridge"``, ``"line"`` or an object.
        classifier: For a named failure model, a model of each mode's region.
    """

    name = "ce"

    level_probability: Fraction = 0.1

    def arrived(self, g: Tensor, slack: float) -> bool:
        return int((g <= 0).sum()) >= self.level_probability * len(g)

    def tighten(
        self, run: Run, g: Tensor, log_ratios: Tensor, slack: float
    ) -> tuple[float, Tensor] | None:
        if (threshold := next_threshold(g, self.level_probability)) is None:
            return None
        threshold = max(threshold, 0.0)
        run.log(threshold=threshold)
        return threshold, (g <= threshold).to(g).log()
