"""Niching mixture sampling: the niching framework with thousands of points in every step."""

from torchrel import options
from torchrel.errors import InputError
from torchrel.estimators.audited_model import AuditedModel
from torchrel.estimators.importance import importance_estimate
from torchrel.methods.niching import NichingFramework
from torchrel.models.configured import PartSpec
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.models.densities.named import DensitySpec
from torchrel.niching.chain_audit import ChainAudit
from torchrel.niching.mixture_fit import MixtureFit
from torchrel.niching.pilot import Pilot
from torchrel.niching.wide_search import WideSearch
from torchrel.niching.widths import narrowed
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run

_FOLLOWING_ROUNDS = 4
# A proposal has lost its region if its draws are worth under so many independent failures.
_FEWEST_EFFECTIVE = 100


class NichingMixtureSampling(NichingFramework):
    """The sampler for cheap models: a wide search, a large mixture, and an audit by chains.

    It takes a few hundred thousand calls, in a few hundred rounds.

    Example::

        tr.estimate(problem, tr.NichingMixtureSampling(target_cov=0.01))

    Args:
        target_cov: The coefficient of variation at which to stop. Its least sizes often do better.
        density: A family to fit to each component for the final draws: a name or a ``Density``.
        search: Finds failures in every mode: the options of a ``WideSearch``, or a module that
            takes the run and returns or yields a ``Found``.
        fit: Fits the proposal to them: a module, or the options of a ``MixtureFit``.
        audit: Checks the proposal: the options of a ``ChainAudit``, or a module that takes the run
            and returns one ``Estimate``, whose failures have equal weights.
        width: A factor on the batch sizes of the final draws, and of the parts that are not given.
    """

    name = "nms"
    needs_order = False

    def __init__(
        self,
        target_cov: float = 0.05,
        density: DensitySpec | None = None,
        search: PartSpec = None,
        fit: PartSpec = None,
        audit: PartSpec = None,
        width: float = 1.0,
    ) -> None:
        width = options.positive("width", width)
        if any(isinstance(part, Estimator) for part in (search, fit, audit)):
            raise InputError(
                "search, fit and audit take a part, such as a ChainAudit, not a method."
            )

        def scaled(**sizes: int) -> dict[str, int]:
            return {name: max(round(width * size), 10) for name, size in sizes.items()}

        audit = options.module("audit", audit, ChainAudit, scaled(level_size=5000))
        sizes = scaled(level_size=5000, walkers=1000, descents=200)
        super().__init__(
            AuditedModel(density, audit),
            target_cov=target_cov,
            search=options.module("search", search, WideSearch, sizes),
            fit=options.module("fit", fit, MixtureFit, scaled(round_size=8000) | {"audit": audit}),
            **scaled(batch_size=40_000),
        )
        self.width = width

    def follow(self, run: Run, mixture: LowRankMixture) -> Estimate:
        """A quick estimate of a region that has moved a little since the mixture was fitted to it.

        It has no search and no audit, so it cannot see a new mode. Its ``model`` is refitted, for
        the next call. If the mixture has lost the region, it gives a whole estimate instead.
        """
        for _ in range(_FOLLOWING_ROUNDS):
            pilot = Pilot.drawn(run, mixture, narrowed(run, self.batch_size / 5))
            if not len(pilot.log_weights):
                break
            mixture = pilot.refitted()
            if len(pilot.points) > _FEWEST_EFFECTIVE * pilot.variance:
                return importance_estimate(
                    run, pilot.failures, pilot.log_weights, len(pilot.points), mixture
                )
        *_, last = self.estimates(run, mixture)
        return last
