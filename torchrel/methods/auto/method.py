"""The default method: the cheapest account of the solver that true calls bear out."""

from collections.abc import Iterator
from dataclasses import replace

from torchrel import options
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.methods.auto import conditional, opening
from torchrel.methods.auto.accounts import Outputs
from torchrel.methods.auto.calls import Calls, Event
from torchrel.methods.subset import repeated_subset
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run

# Beyond this many inputs a matrix of directions would take gigabytes.
_MOST_LEARNT = 5000


class Auto(Estimator):
    """The default: learns a surrogate, searches for what it misses, and checks it with true calls.

    ``details["decisions"]`` says what it chose and why, and ``details["search"]`` what it could
    have missed.

    Args:
        target_cov: The coefficient of variation at which to stop.
    """

    name = "auto"
    serves_evidence = True

    def __init__(self, target_cov: float = 0.05) -> None:
        super().__init__()
        self.target_cov = options.positive("target_cov", target_cov)

    def forward(self, run: Run) -> Iterator[Estimate]:
        if run.dim > _MOST_LEARNT and not run.problem.given:
            yield from repeated_subset(run, self.target_cov)
            return
        calls, decisions = Calls(run), list[str]()
        event = Event(calls, run.problem, calls.u.new_empty(0))
        opening.inherit(event)
        outputs = Outputs(calls, opening.first_frame(event))
        certain = event.known().failed.all() and not run.problem.given
        if certain and not (yield from check_rarity(run, self.target_cov)):
            return
        for estimate in conditional.estimates(event, outputs, self.target_cov, decisions):
            yield replace(estimate, details=estimate.details | {"decisions": list(decisions)})
