"""The default method: a surrogate leads, a search looks past it, and true calls correct it."""

from collections.abc import Iterator
from dataclasses import replace

from torch import nn

from torchrel import options
from torchrel.estimators.monte_carlo import check_rarity, monte_carlo
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.chains import chains
from torchrel.estimators.surrogate.loop import Loop
from torchrel.estimators.surrogate.own import as_surrogate
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run

# Beyond this many inputs, a gradient's points alone would take gigabytes.
_MOST_LEARNT = 5000


class _Default(float):
    """A number that the user has not chosen."""


_COV, _SEEDED_COV = _Default(0.05), 0.1


class Auto(Estimator):
    """The default: learns a surrogate, searches for what it misses, and checks it with true calls.

    ``details["decisions"]`` says what it chose and why, and ``details["search"]`` what it could
    have missed.

    Args:
        target_cov: The coefficient of variation at which to stop. If it is not given it is 0.05, or
            0.1 for a solver that takes a ``Seed``, whose own noise no surrogate can learn.
        surrogate: A ``Surrogate`` or a ``Kriging``. A copy takes the place of the method's own.
    """

    name = "auto"
    serves_evidence = True

    def __init__(self, target_cov: float = _COV, surrogate: nn.Module | None = None) -> None:
        super().__init__()
        self.target_cov = options.positive("target_cov", target_cov)
        self._chosen = not isinstance(target_cov, _Default)
        self.surrogate = None if surrogate is None else as_surrogate(surrogate)

    def forward(self, run: Run) -> Iterator[Estimate]:
        if run.dim > _MOST_LEARNT and not run.problem.given:
            yield from chains(run, run.evaluate, run.dim, 1e-6, self.target_cov)
            return
        inputs = run.problem.inputs
        if inputs.seeds and not (inputs.ordered.any() or run.problem.given):  # nothing to learn
            yield from monte_carlo(run, self.target_cov)
            return
        calls = Calls(run)
        loop = Loop(event := Event(run.problem, calls, calls.u.new_empty(0)), self.surrogate)
        certain = event.known().failed.all() and not run.problem.given
        if certain and not (yield from check_rarity(run, self.target_cov)):
            return
        usual = calls.seeded and not self._chosen and self.target_cov == _COV
        for (estimate,) in loop.estimates([event], _SEEDED_COV if usual else self.target_cov):
            yield replace(estimate, details=estimate.details | {"decisions": list(loop.decisions)})
