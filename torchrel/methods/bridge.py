"""Bridge sampling from a given density (Meng and Wong 1996)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat

import torch
from torch.nn.functional import one_hot

from torchrel.estimators.batches import BatchSize, draw_to_target
from torchrel.estimators.bridge import STEPS_A_SAMPLE, Bridge
from torchrel.estimators.importance import log_weights
from torchrel.models.configured import Positive, Whole
from torchrel.models.densities.base import Density
from torchrel.models.densities.named import FittedSpec, placed
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.models.user import unwrapped
from torchrel.niching.cells import CellChains, chain_counts
from torchrel.numerics import draws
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
        failed = self._pilot(run, density)
        if not len(failed):
            return
        weights = log_weights(density, failed.u).softmax(0)
        masses = one_hot(group_by_direction(failed.u, weights)) * weights[:, None]
        cells = VMFNMixture(masses.shape[1]).refine(failed.u, masses)
        members = cells.responsibilities(failed.u) * weights[:, None]
        counts = chain_counts(cells.weights)
        rows = [draws.choice(run.generator, members[:, k], int(n)) for k, n in enumerate(counts)]
        walker = Walker.of(run, self.kernel)
        chains = CellChains(walker, cells, failed[torch.cat(rows)], torch.repeat_interleave(counts))
        # These seeds follow the density, and must first find what it leaves out.
        chains.burn_in(5 * STEPS_A_SAMPLE)
        bridge = Bridge(run, density, chains, cells.weights)
        sizes = repeat(self.batch_size, self.max_batches)
        for estimate in draw_to_target(bridge, self.target_cov, sizes):
            yield replace(estimate, model=unwrapped(density))

    def _pilot(self, run: Run, density: Density) -> Points:
        parts: list[Points] = []
        while len(parts) < self.max_batches and sum(map(len, parts)) < _FEWEST_SEEDS:
            u = density.sample(run.affordable(self.batch_size), run.generator)
            points = Points.at(u, run.evaluate)
            parts.append(points[points.failed])
        return Points.cat(parts)
