"""Looks for failures that a finished sampler has overlooked, in all of the inputs.

A failure far out proves nothing, since its weight is tiny whatever its mode's probability. So a
chain carries it in to where that probability is, and there its weight shows whether it was covered.
"""

import math

import torch
from torch import Tensor

from torchrel.estimators.importance import log_weights
from torchrel.methods.auto.reach import KNOWN, Reach
from torchrel.methods.auto.sampler.event_run import EventRun
from torchrel.methods.auto.sampler.measuring import typical_failures
from torchrel.models.densities.subspace import SubspaceDensity
from torchrel.niching.boundary import sloping
from torchrel.niching.wide_search import Search
from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate
from torchrel.sampling.kernels import PCN
from torchrel.sampling.points import Points

# About five of these fall in a corner of three planes that has a probability of 1e-9.
_WIDE_POINTS, _SPREADS = 768, (2.5, 5.0)
_CHAINS, _TRIES, _MOST_STEPS, _KEPT_STEPS = 10, 4, 100, 12
# A failure is overlooked if it weighs this many times as much as the heavier of those sampled.
_OUTWEIGHS = 10.0


class Review:
    """One search around the modes that a sampler has measured.

    Attributes:
        blind: Whether those modes left no room for widely spread points.
    """

    def __init__(self, run: EventRun, estimate: Estimate) -> None:
        density, typical, pf = (
            estimate.model,
            typical_failures(estimate, run.generator),
            estimate.pf,
        )
        assert isinstance(density, SubspaceDensity)
        self._run, self._density, self._typical, self.blind = run, density, typical, False
        self._reach = Reach(density.subspace, typical, pf)
        # No failure in a mode that matters is likely to lie further out than this.
        self._radius = math.sqrt(run.dim + 2 * math.sqrt(2 * run.dim) - 2 * math.log(pf))

    def overlooked(self) -> Tensor:
        """Likely failures that the density neglects, traced from some seen before or found anew."""
        points = Points.cat([*self._run.first, self._descended(), self._wide_points()])
        points = points[points.failed & (self._reach(points.u) < KNOWN)]
        # The nearest are the likeliest to matter, and the clearest to be new.
        ranks = [key.argsort().argsort() for key in (points.u.norm(dim=1), self._reach(points.u))]
        u = self._settled(points.u[torch.minimum(*ranks).argsort(stable=True)[:_CHAINS]])
        heavy = log_weights(self._density, self._typical).quantile(0.9) + math.log(_OUTWEIGHS)
        return u[log_weights(self._density, u) > heavy] if len(u) else u

    def _wide_points(self) -> Points:
        """Widely spread points that are held back from the known modes, which would hide others."""
        run = self._run
        size = int(min(_WIDE_POINTS, run.remaining / 3))
        spreads = torch.linspace(*_SPREADS, size, dtype=torch.float64, device=run.device)
        u = self._reach.held_back(spreads[:, None] * draws.normal(run.generator, size, run.dim))
        u = u[self._reach(u) < KNOWN]
        self.blind = len(u) < size / 10
        return Points.at(u, run.evaluate)

    def _descended(self) -> Points:
        """Where the slope leads from near the medians. Spread can hide a mode, too."""
        run = self._run
        # Further from the known modes, their margins are less likely to be the least.
        away = 0.1 * draws.normal(run.generator, 1, run.dim) - self._typical.mean(0) / 2
        start = Points.at(away, run.evaluate)
        if start.failed or run.remaining < 20 * run.dim:
            return start
        start = start[sloping(run.evaluate, start, run.generator)]
        return Search(run.evaluate, run.generator, run.dim).descend(start, self._radius)

    def _settled(self, u: Tensor) -> Tensor:
        """The last states of those chains that come in without reaching a known mode."""
        run, kernel, settled = self._run, PCN(), [u[:0]]
        scales, kept = torch.full_like(u[:, :1], 0.3), torch.zeros_like(u[:, 0])
        for _ in range(_MOST_STEPS):
            if not len(u) or run.remaining <= _TRIES * len(u):
                break
            # Several tries at once save rounds, and a search needs no exact chain.
            tries = kernel.propose(u.repeat(_TRIES, 1), scales.repeat(_TRIES, 1), run.generator)
            failed = (run.evaluate(tries) <= 0).view(_TRIES, -1)
            moved = tries.view(_TRIES, *u.shape)[failed.byte().argmax(0), range(len(u))]
            u = moved.where(failed.any(0)[:, None], u)
            scales = (scales * (failed.double().mean(0)[:, None] - 0.25).div(2).exp()).clamp(
                max=0.8
            )
            near = u.norm(dim=1) < self._radius
            kept += near
            settled.append(u[near & (kept > _KEPT_STEPS)])
            going = (self._reach(u) < 1) & (kept < 2 * _KEPT_STEPS)
            u, scales, kept = u[going], scales[going], kept[going]
        return torch.cat(settled)
