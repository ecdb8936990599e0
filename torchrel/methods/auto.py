"""The default method: a surrogate leads, a search looks past it, and true calls correct it."""

from collections.abc import Iterator

from torch import nn

from torchrel import options
from torchrel.estimators.events import serving
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.correction import Correction
from torchrel.estimators.surrogate.loop import Loop
from torchrel.estimators.surrogate.search import ModeSearch
from torchrel.estimators.surrogate.user import as_surrogate
from torchrel.methods.nms import NichingMixtureSampling
from torchrel.models.configured import PartSpec
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run

# Beyond this many inputs, a gradient's points alone would take gigabytes.
_MOST_LEARNT = 5000
_COV = 0.05
# No surrogate can learn a solver's own noise, so the correction needs far more calls with a Seed.
_SEEDED_COV = 0.1


class Auto(Estimator):
    """The default method, which chooses its route by what a model call costs.

    A cheap model goes to the sampler, ``NichingMixtureSampling``. For an expensive one it learns a
    surrogate, searches for what that misses, and corrects it with true calls. ``details["route"]``
    says which it took, and ``Problem(..., expensive=)`` overrides the choice.

    Example::

        tr.estimate(problem, tr.Auto(target_cov=0.02))

    Args:
        target_cov: The coefficient of variation at which to stop. If None it is 0.05, or 0.1 for an
            expensive solver that takes a ``Seed``.
        surrogate: A ``Surrogate`` or a ``Kriging``. A copy takes the place of the method's own.
        search: Looks for modes that the surrogate misses: a module, or a ``ModeSearch``'s options.
        correction: Chooses the calls that correct it: a module, or a ``Correction``'s options.
    """

    name = "auto"
    serves_evidence = True

    def __init__(
        self,
        target_cov: float | None = None,
        surrogate: nn.Module | None = None,
        search: PartSpec = None,
        correction: PartSpec = None,
    ) -> None:
        super().__init__()
        self.target_cov = _COV if target_cov is None else options.positive("target_cov", target_cov)
        self._chosen = target_cov is not None
        self.surrogate = None if surrogate is None else as_surrogate(surrogate)
        self.has_own_parts = any(part is not None for part in (surrogate, search, correction))
        self.search = options.module("search", search, ModeSearch)
        self.correction = options.module("correction", correction, Correction)

    def forward(self, run: Run) -> Iterator[Estimate]:
        run.route.note_sign("a surrogate was given", self.surrogate is not None)
        run.route.note_sign("a search or a correction was given", self.has_own_parts)
        problem = run.problem
        inputs = problem.inputs
        only_seeds = inputs.seeds and not inputs.ordered.any()
        if run.cheap or (not problem.given and (run.dim > _MOST_LEARNT or only_seeds)):
            yield from serving(problem, NichingMixtureSampling(self.target_cov))(run)
            return
        calls = Calls(run)
        event = Event(problem, calls, calls.u.new_empty(0))
        loop = Loop(event, by_sampler, self.surrogate, self.search, self.correction)
        certain = event.known().failed.all() and not problem.given
        if certain and not (yield from check_rarity(run, self.target_cov)):
            return
        usual = calls.seeded and not self._chosen and self.target_cov == _COV
        for (estimate,) in loop.estimates([event], _SEEDED_COV if usual else self.target_cov):
            yield estimate


def by_sampler(run: Run, target_cov: float, start: nn.Module | None) -> Iterator[Estimate]:
    """The sampler's estimates, for an expensive model that no surrogate follows."""
    return NichingMixtureSampling(target_cov).estimates(run, start)
