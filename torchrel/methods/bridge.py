"""Bridge sampling from a given density (Meng and Wong 1996)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat

from torch.nn.functional import one_hot

from torchrel.estimators.batches import BatchSize, draw_to_target
from torchrel.estimators.bridge import STEPS_A_SAMPLE, Bridge
from torchrel.estimators.importance import ImportanceSampler, log_weights
from torchrel.models.configured import Positive, Whole
from torchrel.models.densities.named import FittedSpec, placed
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.models.user import unwrapped
from torchrel.niching.cells import CellChains, chain_counts
from torchrel.niching.proposal import NicheData
from torchrel.numerics.clusters import group_by_direction
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.kernels import KernelSpec
from torchrel.sampling.points import Points

_FEWEST_SEEDS = 20


class BridgeSampling(Estimator):
    """Bridge sampling from a given density, which need not cover the whole failure region.

    Markov chains measure the part that the density leaves out. They start from its failed samples,
    so it must touch every failure mode.

    Source: Meng and Wong (1996); Kinnear's thesis, section 5.2.2.

    Example::

        density = tr.GaussianMixture().fit(result.samples.u, result.samples.weights)
        tr.estimate(problem, tr.BridgeSampling(density))

    Args:
        density: A fitted ``Density``, such as a ``ClassifierMixture``, or a torch distribution.
        target_cov: The coefficient of variation at which to stop.
        kernel: ``"pcn"``, ``"metropolis"``, or a kernel object.
        batch_size: The model calls between two estimates.
        max_batches: The most batches.
    """

    density: FittedSpec
    target_cov: Positive = 0.05
    kernel: KernelSpec = "pcn"
    batch_size: BatchSize = 500
    max_batches: Whole = 100

    def forward(self, run: Run) -> Iterator[Estimate]:
        density = placed(self.density, run.dim, run.device)
        pilot = ImportanceSampler(run, density)
        for _ in range(self.max_batches):
            failures = pilot.draw(self.batch_size).failures
            if failures and len(failures.u) >= _FEWEST_SEEDS:
                break
        if failures is None:
            return
        u = failures.u
        weights = log_weights(density, u).softmax(0)
        masses = one_hot(group_by_direction(u, weights)) * weights[:, None]
        cells = VMFNMixture(masses.shape[1]).refine(u, masses)
        failed = Points(u, u.new_zeros(len(u)))
        data = NicheData(failed, failed, cells.responsibilities(u) * weights[:, None])
        seeds, cell = data.seeds(chain_counts(cells.weights), run.generator)
        chains = CellChains(Walker.of(run, self.kernel), cells, seeds, cell)
        # These seeds follow the density, and must first find what it leaves out.
        chains.burn_in(5 * STEPS_A_SAMPLE)
        bridge = Bridge(run, density, chains, cells.weights)
        sizes = repeat(self.batch_size, self.max_batches)
        for estimate in draw_to_target(bridge, self.target_cov, sizes):
            yield replace(estimate, model=unwrapped(density))
