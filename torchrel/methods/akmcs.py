"""AK-MCS: active Kriging with Monte Carlo (Razaaly and Congedo, after Echard et al. 2011)."""

import torch

from torchrel.estimators.kriging.design import Surrogate
from torchrel.estimators.kriging.loop import ActiveKriging
from torchrel.models.densities.base import Density
from torchrel.models.densities.centred import CentredNormal
from torchrel.runtime.run import Run


class AKMCS(ActiveKriging):
    """AK-MCS refines a Kriging model among samples of the inputs, and integrates it with them.

    It serves smooth limit states in few dimensions, with ``pf`` above about 1e-4. The options are
    those of ``EAKMCS``, which serves smaller probabilities.

    Source: Echard et al. (2011), as Razaaly and Congedo describe it.

    Example::

        tr.estimate(problem, tr.AKMCS(tolerance=0.1))
    """

    name = "akmcs"

    most_draws = 4_000_000
    alternative = "eakmcs, which serves smaller probabilities"

    def density(self, run: Run, surrogate: Surrogate, last: Density | None) -> Density:
        return CentredNormal(torch.ones_like(run.origin[0]))
