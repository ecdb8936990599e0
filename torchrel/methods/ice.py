"""The improved cross-entropy method (Papaioannou et al. 2019; Kinnear 2.3.3)."""

from torch import Tensor

from torchrel.estimators.cross_entropy import AdaptiveImportanceSampling
from torchrel.models.configured import Positive
from torchrel.runtime.run import Run
from torchrel.sampling.smoothing import is_sharp, log_indicator, next_width


class ImprovedCrossEntropy(AdaptiveImportanceSampling):
    """Improved cross entropy fits a density to ever sharper smoothings of the failure region.

    Source: Papaioannou et al. (2019); Kinnear's thesis, section 2.3.3.

    Example::

        tr.estimate(problem, tr.ImprovedCrossEntropy(level_size=1000))

    Args:
        target_cov: The coefficient of variation at which to stop.
        density: The family to fit: a name or a ``Density``. If None, four vMFN components.
        level_size: The samples of each level.
        weight_cov: The coefficient of variation of the weights of each fit. A smaller one takes
            more and shorter steps.
        max_levels: The most levels after the first.
        failure_model: The last stage: ``"importance"``, ``"bridge"``, ``"line"`` or an object.
        classifier: For a named failure model, a model of each mode's region.
    """

    name = "ice"

    weight_cov: Positive = 1.5

    def arrived(self, g: Tensor, slack: float) -> bool:
        return is_sharp(g, slack, self.weight_cov)

    def tighten(
        self, run: Run, g: Tensor, log_ratios: Tensor, slack: float
    ) -> tuple[float, Tensor] | None:
        if (width := next_width(g, log_ratios, slack, self.weight_cov)) is None:
            return None
        run.log(width=width)
        return width, log_indicator(g, width)
