"""Rough samples of the failure distribution, against which a proposal can be checked."""

from dataclasses import replace

from torchrel.models.configured import Configured
from torchrel.niching.widths import narrowed
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.kernels import KernelSpec
from torchrel.sampling.levels import LevelSize, first_level, subset_levels

_LEVEL_PROBABILITY = 0.1
_MOST_LEVELS = 20


class ChainAudit(Configured):
    """One subset simulation, which knows nothing of any proposal (Au and Beck, 2001).

    Its failures follow the true failure distribution, if roughly. So the share of them that have a
    very large importance weight is the share of pf that a proposal misses. An audit can reject a
    proposal, but cannot prove one, since chains too can miss a mode.

    Example::

        tr.NichingMixtureSampling(audit=tr.ChainAudit(level_size=20_000))

    Args:
        level_size: The samples of each level.
        kernel: The proposal of the chains.
    """

    level_size: LevelSize = 5000
    kernel: KernelSpec = "pcn"

    def forward(self, run: Run) -> Estimate:
        """An estimate whose ``failures`` have equal weights, and name their ``ancestors``."""
        first = first_level(run, narrowed(run, self.level_size, parts=2))
        walker = Walker.of(run, self.kernel)
        levels = 0 if run.labelled else _MOST_LEVELS  # labels have no slope for chains to follow
        for level in subset_levels(first, walker, _LEVEL_PROBABILITY, levels):
            run.log(threshold=level.threshold, acceptance=level.acceptance)
        return replace(level.to_failure().estimate(), failures=level.failures(), warnings=())
