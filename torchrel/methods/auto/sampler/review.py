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
from torchrel.methods.auto.sampler.launch import within_budget
from torchrel.methods.auto.sampler.measuring import typical_failures
from torchrel.methods.auto.search import horizon_for
from torchrel.models.densities.subspace import SubspaceDensity
from torchrel.niching.boundary import sloping
from torchrel.niching.wide_search import Search
from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate
from torchrel.sampling.kernels import PCN
from torchrel.sampling.points import Points

# The search grows with the inputs up to so many, and has a chain for each.
_MANY = 10
# The spreads are shares of the horizon. A few points then fall in any corner that matters.
_POINTS_AN_INPUT, _SPREADS = 80, (0.4, 0.8)
# With a smaller share of them safe, a mode could lie among the others unseen.
_LEAST_SAFE = 0.05
_MOST_SIFTED, _TRIES = 100, 4
# Held to shorter steps than this, as in a thin band, a chain would never arrive.
_SHORTEST_STEP = 0.03
# A chain takes some 60 steps to come in from a spread of 4, and then a few to forget its way in.
_MOST_STEPS, _KEPT_STEPS = 100, 12
# A failure is overlooked if it weighs this many times as much as the heavier of those sampled.
_OUTWEIGHS = 10.0


class Review:
    """One search around the modes of a sampler's estimate.

    Attributes:
        blind: Whether those modes left no room for widely spread points.
    """

    def __init__(self, run: EventRun, estimate: Estimate) -> None:
        assert isinstance(estimate.model, SubspaceDensity)
        self._run, self._density, self.blind = run, estimate.model, False
        self._typical = typical_failures(estimate, run.generator)
        self._reach = Reach(self._density.subspace, self._typical, estimate.pf)
        self._horizon = horizon_for(estimate.pf)
        # No failure in a mode that matters is likely to lie further out than this.
        self._radius = math.sqrt(run.dim + 2 * math.sqrt(2 * run.dim) + self._horizon**2)

    def overlooked(self) -> Tensor:
        """Likely failures that the density neglects, traced from some seen before or found anew."""
        points = Points.cat([*self._run.first, self._descended(), self._wide_points()])
        u = points.u[points.failed]
        u = self._settled(self._starts(u[self._reach(u) < KNOWN]))
        heavy = log_weights(self._density, self._typical).quantile(0.9) + math.log(_OUTWEIGHS)
        return u[log_weights(self._density, u) > heavy] if len(u) else u

    def _wide_points(self) -> Points:
        """Widely spread points that are held back from the known modes, which would hide others."""
        run = self._run
        size = within_budget(run, _POINTS_AN_INPUT * min(run.dim, _MANY), 1 / 3)
        shares = torch.linspace(*_SPREADS, size, dtype=torch.float64, device=run.device)[:, None]
        spreads = shares * min(self._horizon, 6.0)
        u = self._reach.held_back(spreads * draws.normal(run.generator, size, run.dim))
        wide = Points.at(u[self._reach(u) < KNOWN], run.evaluate)
        self.blind = int((~wide.failed).sum()) < _LEAST_SAFE * size
        return wide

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

    def _starts(self, failures: Tensor) -> Tensor:
        """In turn, the failure at the likeliest distance and the one clearest of known modes."""
        run, subspace = self._run, self._density.subspace
        usual = self._typical.norm(dim=1).median()
        u = failures[(failures.norm(dim=1) - usual).abs().argsort(stable=True)]
        if subspace.left_out and run.remaining > 10 * _MOST_SIFTED:
            # Those that fail by what the subspace leaves out come first.
            first, later = u.tensor_split([_MOST_SIFTED])
            replicated = run.evaluate(subspace.draw(subspace(first), run.generator)) <= 0
            u = torch.cat([first[~replicated], first[replicated], later])
        clearest = self._reach(u).argsort(stable=True).argsort()
        turns = clearest.minimum(torch.arange(len(u), device=u.device))
        return u[turns.argsort(stable=True)[: min(run.dim, _MANY)]]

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
            excess = failed.double().mean(0)[:, None] - 1 / _TRIES
            scales = (scales * (excess / 2).exp()).clamp(max=0.8)
            near = u.norm(dim=1) < self._radius
            kept += near
            settled.append(u[near & (kept > _KEPT_STEPS)])
            going = (self._reach(u) < 1) & (kept < 2 * _KEPT_STEPS)
            going &= near | (scales[:, 0] > _SHORTEST_STEP)
            u, scales, kept = u[going], scales[going], kept[going]
        return torch.cat(settled)
