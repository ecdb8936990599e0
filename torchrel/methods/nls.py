"""Niching line sampling (Kinnear 5.2.3)."""

from typing import Any

import torch
from torch.nn.functional import normalize

from torchrel.estimators.framework import NichingFramework
from torchrel.estimators.lines import Aims, LineSampler
from torchrel.niching.initial import NichingInitialSampling
from torchrel.niching.proposal import ProposalModel
from torchrel.numerics import draws
from torchrel.runtime.run import Run

_HEIGHTS = 64


class NichingLineSampling(NichingFramework):
    """Niching line sampling: finds every failure mode, then samples lines that point at each.

    The arguments are those of ``NichingFramework``. A batch is so many model calls, about six for
    each line.
    """

    name = "nls"

    def __init__(
        self,
        target_cov: float = 0.05,
        search: NichingInitialSampling | dict[str, Any] | None = None,
        chain_budget: int = 20,
        batch_size: int = 1000,
        max_batches: int = 20,
        max_fits: int = 5,
        least_weight: float = 0.05,
    ) -> None:
        super().__init__(
            target_cov, search, chain_budget, batch_size, max_batches, max_fits, least_weight
        )

    def failure_model(self, run: Run, proposal: ProposalModel) -> LineSampler:
        states, niche, cells = proposal.data.states.u, proposal.data.niche, proposal.mixture
        directions = normalize(niche.T @ states, dim=1)
        rows = torch.stack([draws.resample(run.generator, share, _HEIGHTS) for share in niche.T])
        heights = (states[rows] * directions[:, None]).sum(2)
        across = (states[rows].square().sum(2) - heights.square()).mean(1) / max(run.dim - 1, 1)
        starts = heights.quantile(0.4, dim=1)
        aims = Aims(directions, proposal.weights, starts, heights, across.clamp(min=0.01))
        return LineSampler(run, aims, cells.responsibilities, cells)
