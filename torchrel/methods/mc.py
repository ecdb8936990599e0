"""Plain Monte Carlo, with independent or Sobol points."""

from collections.abc import Iterator
from typing import Literal

from torch.quasirandom import SobolEngine

from torchrel.errors import InputError
from torchrel.estimators.monte_carlo import monte_carlo
from torchrel.models.configured import Positive
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run


class MonteCarlo(Estimator):
    """Plain Monte Carlo assumes nothing, and needs about ``1 / (pf * target_cov**2)`` calls.

    It stops at ``max_calls``, or at ten million calls if there is no budget.

    Example::

        tr.estimate(problem, tr.MonteCarlo(target_cov=0.1, sampler="sobol"))

    Args:
        target_cov: The coefficient of variation at which to stop.
        sampler: ``"sobol"`` spreads the points evenly, which helps in few dimensions. Its error
            comes from 16 independent scrambles.
    """

    name = "mc"

    target_cov: Positive = 0.05
    sampler: Literal["random", "sobol"] = "random"

    def forward(self, run: Run) -> Iterator[Estimate]:
        if self.sampler == "sobol" and run.dim > SobolEngine.MAXDIM:
            raise InputError(
                f"Sobol points have at most {SobolEngine.MAXDIM:,} dimensions, and this problem "
                f'has {run.dim:,}. Use sampler="random".'
            )
        return monte_carlo(run, self.target_cov, sobol=self.sampler == "sobol")
